"""A small model with missing covariates whose posteriors are all Gaussian and known.

x ~ N(mu, 1) and y ~ N(intercept + x + shift * is_missing + slope * w, 1), with standard normal
priors. So y given no x is N(mu + intercept + shift + slope * w, 2).
"""

import warnings

import numpy as np
import pymc as pm

N_ROWS = 40
_rng = np.random.default_rng(0)
X, W, _noise = _rng.normal(size=(3, N_ROWS))
Y = 0.5 + X + 0.7 * W + _noise
GAP = np.arange(N_ROWS) % 5 < 2
LABELS = ["mu", "beta[intercept]", "beta[slope]", "beta[shift]"]
# Errors beyond this many Monte Carlo standard errors have a chance below 1 in 100,000 each.
Z_LIMIT = 4.5
SMALL = {"draws": 400, "chains": 2, "cores": 1, "progressbar": False}


def build():
    with warnings.catch_warnings(), pm.Model(coords={"term": ["intercept", "slope", "shift"]}) as m:
        warnings.simplefilter("ignore")
        beta = pm.Normal("beta", dims="term")
        x = pm.Normal("x", pm.Normal("mu"), observed=np.where(GAP, np.nan, X))
        pm.Deterministic("total", beta[0] + beta[1])
        pm.Normal("y", beta[0] + x + beta[1] * pm.Data("w", W) + beta[2] * GAP, observed=Y)
    return m


def exact(complete_cases=False, **fixed):
    """Return the means and sds by label, with `mu` or `shift` fixed if given."""
    one, zero = np.ones(N_ROWS), np.zeros(N_ROWS)
    blocks = [
        np.column_stack([one, zero, zero, zero, X])[~GAP],
        np.column_stack([zero, one, W, zero, Y - X])[~GAP],
        np.column_stack([one, one, W, one, Y])[GAP] / np.sqrt(2),
    ]
    *columns, response = np.vstack(blocks[:2] if complete_cases else blocks).T
    columns = dict(zip(LABELS, columns, strict=True))
    for name, value in fixed.items():
        response = response - value * columns.pop(name if name == "mu" else f"beta[{name}]")
    design = np.column_stack(list(columns.values()))
    covariance = np.linalg.inv(np.eye(len(columns)) + design.T @ design)
    moments = zip(covariance @ design.T @ response, np.sqrt(np.diag(covariance)), strict=True)
    return dict(zip(columns, moments, strict=True))


def assert_matches(row, mean, sd):
    assert abs(row["mean"] - mean) < Z_LIMIT * row["mcse"]
    # Antithetic chains estimate a mean better than a spread, so the ESS is capped at the draws.
    ess = min(row["ess"], SMALL["draws"] * SMALL["chains"] / 2)
    assert abs(row["sd"] / sd - 1) < Z_LIMIT / np.sqrt(2 * ess)
