"""Markov kernels and their tuning. They see a density of a vector and know nothing of PyMC."""
