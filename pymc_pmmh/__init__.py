"""Exact, fast Bayesian regression with missing covariates, as a PyMC step method."""

from pymc_pmmh.step import PseudoMarginalMH

__all__ = ["PseudoMarginalMH"]
