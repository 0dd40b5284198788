"""The default iteration, written by hand in NumPy for the paper's model alone.

Each iteration refreshes the particles row by row, moves the parameters with the particles held
fixed, and imputes. The gradient is derived by hand and nothing is compiled. The position is
``(log alpha, beta, phi)``, and the densities omit their constants.
"""

import multiprocessing
import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.catalogue import PAPER_ROWS
from benchmarks.records import DRAWS, Request
from benchmarks.samplers import TimedFit
from examples.models import selection_data

N_PARAMETERS = 7
ALPHA_SHAPE, ALPHA_SCALE, COEFFICIENT_VARIANCE = 1.65, 0.65, 3.0  # the model's priors

N_PARTICLES = 2
N_PILOT_PARTICLES = 16  # for finding the mode and each cell's moments
N_PILOT_ROUNDS = 2
LOGISTIC_SCALE_PER_SD = np.sqrt(3) / np.pi
# Tuning adds an integration step after each window whose acceptance rate is too low.
TUNE, TUNING_WINDOW, LOWEST_ACCEPTANCE = 200, 40, 0.6


@dataclass(frozen=True)
class _Rows:
    """The complete or the incomplete rows. A complete row is one with a single, known particle."""

    x1: np.ndarray
    y: np.ndarray
    seen: float

    def evaluate(
        self, position: np.ndarray, x2: np.ndarray, log_importance: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the particles' weights, and each row's log estimate above its five scores."""
        half_square = 0.5 * np.exp(-position[0]) * x2 * x2
        log_weights = -half_square - 0.5 * position[0] - log_importance
        scores = [half_square - 0.5]
        for outcome, (intercept, slope1, slope2) in [
            (self.y, position[1:4]),
            (self.seen, position[4:]),
        ]:
            logit = intercept + slope1 * self.x1 + slope2 * x2
            normaliser = 1 + np.exp(logit)
            log_weights += outcome * logit - np.log(normaliser)
            residual = outcome - 1 + 1 / normaliser
            scores += [residual, residual * x2]
        if len(x2) == 1:
            return np.ones_like(x2), np.concatenate([log_weights, *scores])
        largest = log_weights.max(axis=0)
        weights = np.exp(log_weights - largest)
        total = weights.sum(axis=0)
        weights /= total
        means = [np.einsum("ij,ij->j", weights, score) for score in scores]
        return weights, np.stack([largest + np.log(total), *means])

    def total(self, terms: np.ndarray) -> np.ndarray:
        """Sum the rows' terms into one vector: the log density, then its gradient."""
        sums = terms.sum(axis=1)
        return np.array([*sums[:3], terms[2] @ self.x1, *sums[3:5], terms[4] @ self.x1, sums[5]])


class _Target:
    """The posterior, extended by the particles of the missing cells."""

    def __init__(self, data: tuple[np.ndarray, ...], rng: np.random.Generator) -> None:
        x1, x2, y, seen = data
        gap = seen == 0
        self.complete = _Rows(x1[~gap], y[~gap].astype(float), 1.0)
        self.incomplete = _Rows(x1[gap], y[gap].astype(float), 0.0)
        self.observed_x2 = x2[None, ~gap]
        self.location, self.scale = np.zeros(gap.sum()), np.ones(gap.sum())
        self.rng = rng

    def draw_particles(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return stratified logistic particles and their log importance density."""
        uniform = (np.arange(n)[:, None] + self.rng.random((n, len(self.scale)))) / n
        lower, upper = np.log(uniform), np.log1p(-uniform)
        return self.location + self.scale * (lower - upper), lower + upper - np.log(self.scale)

    def known_part(self, position: np.ndarray) -> np.ndarray:
        """Return the log density and gradient of the priors and the complete rows."""
        inverse = ALPHA_SCALE * np.exp(-position[0])
        pull = position[1:] / COEFFICIENT_VARIANCE
        log_prior = -ALPHA_SHAPE * position[0] - inverse - 0.5 * position[1:] @ pull
        _, terms = self.complete.evaluate(position, self.observed_x2, 0.0)
        return self.complete.total(terms) + [log_prior, inverse - ALPHA_SHAPE, *-pull]

    def fit_gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """Fit the importance distributions; return the mode and a square root of the covariance."""
        n_rows = len(self.complete.y) + len(self.incomplete.y)

        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            _, terms = self.incomplete.evaluate(position, *particles)
            total = -(self.known_part(position) + self.incomplete.total(terms)) / n_rows
            return total[0], total[1:]

        mode = np.zeros(N_PARAMETERS)
        for _ in range(N_PILOT_ROUNDS):
            particles = self.draw_particles(N_PILOT_PARTICLES)
            mode = minimize(loss, mode, jac=True, method="L-BFGS-B").x
            weights, _ = self.incomplete.evaluate(mode, *particles)
            self.location = (weights * particles[0]).sum(axis=0)
            variance = (weights * (particles[0] - self.location) ** 2).sum(axis=0)
            # The second term keeps a cell from collapsing onto one heavy particle.
            self.scale = LOGISTIC_SCALE_PER_SD * np.sqrt(
                variance + self.scale**2 / N_PILOT_PARTICLES
            )
        shift, gradient = 1e-5, loss(mode)[1]
        differences = [loss(mode + shift * unit)[1] - gradient for unit in np.eye(N_PARAMETERS)]
        hessian = np.array(differences) * n_rows / shift
        return mode, np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 2))


def _run_chain(data: tuple[np.ndarray, ...], seed: np.random.SeedSequence) -> np.ndarray:
    rng = np.random.default_rng(seed)
    target = _Target(data, rng)
    rows, cells = target.incomplete, np.arange(len(target.scale))
    mode, root = target.fit_gaussian()

    whitened = rng.standard_normal(N_PARAMETERS)
    position = mode + root @ whitened
    x2, log_importance = target.draw_particles(N_PARTICLES)
    weights, terms = rows.evaluate(position, x2, log_importance)
    known = target.known_part(position)
    imputed = np.empty(len(cells))
    trace = np.empty((TUNE + DRAWS, N_PARAMETERS))
    n_steps, n_accepted = 1, 0

    for iteration in range(TUNE + DRAWS):
        # Refresh: each row accepts its new particles by the ratio of its estimates.
        fresh = target.draw_particles(N_PARTICLES)
        fresh += rows.evaluate(position, *fresh)
        taken = fresh[-1][0] - terms[0] > -rng.standard_exponential(len(cells))
        x2, log_importance, weights, terms = (
            np.where(taken, new, old)
            for new, old in zip(fresh, (x2, log_importance, weights, terms), strict=True)
        )

        # Move: rotate a quarter turn under the fitted Gaussian, kicked by the departure from it.
        total = known + rows.total(terms)
        point, momentum = whitened, rng.standard_normal(N_PARAMETERS)
        start_energy = 0.5 * momentum @ momentum - total[0]
        angle = np.pi / 2 / n_steps
        cosine, sine = np.cos(angle), np.sin(angle)
        for _ in range(n_steps):
            momentum = momentum + angle / 2 * (total[1:] @ root + point)
            point, momentum = cosine * point + sine * momentum, cosine * momentum - sine * point
            proposal = mode + root @ point
            new_weights, new_terms = rows.evaluate(proposal, x2, log_importance)
            new_known = target.known_part(proposal)
            total = new_known + rows.total(new_terms)
            momentum = momentum + angle / 2 * (total[1:] @ root + point)
        if 0.5 * momentum @ momentum - total[0] - start_energy < rng.standard_exponential():
            whitened, position = point, proposal
            weights, terms, known = new_weights, new_terms, new_known
            n_accepted += 1

        # Impute: not stored, but done so that the iteration costs what the step's does.
        chosen = (weights[:-1].cumsum(axis=0) < rng.random(len(cells))).sum(axis=0)
        imputed[:] = x2[chosen, cells]

        trace[iteration] = position
        if iteration < TUNE and (iteration + 1) % TUNING_WINDOW == 0:
            n_steps += n_accepted < LOWEST_ACCEPTANCE * TUNING_WINDOW
            n_accepted = 0
    return trace[TUNE:]


def fit_numpy(request: Request) -> TimedFit:
    """Fit the paper's model, timing the search for the mode, the tuning and the draws."""
    data = selection_data(PAPER_ROWS[request.workload])
    seeds = np.random.SeedSequence(request.seed).spawn(request.chains)
    with threadpool_limits(1):
        start = time.perf_counter()
        with multiprocessing.get_context("fork").Pool(request.chains) as pool:
            trace = np.stack(pool.starmap(_run_chain, [(data, seed) for seed in seeds]))
        seconds = time.perf_counter() - start
    draws = {"alpha": np.exp(trace[..., 0]), "beta": trace[..., 1:4], "phi": trace[..., 4:]}
    return TimedFit(draws, seconds, sampling_seconds=seconds)
