"""Measure how time per ESS and memory grow with the rows of the paper's model (simulated data)."""

import argparse
import math
from pathlib import Path
from statistics import median
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks import records
from benchmarks.catalogue import PAPER_ROWS
from benchmarks.records import OURS, ROOT, Measurement, Request
from benchmarks.report import describe, latest, markdown_table, number
from benchmarks.runner import measure

WORKLOAD_BY_ROWS = {rows: workload for workload, rows in PAPER_ROWS.items()}
DEFAULT_ROWS = [1_000, 10_000, 100_000, 1_000_000]


class _Point(NamedTuple):
    """One size: median times and ESS over the seeds, and the worst memory and R-hat."""

    rows: int
    seconds: float
    ess: float
    seconds_per_ess: float
    peak_megabytes: float
    max_r_hat: float


def _point(rows: int, fits: list[Measurement]) -> _Point:
    return _Point(
        rows,
        median(fit.seconds for fit in fits),
        median(fit.ess for fit in fits),
        median(fit.seconds / fit.ess for fit in fits),
        max(fit.peak_megabytes for fit in fits),
        max(fit.max_r_hat for fit in fits),
    )


def _table(points: list[_Point]) -> str:
    costs = [point.seconds_per_ess for point in points]
    header = ["rows", "seconds", "ESS", "seconds per ESS", "growth", "peak MB", "max R-hat"]
    rows = [
        [
            *map(number, (point.rows, point.seconds, point.ess, point.seconds_per_ess)),
            number(point.seconds_per_ess / previous_cost),
            number(point.peak_megabytes),
            f"{point.max_r_hat:.3f}",
        ]
        for point, previous_cost in zip(points, [math.nan, *costs[:-1]], strict=True)
    ]
    return markdown_table(header, rows)


def _plot(points: list[_Point], path: Path) -> None:
    rows, last = [point.rows for point in points], points[-1]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2)
    time_axes.loglog(rows, [point.seconds_per_ess for point in points], "o-", label="measured")
    proportional = [last.seconds_per_ess * n / last.rows for n in rows]
    time_axes.loglog(rows, proportional, "--", color="0.6", label="proportional to rows")
    time_axes.set(xlabel="rows", ylabel="seconds per ESS, set-up included")
    time_axes.legend(frameon=False)
    memory_axes.semilogx(rows, [point.peak_megabytes for point in points], "o-")
    memory_axes.set(xlabel="rows", ylabel="peak MB, largest process")
    memory_axes.set_ylim(0, 1.1 * max(point.peak_megabytes for point in points))
    figure.suptitle("PseudoMarginalMH on the paper's model, simulated data")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main() -> None:
    """Fit each size, print the table and save the plot."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument(
        "--rows", nargs="+", type=int, choices=WORKLOAD_BY_ROWS, default=DEFAULT_ROWS
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[1], help="(default: 1)")
    parser.add_argument("--cache", choices=["cached", "cold"], default="cached")
    parser.add_argument("--reuse", action="store_true", help="run only the fits not yet saved")
    parser.add_argument("--plot", type=Path, default=ROOT / "docs" / "images" / "scaling.png")
    arguments = parser.parse_args()

    saved = {fit.request: fit for fit in latest(records.load())} if arguments.reuse else {}
    points = []
    for rows in sorted(set(arguments.rows)):
        requests = [
            Request(WORKLOAD_BY_ROWS[rows], OURS, seed, arguments.cache) for seed in arguments.seeds
        ]
        for request in requests:
            if request not in saved:
                saved[request] = measure(request)
                records.save(saved[request])
            print(describe(saved[request]), flush=True)
        points.append(_point(rows, [saved[request] for request in requests]))
    _plot(points, arguments.plot)
    print(f"\n{_table(points)}\n\nGrowth is the cost per ESS relative to the line above.")
    print(f"Saved {arguments.plot}")


if __name__ == "__main__":
    main()
