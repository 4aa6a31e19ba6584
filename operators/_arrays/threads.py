"""One pool of sleeping threads for work that releases the GIL.

The calling thread always takes part, and does whatever no other thread has begun. So a busy pool,
a forked child or an interpreter that is shutting down makes a run slower, but never stops it.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from time import perf_counter_ns
from typing import Any, TypeVar

from stepsizes.operators._arrays.contention import THREAD_LIMIT
from stepsizes.operators._arrays.machine import available_cores

T = TypeVar("T")

# Waking a thread takes about as long as streaming this many bytes.
BYTES_PER_WAKE = 2_000_000


def worth_waking(workers: int, traffic: int) -> int:
    """How many of `workers` threads pay for themselves on a job that moves `traffic` bytes."""
    return max(1, min(workers, traffic // BYTES_PER_WAKE))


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
    count = len(tasks)
    if workers == 1 or (threads := THREAD_LIMIT.allowed(count)) == 1:
        return [task() for task in tasks]
    # The pool lets go of a job late. It gets only an index, and so keeps no vector alive.
    waiting, results = dict(enumerate(tasks)), {}

    def run(thread: int) -> None:
        for index in range(thread, count, threads):
            results[index] = waiting.pop(index)()

    began, waited = perf_counter_ns(), 0
    futures = {thread: start(partial(run, thread)) for thread in range(1, threads)}
    run(0)
    for thread, future in futures.items():
        if future.cancel():
            run(thread)
        else:
            idle_since = perf_counter_ns()
            future.result()
            waited += perf_counter_ns() - idle_since
    THREAD_LIMIT.record(threads, waited, perf_counter_ns() - began)
    return [results.pop(index) for index in range(count)]


def in_ranges(work: Callable[..., T], count: int, workers: int, *arguments: Any) -> list[T]:
    """Call ``work(*arguments, begin, end)`` on one part of ``range(count)`` for each worker."""
    if workers == 1:
        return [work(*arguments, 0, count)]
    cuts = [count * part // workers for part in range(workers + 1)]
    return together([partial(work, *arguments, *span) for span in pairwise(cuts)], workers)
