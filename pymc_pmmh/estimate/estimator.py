"""The row-wise estimate of the posterior density, as a function of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from pymc_pmmh.estimate import particles
from pymc_pmmh.estimate.compiled import CompiledProgram
from pymc_pmmh.estimate.drawing import draw_kernel, grid_arrays
from pymc_pmmh.estimate.importance import Importance
from pymc_pmmh.estimate.particles import ParticleLayout
from pymc_pmmh.estimate.stages import Stages
from pymc_pmmh.native.batches import Batch
from pymc_pmmh.native.builder import LANES
from pymc_pmmh.native.jit import CACHE_LINE, Call, Kernel, compile_kernels

# Rows and particles go through in blocks of about this many, which stay in the processor's cache.
# The blocks do not depend on the number of threads, so neither do the sums.
BLOCK_SIZE = 8192
MAX_BLOCKS = 256
# How often to look for a valid particle in a unit that has none.
MAX_EXTRA_REFRESHES = 40

Arrays = Mapping[str, np.ndarray]


def compile_everything(compiled: CompiledProgram) -> None:
    """Compile all that a default chain runs, so that forked chains inherit it."""
    shared = (particles.clear_kernel, particles.begin_kernel, particles.normalise_kernel)
    shared += (particles.accept_kernel, particles.pick_kernel)  # type: ignore[assignment]
    compile_kernels([*compiled.kernels, draw_kernel(stratified=True), *(make() for make in shared)])


class Estimator:
    """One set of particles, and the estimate that they give.

    Parameters
    ----------
    compiled
        The model.
    importance
        The distribution that particles are drawn from.
    layout
        Their number in each unit.
    others
        The values of the variables that other steps move.
    threads
        How many threads share the blocks.

    Attributes
    ----------
    current
        The particles' arrays; see `ParticleLayout.new_set`.
    reals
        The last particles drawn, on the real line.
    accepted, picked, quality
        Per unit, the outcomes of the last `refresh` and of the last `impute`.
    """

    def __init__(
        self,
        compiled: CompiledProgram,
        importance: Importance,
        layout: ParticleLayout,
        others: np.ndarray,
        threads: int = 1,
    ) -> None:
        self.compiled, self.importance, self.layout, self.threads = (
            compiled,
            importance,
            layout,
            threads,
        )
        program, n_units = compiled.program, len(layout.units)
        self.current = layout.new_set()
        self.reals = np.zeros(layout.storage_start[-1])
        self.accepted, self.quality = np.ones((2, n_units))
        self.picked = np.zeros(n_units, dtype=np.int64)
        self._imputed = np.zeros(layout.units.cells.size)
        self._seeds = np.zeros(2, dtype=np.int64)
        # A row of adjoints ends in the likelihood's total, the prior's, and a line of padding.
        self._total = -(-program.n_values // CACHE_LINE) * CACHE_LINE
        self._values, self._adjoints = np.zeros((2, self._total + 2 * CACHE_LINE))
        self._totals = self._adjoints[self._total : self._total + 2 * LANES]
        self._stages = Stages(compiled, self._values, self._adjoints)
        work = layout.storage_start[-1] + sum(sweep.size for sweep in compiled.fixed)
        n_blocks = int(np.clip(work // max(BLOCK_SIZE, self._values.size), 1, MAX_BLOCKS))
        shares = np.linspace(0, layout.storage_start[-1], n_blocks + 1)
        self._edges = np.searchsorted(layout.storage_start, shares.round())
        self._partial = np.zeros((2, n_blocks, self._values.size))
        self._shared = {
            **layout.arrays,
            **importance.arrays,
            "values": self._values,
            "seeds": self._seeds,
            "reals": self.reals,
            "accepted": self.accepted,
            "picked": self.picked,
            "quality": self.quality,
            "imputed": self._imputed,
        }
        self._batches: dict[tuple[str, ...], Batch] = {}
        self._position = self._values[: program.n_parameters]
        # The positions at which the fixed rows and the weights were last computed.
        self._fixed_at: bytes | None = None
        self._weighed_at: bytes | None = None
        self.set_others(others)

    def set_others(self, others: np.ndarray) -> None:
        """Take new values of the variables that other steps move."""
        self.others = others
        self._values[self._position.size : self._position.size + others.size] = others
        self._fixed_at = self._weighed_at = None

    def redraw(self, position: np.ndarray, rng: np.random.Generator) -> None:
        """Replace all particles, unconditionally."""
        self._seed(rng)
        self._run("draw")
        self._weighed_at = None

    def hold(self, cells: np.ndarray) -> None:
        """Make the estimate the model's joint density at these cells. N must be 1."""
        self.current["cells"].reshape(-1, LANES)[:] = cells[self.layout.units.cells, None]
        self.current["log_base"].reshape(-1, LANES)[:, 1:] = -np.inf
        self._weighed_at = None

    def settle(self, position: np.ndarray, rng: np.random.Generator, n_refreshes: int = 2) -> bool:
        """Draw particles that are near equilibrium, and return whether the estimate is positive."""
        self.redraw(position, rng)
        for attempt in range(n_refreshes + MAX_EXTRA_REFRESHES):
            if attempt >= n_refreshes and self.log_density(position) > -np.inf:
                return True
            self.refresh(position, rng)
        return False

    def log_density(self, position: np.ndarray) -> float:
        """Return the log of the estimate, priors included."""
        self._update(position)
        return _number(self._partial[0, :, self._total :].sum() + self.current["estimates"].sum())

    def log_likelihood(self, position: np.ndarray) -> float:
        """Return the log of the estimate without the priors."""
        self._update(position)
        fixed = self._partial[0, :, self._total : self._total + LANES].sum()
        return _number(fixed + self.current["estimates"].sum())

    def evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return `log_density` and its gradient."""
        is_weighed = self._weighed_at == position.tobytes()
        self._update(position, "slopes")
        np.add.reduce(self._partial, axis=(0, 1), out=self._adjoints)
        # Fresh weights leave the units' total in the row, which saves small models a third.
        total = self.log_density(position) if is_weighed else sum(self._totals.tolist())
        self._stages.backward()
        return _number(total), self._adjoints[: self._position.size].copy()

    def log_weights(self, position: np.ndarray) -> np.ndarray:
        """Return the particles' log-weights, not normalised, until the next call of any method."""
        self._run(*self._move_to(position), "weigh")
        self._weighed_at = None
        log_weights = self.current["log_weights"]
        log_weights[~(log_weights < np.inf)] = -np.inf
        return log_weights

    def refresh(self, position: np.ndarray, rng: np.random.Generator) -> None:
        """Propose new particles for every unit, and accept or reject them unit by unit."""
        self._seed(rng)
        self._update(position, "draw_new", "weigh_new", "normalise_new", "accept")

    def impute(self, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the cells of one particle per unit, picked by weight, until the next call."""
        self._seed(rng)
        self._update(position, "pick")
        return self._imputed

    def _seed(self, rng: np.random.Generator) -> None:
        self._seeds[:] = rng.bit_generator.random_raw(2).view(np.int64)

    def _move_to(self, position: np.ndarray) -> tuple[str, ...]:
        if self._fixed_at == (key := position.tobytes()):
            return ()
        self._position[:] = position
        self._stages.forward()
        self._fixed_at = key
        return ("fixed",)

    def _update(self, position: np.ndarray, *then: str) -> None:
        """Bring the fixed rows and the weights up to date, and go on with other jobs."""
        jobs = self._move_to(position)
        if self._weighed_at != self._fixed_at:
            jobs += ("clear", "weigh", "normalise")
        elif "slopes" in then:
            jobs += ("clear",)
        self._weighed_at = None
        self._run(*jobs, *then)
        self._weighed_at = self._fixed_at

    def _run(self, *jobs: str) -> None:
        """Do the jobs in order on each block."""
        if jobs not in self._batches:
            self._batches[jobs] = Batch(call for job in jobs for call in self._calls(job))
        self._batches[jobs](self.threads)

    @cached_property
    def proposed(self) -> dict[str, np.ndarray]:
        """The second set of particles, which `refresh` draws."""
        return self.layout.new_set()

    def _calls(self, job: str) -> Iterable[Call]:
        rows = self._partial[int(job != "fixed")]
        outputs = {"adjoints": rows, "total": rows[:, self._total :]}
        first, last = self._edges[:-1], self._edges[1:]

        def on_units(kernel: Kernel, *arrays: Arrays) -> Call:
            return kernel.bind(first, last, *arrays, outputs, self._shared)

        def on_rows(direction: str, particle_set: Arrays) -> Iterable[Call]:
            for sweep in self.compiled.particle:
                if (kernel := getattr(sweep, direction)) is not None:
                    start, stop = np.searchsorted(sweep.columns["unit"], (first, last))
                    yield kernel.bind(
                        start, stop, sweep.columns, particle_set, outputs, self._shared
                    )

        def weigh(particle_set: Arrays) -> list[Call]:
            return [
                on_units(particles.begin_kernel(), particle_set),
                *on_rows("forward", particle_set),
            ]

        def draw(particle_set: Arrays, stratified: bool = True) -> list[Call]:
            grids = self._grids if stratified else {}
            return [on_units(draw_kernel(stratified=stratified), particle_set, grids)]

        def accept() -> list[Call]:
            new = {f"new_{name}": array for name, array in self.proposed.items()}
            return [on_units(particles.accept_kernel(), self.current, new)]

        def clear() -> list[Call]:
            return [particles.clear_kernel().bind(0 * first, self._total + 2 * LANES, outputs)]

        jobs: dict[str, Callable[[], Iterable[Call]]] = {
            "clear": clear,
            "fixed": lambda: [*clear(), *self._fixed_calls(outputs)],
            "draw": lambda: draw(self.current),
            "draw_new": lambda: draw(self.proposed),
            "transform": lambda: draw(self.current, stratified=False),
            "transform_new": lambda: draw(self.proposed, stratified=False),
            "weigh": lambda: weigh(self.current),
            "normalise": lambda: [on_units(particles.normalise_kernel(), self.current)],
            "weigh_new": lambda: weigh(self.proposed),
            "normalise_new": lambda: [on_units(particles.normalise_kernel(), self.proposed)],
            "slopes": lambda: on_rows("backward", self.current),
            "accept": accept,
            "pick": lambda: [on_units(particles.pick_kernel(), self.current)],
        }
        return jobs[job]()

    @cached_property
    def _grids(self) -> Arrays:
        return grid_arrays(self.layout)

    def _fixed_calls(self, outputs: Arrays) -> Iterable[Call]:
        for sweep in self.compiled.fixed:
            share = -(-sweep.size // (LANES * (self._edges.size - 1))) * LANES
            edges = np.minimum(np.arange(self._edges.size) * share, sweep.size)
            total = {"total": outputs["total"][:, LANES * sweep.is_prior :]}
            yield sweep.forward.bind(
                edges[:-1], edges[1:], sweep.columns, total, outputs, self._shared
            )


def _number(log_density: float) -> float:
    """Count a density that is NaN or infinite as zero."""
    return float(log_density) if log_density < np.inf else -np.inf
