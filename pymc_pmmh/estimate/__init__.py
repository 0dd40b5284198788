"""The importance-sampling estimate of a program's density. Knows nothing of PyMC or of MCMC."""
