"""The paper's tuning plots, for its estimator and importance distribution on simulated data."""

import numpy as np
import pymc as pm

from pymc_pmmh import LikelihoodEstimator

if __package__:
    from . import models
else:  # run as a script, with this directory on the path
    import models

TRUTH = {"alpha": 1.0, "beta": [1, -2, 3], "phi": [1, 1, 1]}


def main() -> None:
    """Print the variance tables, and save both plots in the current directory."""
    with models.selection(100) as model:
        importance = {"x2": pm.StudentT.dist(nu=10, mu=0, sigma=model["alpha"])}
        papers = LikelihoodEstimator(TRUTH, estimator="joint", importance=importance, random_seed=1)
        default = LikelihoodEstimator(TRUTH, random_seed=1)
    counts = (4, 16, 100, 1000, 5000)
    print("The default:", default.variance_table(counts[:3]), sep="\n")
    print("The paper's:", papers.variance_table(counts, random_seed=2), sep="\n")
    papers.plot_variance(counts, random_seed=2).savefig("pilot-variance.png", dpi=90)
    grid = {"alpha": np.linspace(0.3, 3, 20), "beta[2]": np.linspace(1, 5, 20)}
    papers.plot_surface(grid).savefig("pilot-surface.png", dpi=80)


if __name__ == "__main__":
    main()
