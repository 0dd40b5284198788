"""One chain, from a poor start through tuning to its draws."""

from __future__ import annotations

from functools import partial

import numpy as np

from pymc_pmmh.estimate.compiled import CompiledProgram
from pymc_pmmh.estimate.estimator import Estimator
from pymc_pmmh.estimate.fitting import Fitter, Place
from pymc_pmmh.estimate.independent import GivenLaws, IndependentEstimator, JointEstimator
from pymc_pmmh.estimate.particles import ParticleLayout
from pymc_pmmh.mcmc.metric import Metric
from pymc_pmmh.mcmc.mover import (
    HamiltonianMover,
    Mover,
    RandomWalkMover,
    SliceMover,
    StillMover,
    is_struggling,
)
from pymc_pmmh.mcmc.nuts import MAX_DEPTH
from pymc_pmmh.mcmc.search import search, shake
from pymc_pmmh.mcmc.slicing import has_jumps
from pymc_pmmh.mcmc.state import Density, Move, state_at
from pymc_pmmh.native.threads import spare_cores
from pymc_pmmh.sampler.options import Options
from pymc_pmmh.sampler.particle_count import efficient_scheme, pilot_count, posterior_centre
from pymc_pmmh.sampler.schemes import Conditional, Draw, Held, Redrawn, Scheme, density_of

# The start includes this many iterations, twice, so that even a chain without tuning is usable.
START_WINDOW = 15
# Tuning learns at these iterations, unless too few would remain to find the step size again.
WINDOW_ENDS = (30, 100, 300, 700, 1500, 3100)
MIN_LAST_WINDOW = 25
# Fitting passes in each round of the search, and at a window's end.
SEARCH_PASSES, WINDOW_PASSES = 4, 6
# The least and most particles during the search, and N under a user's distribution if it is "auto".
SEARCH_PARTICLES, GIVEN_PARTICLES = (4, 32), 16
# Each gradient of a model that has none costs an evaluation per parameter.
DEPTH_WITHOUT_GRADIENT = 6
# The least N where no gradient's noise can be measured to choose it.
PARTICLES_WITHOUT_GRADIENT = 16
# Jittered starts to try where the given one has no density.
START_ATTEMPTS = 12


class NoDensityError(Exception):
    """No particles were found that give the parameters a positive density."""

    def __init__(self, units: np.ndarray) -> None:
        super().__init__()
        self.units = units


def make_estimator(
    fitter: Fitter, options: Options, given: GivenLaws | None, count: int, others: np.ndarray
) -> Estimator:
    """Return the estimator that the options call for, with the same N in every unit."""
    units = fitter.compiled.program.units
    if not len(units) or not (options.joint or options.correlation or given):
        return fitter.estimator(ParticleLayout(units, count), others)
    kind = JointEstimator if options.joint else IndependentEstimator
    return kind(fitter.compiled, fitter.importance, count, others, fitter.threads, given)


class Chain:
    """Finds the posterior on construction; `advance` then gives one draw after another.

    Parameters
    ----------
    compiled, options, given
        The model, how to sample it, and the user's importance distributions if any.
    start
        The parameters, and the variables of other steps.
    cells
        The missing cells' start.
    rng
        The source of all randomness.
    n_tune
        The length of tuning, if it is known.
    """

    def __init__(
        self,
        compiled: CompiledProgram,
        options: Options,
        given: GivenLaws | None,
        start: Place,
        cells: np.ndarray,
        rng: np.random.Generator,
        n_tune: int | None,
    ) -> None:
        self._options, self._given, self._rng, self._n_tune = options, given, rng, n_tune
        self._program = compiled.program
        self.position, self.others = start
        threads = options.threads or spare_cores()
        self.fitter = Fitter(compiled, cells, given is not None and given.cells, threads)
        self._count = 1
        self._moves: list[Move] = []
        self._places: list[Place] = []
        self._iteration, self.tuning = -2 * START_WINDOW, True
        self.mover = self._new_mover(self._find_posterior())
        self._places.append((self.position, self.others))
        scheme = self._new_scheme()
        if scheme is None:
            raise NoDensityError(np.empty(0, dtype=int))
        self.scheme: Scheme = scheme
        while self._iteration < 0:
            self.advance()

    def _find_posterior(self) -> Metric:
        rng, size = self._rng, self.position.size
        estimator = self._valid_start()

        def renew(position: np.ndarray) -> Density:
            nonlocal estimator
            self.fitter.converge([(position, self.others)], rng, SEARCH_PASSES)
            candidate = self._search_estimator()
            if candidate.settle(position, rng, 0):
                estimator = candidate
            return density_of(estimator)

        if size == 0:
            return Metric.of(self.position, np.ones(0))
        density = density_of(estimator, needs_gradient=False)
        state = state_at(density, self.position)
        # PyMC's jitter, held back on raw scales, where it would throw the start very far.
        jittered = shake(density, state, rng.uniform(-1, 1, size), abs(state.log_density) + size)
        self.position, metric = search(renew, jittered, rng)
        self.fitter.rescue((self.position, self.others), rng, WINDOW_PASSES)
        return metric

    def _search_estimator(self) -> Estimator:
        return self.fitter.estimator(self.fitter.layout(*SEARCH_PARTICLES), self.others)

    def _valid_start(self) -> Estimator:
        """Keep the start if its density is positive, and else take the best of some near it."""
        if (estimator := self._estimator_at(self.position)) is not None:
            return estimator
        lost, best = np.flatnonzero(self.fitter.efficiency == 0), -np.inf
        for position in self.position + self._rng.uniform(
            -1, 1, (START_ATTEMPTS, self.position.size)
        ):
            trial = self._estimator_at(position)
            if trial is not None and (log_density := trial.log_density(position)) > best:
                estimator, best, self.position = trial, log_density, position
        if estimator is None:
            raise NoDensityError(lost)
        self.fitter.importance = estimator.importance
        return estimator

    def _estimator_at(self, position: np.ndarray) -> Estimator | None:
        self.fitter.reset()
        if not self.fitter.find_valid((position, self.others), self._rng):
            return None
        estimator = self._search_estimator()
        return estimator if estimator.settle(position, self._rng, 0) else None

    def _new_mover(self, metric: Metric) -> Mover:
        options = self._options
        if not self.position.size:
            return StillMover(metric)
        if options.random_walk:
            return RandomWalkMover(
                metric, options.covariance, noisy=options.correlation is not None
            )
        return HamiltonianMover(
            metric, MAX_DEPTH if self._program.has_gradient else DEPTH_WITHOUT_GRADIENT
        )

    def _new_scheme(self) -> Scheme | None:
        """Refit to the places seen, choose N and draw particles; None if no valid ones turn up."""
        options, given, n_units = self._options, self._given, len(self._program.units)
        self.fitter.converge(self.fitter.thin(self._places), self._rng, WINDOW_PASSES)
        scheme: Scheme
        if options.n_samples is None and not (options.needs_pilot or given):
            scheme = self._default_scheme()
        else:
            make = partial(self._estimator, self._choose_count())
            if options.correlation is not None and n_units:
                scheme = Redrawn(make, options.correlation)
            elif given is not None and given.moves:
                estimator = self._estimator(self._count + 1)  # The kept particle, and N new ones.
                assert isinstance(estimator, IndependentEstimator)
                scheme = Conditional(estimator)
            else:
                scheme = Held(make())
        return scheme if scheme.restart(self.position, self._rng, thorough=False) else None

    def _estimator(self, count: int) -> Estimator:
        return make_estimator(self.fitter, self._options, self._given, count, self.others)

    def _default_scheme(self) -> Held:
        fitter = self.fitter
        if not self._program.has_gradient or isinstance(self.mover, SliceMover):
            return Held(fitter.estimator(fitter.layout(PARTICLES_WITHOUT_GRADIENT), self.others))
        return efficient_scheme(fitter, (self.position, self.others), self.mover.metric, self._rng)

    def _choose_count(self) -> int:
        options, n_cells = self._options, self._program.units.cells.size
        if not (options.needs_pilot and n_cells):
            self._count = options.n_samples or GIVEN_PARTICLES
        elif self._iteration < 0 or self._given is None:  # A given distribution never improves.
            held = Held(self._search_estimator())
            centre = posterior_centre(held, self.position, self.mover.metric, self._rng)
            is_stratified = not (options.joint or options.correlation or self._given)
            self._count = pilot_count(
                lambda count: Redrawn(partial(self._estimator, count), options.correlation or 0.0),
                centre,
                n_cells,
                self._rng,
                count=self._count,
                order=3 if is_stratified else 1,
            )
        return self._count

    @property
    def n_samples(self) -> int:
        """The largest N of any unit."""
        counts = self.scheme.estimator.layout.largest_count
        return counts - isinstance(self.scheme, Conditional)

    def receive(self, position: np.ndarray, others: np.ndarray, cells_changed: bool) -> None:
        """Take a point that other steps have moved."""
        self.position, self.others = position, others
        self.scheme.set_others(others)
        if cells_changed:
            self.scheme.restart(position, self._rng, thorough=True)

    def advance(self) -> Draw:
        """Make one iteration, and learn from it while tuning."""
        if self.tuning and self._window_ends():
            self._learn()
        draw = self.scheme.advance(self.position, self.mover, self._rng)
        self.position = draw.move.state.position
        self._iteration += 1
        if self.tuning:
            self.mover.step_size.update(draw.move.acceptance)
            if self._iteration <= WINDOW_ENDS[-1]:
                self._moves.append(draw.move)
                self._places.append((self.position, self.others))
        return draw

    def _window_ends(self) -> bool:
        has_room = self._n_tune is None or self._iteration + MIN_LAST_WINDOW <= self._n_tune
        return self._iteration == -START_WINDOW or (self._iteration in WINDOW_ENDS and has_room)

    def _learn(self) -> None:
        if self._has_jumps():
            self.mover = SliceMover(self.mover.metric)
        else:
            self.mover.learn(self._moves)
        if self._iteration > 0 or not self._options.needs_pilot:
            self.scheme = self._new_scheme() or self.scheme
        self._moves, self._places = [], []

    def _has_jumps(self) -> bool:
        may_switch = self.mover.needs_gradient and not self._options.hamiltonian_only
        if not (may_switch and self.mover.metric.is_dense and is_struggling(self._moves)):
            return False
        positions = [move.state.position for move in self._moves]
        return has_jumps(density_of(self.scheme.estimator), positions, self.mover.metric, self._rng)

    def stop_tuning(self) -> None:
        """Freeze everything that adapts."""
        if self.tuning:
            self.tuning = False
            self.mover.finish()
            self._moves, self._places = [], []
