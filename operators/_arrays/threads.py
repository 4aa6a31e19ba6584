"""One pool of sleeping threads for work that releases the GIL.

The calling thread always takes part, and does whatever no other thread has begun. So a busy pool,
a forked child or an interpreter that is shutting down makes a run slower, but never stops it.
"""

import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# Waking a thread takes about as long as streaming this many bytes.
_BYTES_PER_WAKE = 2_000_000
THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
# Version 2 keeps the quota and its period in the first file, and version 1 in the other two.
_QUOTA_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")


def available_cores() -> int:
    """The number of cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota())


def default_workers() -> int:
    """Every available core, unless the environment asks for fewer threads, as joblib's does."""
    workers = available_cores()
    for name in THREAD_VARIABLES:
        if name in os.environ:
            # OpenMP allows a list, of which the first entry is for the outermost level.
            asked = os.environ[name].partition(",")[0].strip()
            workers = min(workers, int(asked)) if asked.isdecimal() and int(asked) else workers
    return workers


@cache
def _quota(root: Path = Path("/")) -> int:
    """The cores that Linux's control groups grant: the least of this group and those above it."""

    def words(path: Path) -> list[str]:
        try:
            return path.read_text().split()
        except (OSError, ValueError):
            return []

    least, mount = sys.maxsize, root / "sys/fs/cgroup"
    for line in ["0::/", "0:cpu:/", *words(root / "proc/self/cgroup")]:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        for folder in (mount / controllers / part for part in (group, *group.parents)):
            share = [word for file in _QUOTA_FILES for word in words(folder / file)]
            if len(share) == 2 and all(word.isdecimal() and int(word) for word in share):
                least = min(least, math.ceil(int(share[0]) / int(share[1])))
    return least


def worth_waking(workers: int, traffic: int) -> int:
    """How many of `workers` threads pay for themselves on a job that moves `traffic` bytes."""
    return max(1, min(workers, traffic // _BYTES_PER_WAKE))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(32, 2 * available_cores()), thread_name_prefix="stepsizes")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def start(task: Callable[[], T]) -> Future[T]:
    """Offer a task to the pool. It may never begin."""
    try:
        return _pool().submit(task)
    except RuntimeError:  # no new threads: the interpreter is exiting, or a limit was reached
        return Future()


def together(tasks: Sequence[Callable[[], T]], workers: int) -> list[T]:
    """Run the tasks, side by side if there are several workers, and return their results."""
    if workers == 1:
        return [task() for task in tasks]
    # The pool lets go of a job late. It gets only an index, and so keeps no vector alive.
    waiting = dict(enumerate(tasks))

    def run(index: int) -> T:
        return waiting.pop(index)()

    futures = {index: start(partial(run, index)) for index in range(1, len(tasks))}
    first = run(0)
    return [
        first,
        *(run(k) if future.cancel() else future.result() for k, future in futures.items()),
    ]


def in_ranges(work: Callable[..., T], count: int, workers: int, *arguments: Any) -> list[T]:
    """Call ``work(*arguments, begin, end)`` on one part of ``range(count)`` for each worker."""
    if workers == 1:
        return [work(*arguments, 0, count)]
    cuts = [count * part // workers for part in range(workers + 1)]
    return together([partial(work, *arguments, *span) for span in pairwise(cuts)], workers)
