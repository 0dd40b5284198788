"""The public likelihood tools, against quadrature on the paper's model."""

import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot as plt

from examples.models import selection
from pymc_pmmh import LikelihoodEstimator
from tests.harness import MAX_STANDARD_ERRORS, fit
from tests.paper_posterior import log_likelihood

TRUTH = {"alpha": 1.0, "beta": [1, -2, 3], "phi": [1, 1, 1]}
GRID = {"alpha": np.linspace(0.8, 1.2, 7), "beta[2]": [2.5, 3.0]}
MODEL = selection(30)


def estimator(**options):
    return LikelihoodEstimator(TRUTH, model=MODEL, random_seed=0, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"importance": "prior"},
        {"estimator": "joint", "importance": {"x2": pm.StudentT.dist(10)}},
    ],
)
def test_unbiased_away_from_the_reference(options):
    grid = {"alpha": [1.4], "beta[2]": [2.0]}
    estimates = estimator(**options).surface(grid, [100], n_replications=500)
    exact = log_likelihood(30, np.array([1.4]), np.array([[1, -2, 2.0]]), np.ones((1, 3)))
    ratios = np.exp(estimates.values.ravel() - exact)
    # The quadrature itself is good to about 0.01%.
    assert abs(ratios.mean() - 1) < MAX_STANDARD_ERRORS * ratios.std() / np.sqrt(500) + 1e-4


def test_common_random_numbers_make_the_surface_smooth():
    tool = estimator(importance="prior")
    assert tool.log_likelihood(random_seed=1) == tool.log_likelihood(random_seed=1)
    assert tool.log_likelihood() != tool.log_likelihood()
    common, fresh = (
        np.abs(tool.surface(GRID, [5], common_random_numbers=flag).diff("alpha", 3)).mean()
        for flag in (True, False)
    )
    assert common < fresh / 20


def test_pilot_rule_agrees_with_the_variance_table():
    posterior = fit(MODEL, 2000).posterior
    centre = {name: posterior[name].median(("chain", "draw")).values for name in TRUTH}
    options = {"estimator": "joint", "importance": "prior"}
    tool = estimator(**options)
    result = fit(MODEL, 10, chains=6, correlation=0.0, **options)
    for chosen in result.sample_stats["n_samples"].max("draw").values.tolist():
        counts = [max(chosen // 5, 1), 5 * chosen]
        too_few, too_many = tool.variance_table(counts, point=centre, n_replications=400)[
            "variance"
        ]
        assert too_few > 2 and too_many < 1


def test_plots():
    tool = estimator()
    (line,) = tool.plot_variance([1, 8], random_seed=1).axes[0].lines
    np.testing.assert_array_equal(
        line.get_ydata(), tool.variance_table([1, 8], random_seed=1)["variance"]
    )
    assert len(tool.plot_surface(GRID).axes) == 6
    plt.close("all")


@pytest.mark.parametrize(
    ("point", "message"),
    [({"gamma": 1}, "not a parameter"), ({"beta[7]": 1}, "has shape"), ({"alpha": -1}, "support")],
)
def test_bad_points(point, message):
    with pytest.raises(ValueError, match=message):
        estimator().log_likelihood(point)


def test_incomplete_reference():
    with pytest.raises(ValueError, match=r"no value for \['beta', 'phi'\]"):
        LikelihoodEstimator({"alpha": 1}, model=MODEL)
