"""Fit a logistic regression with six incomplete covariates to 13,310 real survey rows.

Run ``python examples/survey.py``. It prints a posterior summary and saves ``survey.png`` in the
current directory. The model is `survey` in models.py.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

from pymc_pmmh import PseudoMarginalMH

if __package__:
    from .models import survey
else:  # run as a script, with this directory on the path
    from models import survey

# What each element of `beta` multiplies.
TERMS = ["male", "Hispanic", "BMI", "BMI squared", "strength training", "strength training × male"]


def plot_coefficients(beta: xr.DataArray, path: Path) -> None:
    """Save a forest plot of the regression coefficients.

    Parameters
    ----------
    beta : xarray.DataArray
        Posterior draws, one element for each of `TERMS`.
    path : pathlib.Path
        The image file to write.
    """
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    lowest, low, median, high, highest = beta.quantile(levels, dim=["chain", "draw"]).values
    rows = np.arange(len(TERMS))
    figure, axes = plt.subplots(figsize=(7.5, 3.5), layout="constrained")
    axes.axvline(0, color="0.7", linewidth=1)
    axes.hlines(rows, lowest, highest, linewidth=1.5)
    axes.hlines(rows, low, high, linewidth=5)
    axes.plot(median, rows, "k|", markersize=10)
    axes.set_yticks(rows, TERMS)
    axes.invert_yaxis()
    axes.set_title("Physically active on five or more days a week")
    axes.set_xlabel("log odds ratio: median, 50% and 95% intervals")
    figure.savefig(path, dpi=150)
    plt.close(figure)


def main() -> None:
    """Fit the model, print its summary and save the plot."""
    with survey():
        step = PseudoMarginalMH()
        idata = pm.sample(step=step, chains=2, var_names=step.parameter_names, random_seed=1)
    print(az.summary(idata, round_to=3).to_string())
    path = Path("survey.png").resolve()
    plot_coefficients(idata.posterior["beta"], path)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
