"""Spread one chain's work over several threads."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

# A pool starts its threads only as they are needed.
MAX_THREADS = 256


def spare_cores() -> int:
    """Count the cores that this process may use: one if it is itself a parallel worker."""
    if multiprocessing.parent_process() is not None:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keep one pool per process, since a fork inherits the object but not its threads."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix=f"pymc_pmmh-{process}")


def run_together(work: Callable[[], None], threads: int) -> None:
    """Call a function on several threads at once, this one among them, and wait for all."""
    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for other in others:
            other.result()


def run_each(tasks: Sequence[Callable[[], None]], threads: int) -> None:
    """Do independent NumPy tasks, in any order and under the caller's error settings."""
    queue, settings = iter(tasks), np.geterr()

    def work() -> None:
        with np.errstate(**settings):
            for task in queue:
                task()

    run_together(work, min(threads, len(tasks)))
