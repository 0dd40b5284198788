"""One chain: the estimate and the kernels put together and tuned. Knows nothing of PyMC."""
