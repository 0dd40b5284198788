"""Time one chain with one thread and with several, and check that the draws are identical."""

import argparse
import sys

from benchmarks import records
from benchmarks.catalogue import CATALOGUE
from benchmarks.records import Request
from benchmarks.report import markdown_table, number
from benchmarks.runner import measure


def main() -> None:
    """Print the speed-up for each seed, and fail if any draws differ."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.threads", description=__doc__)
    parser.add_argument("workload", nargs="?", choices=CATALOGUE, default="paper_100k")
    parser.add_argument("--threads", type=int, default=2, help="compared with 1 (default: 2)")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1], help="(default: 1)")
    arguments = parser.parse_args()

    rows, all_identical = [], True
    for seed in arguments.seeds:
        serial, threaded = (
            measure(Request(arguments.workload, seed=seed, chains=1, threads=threads))
            for threads in (1, arguments.threads)
        )
        records.save(serial)
        records.save(threaded)
        identical = serial.draws_digest == threaded.draws_digest
        all_identical &= identical
        rows.append(
            [
                str(seed),
                number(serial.seconds),
                number(threaded.seconds),
                f"{serial.seconds / threaded.seconds:.2f}×",
                f"{serial.sampling_seconds / threaded.sampling_seconds:.2f}×",
                "identical" if identical else "DIFFERENT",
            ]
        )
    header = [
        "seed",
        "seconds, 1 thread",
        f"seconds, {arguments.threads} threads",
        "speed-up",
        "speed-up of tuning and drawing",
        "draws",
    ]
    print(markdown_table(header, rows))
    if not all_identical:
        sys.exit("The draws depend on the number of threads.")


if __name__ == "__main__":
    main()
