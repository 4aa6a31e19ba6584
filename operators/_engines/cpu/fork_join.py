"""Fork-join parallelism within the kernels, for jobs too short to wake a thread for.

Waking a thread takes some 100 microseconds, so after a job the helpers spin for a while, and take
their part of the next one within a microsecond. The calling thread leads: it offers each helper a
range, and takes back those that nobody has begun. So it never waits for a thread that may not come.
If it still waits too long, because helpers lose their cores, it goes on alone.
"""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from time import perf_counter_ns
from types import FunctionType
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, Vectors, start, worth_waking
from stepsizes.operators._arrays.contention import THREAD_LIMIT, TOLERATED_DELAY, added_delay
from stepsizes.operators._engines.cpu.atomics import give_way, now, read, swap
from stepsizes.operators._engines.cpu.jit import entry, inlined, kernel, subroutine
from stepsizes.operators._engines.cpu.jobs import Job, address_of, job_of, run_job

# Each thread has a row of signals, a cache line long. A helper's says whether it spins, what has
# become of its part, and what that part is. The leader's holds its delay, any failure, and the
# address of `_share`.
_LINE = 8
_IS_PRESENT, _STATE, _FUNCTION, _ARGUMENTS, _FIRST, _LAST = range(6)
_DELAY, _HAS_FAILED, _SHARE = range(3)
_IDLE, _OFFERED, _TAKEN = range(3)
# A part must outweigh the Python of `lead`, and the moving of its vectors to another core. Time
# loops and multigrid cycles on 10,000 to 65,000 unknowns gain no more from smaller ones.
_BYTES_PER_PART = 250_000
# To give way takes longer than most waits, so a thread first spins this often.
_SPINS = 4000
# A helper spins for so many nanoseconds, which bridges the Python between two short solves.
_SPIN_TIME = 1_000_000
# The leader waits this long for a helper that is present, whose cache holds the part.
_TIME_TO_TAKE = 20_000

_added_delay = inlined(added_delay)


def threaded(body: Callable[..., None]) -> Callable[..., None]:
    """Compile ``body(*arguments, first, last)`` as a kernel for `lead`.

    Its own arguments are a count, whose range the threads divide, and the tuple of `arguments`.
    """
    # Numba can cache a function that refers to a global, but not one with a closure.
    own = FunctionType(_divide.__code__, _divide.__globals__ | {"_body": subroutine(body)})
    own.__qualname__ = f"{body.__module__.rpartition('.')[2]}.{body.__name__}"
    return kernel(own)


_body: Any = None


def _divide(signals: Array, count: int, arguments: tuple[Any, ...]) -> None:
    fork_join(signals, count, job_of(_body, arguments))


NO_HELPERS = np.zeros(_LINE, np.int64)


def threads_for(vectors: Vectors, traffic: int) -> int:
    """As many of their workers as pay for themselves on a job that moves so many bytes."""
    parts = traffic // _BYTES_PER_PART
    return 1 if parts < 2 else min(vectors.workers, parts)


def lead(work: Callable[..., Any], workers: int, traffic: int, *arguments: Any) -> Any:
    """Return ``work(signals, *arguments)``, for a kernel that passes `signals` to `fork_join`.

    It gets as many of the `workers` as pay for themselves on moving `traffic` bytes.
    """
    threads = min(workers, traffic // _BYTES_PER_PART)
    if threads < 2 or (threads := THREAD_LIMIT.allowed(threads)) == 1:
        return work(NO_HELPERS, *arguments)
    return _own.helpers.lead(work, threads, traffic, arguments)


# The signals of so many threads, the leader's row, and which helpers are present. Python reads a
# memoryview several times as fast as an array.
_Views = tuple[Array, memoryview, memoryview]


class _Helpers:
    """Those of one leading thread."""

    def __init__(self) -> None:
        self._signals, self._ended = np.zeros(0, np.int64), 0
        self._futures: dict[int, Future[None]] = {}
        self._views: dict[int, _Views] = {}

    def lead(self, work: Callable[..., Any], threads: int, traffic: int, arguments: Any) -> Any:
        signals, own, are_present = self._views.get(threads) or self._views_for(threads)
        if not all(are_present):
            # Short jobs repay the waking only if they follow each other closely.
            are_frequent = perf_counter_ns() < self._ended + _SPIN_TIME
            self._wake(threads if are_frequent else worth_waking(threads, traffic))
        outcome = work(signals, *arguments)
        self._ended = perf_counter_ns()
        if own[_DELAY] > TOLERATED_DELAY:
            own[_DELAY] = 0
            THREAD_LIMIT.halve(threads)
        return outcome

    def _views_for(self, threads: int) -> _Views:
        if self._signals.size < threads * _LINE:  # the old helpers leave when no work comes
            self._signals, self._futures, self._views = np.zeros(threads * _LINE, np.int64), {}, {}
        signals = self._signals[: threads * _LINE]
        rows = signals.data
        views = self._views[threads] = signals, rows[:_LINE], rows[_LINE + _IS_PRESENT :: _LINE]
        return views

    def _wake(self, threads: int) -> None:
        for own in range(1, threads):
            if own not in self._futures or self._futures[own].done():
                arguments = self._signals, own * _LINE
                self._futures[own] = start(partial(entry(_help, *arguments), *arguments))


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.helpers = _Helpers()


_own = _PerThread()
if hasattr(os, "register_at_fork"):  # a child has none of the helpers
    os.register_at_fork(after_in_child=lambda: setattr(_own, "helpers", _Helpers()))


@subroutine
def fork_join(signals: Array, count: int, job: Job) -> None:
    """Run a job on ``range(count)``, divided among as many threads as `signals` has rows."""
    # The first helper leaves the address. A direct call would compile `_share` into every kernel.
    if read(signals, _SHARE) and signals[_DELAY] <= TOLERATED_DELAY:
        job = signals[_SHARE], address_of((signals, job))
    if run_job(job, 0, count):
        raise IndexError("A kernel has failed a bounds check.")


@subroutine
def _share(signals: Array, job: Job, _: int, count: int) -> None:
    threads, began, waited = signals.size // _LINE, now(), 0
    for part in range(1, threads):
        row = part * _LINE
        signals[row + _FUNCTION], signals[row + _ARGUMENTS] = job
        signals[row + _FIRST] = count * part // threads
        signals[row + _LAST] = count * (part + 1) // threads
        swap(signals, row + _STATE, _IDLE, _OFFERED)
    has_failed = run_job(job, 0, count // threads)
    for row in range(_LINE, threads * _LINE, _LINE):
        if read(signals, row + _IS_PRESENT):
            waited += _wait_while(signals, row + _STATE, _OFFERED, _TIME_TO_TAKE)
        _take_part(signals, row)
    for row in range(_LINE, threads * _LINE, _LINE):
        waited += _wait_while(signals, row + _STATE, _TAKEN, sys.maxsize)
    signals[_DELAY] = _added_delay(signals[_DELAY], waited, now() - began)
    # The arguments lie on the leader's stack, so it may raise only now.
    if swap(signals, _HAS_FAILED, 1, 0) or has_failed:
        raise IndexError


@subroutine
def _take_part(signals: Array, row: int) -> None:
    """Do the part in this row, unless another thread has taken it."""
    if swap(signals, row + _STATE, _OFFERED, _TAKEN):
        job = signals[row + _FUNCTION], signals[row + _ARGUMENTS]
        if run_job(job, signals[row + _FIRST], signals[row + _LAST]):
            signals[_HAS_FAILED] = 1
        swap(signals, row + _STATE, _TAKEN, _IDLE)


@kernel
def _help(signals: Array, row: int) -> None:
    signals[_SHARE], _ = job_of(_share, (signals, (row, row)))  # only the types count
    _take_parts(signals, row)


@subroutine
def _take_parts(signals: Array, row: int) -> None:
    """Take those that are offered in this row, until none comes soon."""
    swap(signals, row + _IS_PRESENT, 0, 1)
    while _wait_while(signals, row + _STATE, _IDLE, _SPIN_TIME) < _SPIN_TIME:
        _take_part(signals, row)
        _wait_while(signals, row + _STATE, _TAKEN, sys.maxsize)  # by the leader
    swap(signals, row + _IS_PRESENT, 1, 0)


@subroutine
def _wait_while(signals: Array, place: int, value: int, patience: int) -> int:
    """Wait for a signal to change, or for `patience` nanoseconds. Return those spent giving way."""
    since = waited = 0
    while waited < patience:
        for _ in range(_SPINS):
            if read(signals, place) != value:
                return waited
        since = since or now()
        give_way()
        waited = now() - since
    return waited
