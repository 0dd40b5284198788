"""What the benchmarks need to know about each workload, without building its model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    """A key of ``examples.models.WORKLOADS``, as the benchmarks see it.

    Attributes
    ----------
    peers : tuple of str
        The samplers that can fit it, the usually fastest one first.
    smaller : str, optional
        The same model on fewer rows, which lends its ESS per draw to a short run.
    short_by_default : bool
        Whether a complete fit by a peer takes hours.
    """

    peers: tuple[str, ...]
    smaller: str | None = None
    short_by_default: bool = False


# nutpie cannot sample the discrete cells of liver, survey and crash.
CATALOGUE = {
    "paper": Workload(("pymc", "nutpie")),
    "paper_1k": Workload(("nutpie", "pymc")),
    "pima": Workload(("nutpie", "pymc")),
    "schools": Workload(("nutpie", "pymc")),
    "liver": Workload(("pymc",)),
    "paper_10k": Workload(("nutpie", "pymc", "jags")),
    "survey_2k": Workload(("pymc",)),
    "crash_2k": Workload(("pymc",)),
    "paper_100k": Workload(("nutpie", "pymc"), smaller="paper_10k"),
    "paper_1m": Workload(("nutpie", "pymc"), smaller="paper_10k", short_by_default=True),
    "survey": Workload(("pymc", "jags"), smaller="survey_2k", short_by_default=True),
    "crash": Workload(("pymc",), smaller="crash_2k", short_by_default=True),
}

PAPER_ROWS = {
    "paper": 100,
    "paper_1k": 1_000,
    "paper_10k": 10_000,
    "paper_100k": 100_000,
    "paper_1m": 1_000_000,
}
