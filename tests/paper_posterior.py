"""The exact posterior of the paper's model, with each missing cell integrated by quadrature.

The seven parameters are then integrated by quasi-Monte Carlo, far more finely than any chain.
"""

from functools import cache

import numpy as np
from scipy import stats
from scipy.special import log_expit, logsumexp

from examples.models import selection_data
from tests.harness import weighted_moments

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


def log_likelihood(n_rows, alpha, beta, phi):
    """Take a vector of alpha, and matrices with a row of beta and of phi for each."""
    x1, x2, y, seen = selection_data(n_rows)
    beta, phi, sd = beta.T[..., None], phi.T[..., None], np.sqrt(alpha)[:, None]

    def terms(row, x):
        outcome = (2 * y[row] - 1) * (beta[0] + beta[1] * x1[row] + beta[2] * x)
        selection = (2 * seen[row] - 1) * (phi[0] + phi[1] * x1[row] + phi[2] * x)
        return log_expit(outcome) + log_expit(selection)

    complete = seen == 1
    total = (terms(complete, x2[complete]) + stats.norm.logpdf(x2[complete], 0, sd)).sum(axis=1)
    for row in np.flatnonzero(~complete):
        total += logsumexp(terms(row, sd * NODES), b=WEIGHTS / WEIGHTS.sum(), axis=1)
    return total


@cache
def exact_moments(n_rows):
    """Return the moments of log alpha, beta and phi."""
    centre, root = np.zeros(7), 1.5 * np.eye(7)
    for power in (12, 12, 13, 16):
        white = stats.t(8).ppf(stats.qmc.Sobol(7, seed=power).random_base2(power))
        points = centre + white @ root.T
        alpha = np.exp(points[:, 0])
        log_weights = log_likelihood(n_rows, alpha, points[:, 1:4], points[:, 4:])
        log_weights += stats.invgamma.logpdf(alpha, 1.65, scale=0.65) + points[:, 0]
        log_weights += stats.norm.logpdf(points[:, 1:], 0, np.sqrt(3)).sum(axis=1)
        log_weights -= stats.t(8).logpdf(white).sum(axis=1)
        # Early passes flatten the weights, so that the proposal closes in gradually.
        flattened = np.exp((0.5 if power == 12 else 1) * (log_weights - log_weights.max()))
        centre = np.average(points, axis=0, weights=flattened)
        root = np.linalg.cholesky(np.cov(points.T, aweights=flattened))
    assert flattened.sum() ** 2 / (flattened**2).sum() > 20_000
    return weighted_moments(points, log_weights[:, None])


def parameters(result):
    posterior = result.posterior
    return np.concatenate(
        [np.log(posterior["alpha"].values)[..., None], posterior["beta"], posterior["phi"]], 2
    )
