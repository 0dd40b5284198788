"""Time PseudoMarginalMH beside a hand-written NumPy sampler for the paper's model.

Both run the same kind of iteration, and both are charged for their set-up and tuning. The
hand-written one (numpy_sampler.py) has no graph to analyse, nothing to compile and no trace
backend, so the ratio is the price, or the gain, of working from a PyMC model.
"""

import argparse

from benchmarks import records
from benchmarks.catalogue import PAPER_ROWS
from benchmarks.records import OURS, Request
from benchmarks.report import describe, speed_table
from benchmarks.runner import measure


def main() -> None:
    """Run both samplers on each workload and print their table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.handwritten", description=__doc__)
    parser.add_argument(
        "workloads",
        nargs="*",
        default=["paper", "paper_10k"],
        help=f"any of {', '.join(PAPER_ROWS)} (default: paper paper_10k)",
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[1], help="(default: 1)")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.workloads if name not in PAPER_ROWS]:
        parser.error(f"unknown workloads {unknown}; choose from {', '.join(PAPER_ROWS)}")

    fits = []
    for workload in arguments.workloads:
        for seed in arguments.seeds:
            for sampler in (OURS, "numpy"):
                fits.append(measure(Request(workload, sampler, seed)))
                records.save(fits[-1])
                print(describe(fits[-1]), flush=True)
    print("\n" + speed_table(fits))


if __name__ == "__main__":
    main()
