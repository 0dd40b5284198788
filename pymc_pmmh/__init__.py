"""Exact, fast Bayesian regression with missing covariates, as a PyMC step method."""

from pymc_pmmh.pilot.likelihood import LikelihoodEstimator
from pymc_pmmh.refits.comparison import Comparison, compare
from pymc_pmmh.refits.sensitivity_analysis import Sensitivity, sensitivity
from pymc_pmmh.results.diagnostics import diagnose
from pymc_pmmh.results.imputation import impute
from pymc_pmmh.results.log_likelihood import compute_log_likelihood
from pymc_pmmh.results.plots import plot_imputed, plot_missingness, plot_weights
from pymc_pmmh.step import PseudoMarginalMH

__all__ = [
    "Comparison",
    "LikelihoodEstimator",
    "PseudoMarginalMH",
    "Sensitivity",
    "compare",
    "compute_log_likelihood",
    "diagnose",
    "impute",
    "plot_imputed",
    "plot_missingness",
    "plot_weights",
    "sensitivity",
]
