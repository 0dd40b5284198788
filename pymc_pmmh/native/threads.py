"""Run independent batches on several threads."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def spare_cores() -> int:
    """Count the cores that this process may use: one if it is itself a parallel worker."""
    if multiprocessing.parent_process() is not None:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Keep one pool per process, since a fork inherits the object but not its threads."""
    return ThreadPoolExecutor(size, thread_name_prefix=f"pymc_pmmh-{process}")


def run_all(batches: Sequence[Callable[[], None]], threads: int) -> None:
    """Run every batch once, in any order."""
    queue = iter(batches)

    def work() -> None:
        for batch in queue:
            batch()

    extra = min(threads, len(batches)) - 1
    others = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(extra)]
    try:
        work()
    finally:
        for other in others:
            other.result()
