"""The tasks of a pass over the tree of supernodes, and the memory of their fronts.

A task is a run of supernodes: small subtrees, or a part of the top of the tree. Threads claim the
tasks in one order, and a task starts once a given number of the first tasks are done. Its thread
waits only for tasks that others have begun, so any number of threads will finish. A front takes
its children's contributions in a fixed order, so the bits do not depend on the schedule.
"""

from bisect import insort
from typing import NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import give_way, read
from stepsizes.operators._engines.cpu.jit import kernel, subroutine
from stepsizes.operators._preconditioners.cholesky.supernodes import subtree_sums


class Schedule(NamedTuple):
    """Fronts that outlive their task share memory. The others lie on their thread's stack."""

    tasks: Array  # rows of (first supernode, end, how many tasks must be done first)
    places: Array  # of the fronts, for thread 0
    shared: int
    stack: int

    @classmethod
    def of(
        cls, supernodes: Array, parents: Array, work: Array, sizes: Array, grain: float
    ) -> "Schedule":
        """Make tasks of about `grain` work, given each front's work and size in memory."""
        cuts = _partition(parents, work, grain)
        count = cuts.size - 1
        task_of = np.repeat(np.arange(count + 1), np.append(np.diff(cuts), 1))
        is_shared = task_of[parents] != task_of[:-1]
        is_shared &= (parents < parents.size) | (work > grain)
        places = np.empty(parents.size, np.int64)
        stack = _stack_fronts(
            supernodes, parents, sizes, is_shared, np.zeros(parents.size + 1, np.uint8), places
        )

        shared = np.flatnonzero(is_shared)
        producers, ends = task_of[shared], np.append(0, np.cumsum(sizes[shared]))
        bounds = ends[np.searchsorted(producers, np.arange(count + 1))]
        links = np.divmod(np.unique(producers * (count + 1) + task_of[parents[shared]]), count + 1)
        order, waits, starts, peak = _arrange(
            np.transpose(links).tolist(), np.diff(bounds).tolist()
        )
        places += peak
        places[shared] = ends[:-1] + (np.array(starts) - bounds[:-1])[producers]
        return cls(np.column_stack([cuts[order], cuts[1:][order], waits]), places, peak, stack)

    def workspace(self, workers: int) -> int:
        """The number of entries that this many threads need."""
        return self.shared + workers * self.stack


def _partition(parents: Array, work: Array, grain: float) -> Array:
    """Cut the postorder into tasks, never through a subtree whose work is within `grain`."""
    sums = subtree_sums(parents, work)
    ends = 1 + np.flatnonzero(np.append(sums, np.inf)[parents] > grain)
    done = np.cumsum(work)[ends - 1]
    is_large = np.diff(done, prepend=0) > grain / 4
    is_cut = is_large[:-1] | is_large[1:] | (np.diff(done // grain) > 0)
    return np.concatenate([[0], ends[:-1][is_cut], ends[-1:]])


def _arrange(
    links: list[list[int]], sizes: list[int]
) -> tuple[list[int], list[int], list[int], int]:
    """Sort the tasks topologically (Kahn 1962), and allocate their shared fronts by first fit.

    `links` are (producer, consumer). Return the order, the number of tasks that each in it waits
    for, each task's place in memory, and the size of that memory.
    """
    count = len(sizes)
    inputs: list[list[int]] = [[] for _ in range(count + 1)]
    outputs: list[list[int]] = [[] for _ in range(count)]
    for producer, consumer in links:
        inputs[consumer].append(producer)
        outputs[producer].append(consumer)
    unfinished, readers = list(map(len, inputs)), list(map(len, outputs))
    order: list[int] = []
    waits: list[int] = []
    live: list[tuple[int, int]] = []
    starts, peak = [0] * count, 0

    def append(task: int, wait: int) -> None:
        nonlocal peak
        for start, other in live:
            if start - starts[task] >= sizes[task]:
                break
            starts[task] = max(starts[task], start + sizes[other])
        insort(live, (starts[task], task))
        peak = max(peak, starts[task] + sizes[task])
        order.append(task)
        waits.append(wait)

    for task in range(count):
        if not inputs[task]:
            append(task, 0)
    for finished, task in enumerate(order, 1):  # the list grows meanwhile
        for producer in inputs[task]:
            readers[producer] -= 1
            if not readers[producer]:
                live.remove((starts[producer], producer))
        for consumer in outputs[task]:
            unfinished[consumer] -= 1
            if not unfinished[consumer] and consumer < count:
                append(consumer, finished)
    return order, waits, starts, peak


@kernel
def _stack_fronts(
    supernodes: Array, parents: Array, sizes: Array, is_shared: Array, is_odd: Array, places: Array
) -> int:
    """Place the fronts that are not shared, and return the size of the stack.

    Odd and even levels of the tree stack from opposite ends, so a parent never covers its children.
    """
    n = parents.size
    for s in range(n - 1, -1, -1):
        is_odd[s] = 1 - is_odd[parents[s]]
    even = odd = peak = 0
    for s in range(n):
        size = 0 if is_shared[s] else sizes[s]
        places[s] = odd + size if is_odd[s] else even
        peak = max(peak, even + odd + size)
        pushed, popped, child = size if parents[s] < n else 0, 0, s - 1
        while child > s - supernodes[s].subtree:
            popped += 0 if is_shared[child] else sizes[child]
            child -= supernodes[child].subtree
        even, odd = (even - popped, odd + pushed) if is_odd[s] else (even + pushed, odd - popped)
    for s in range(n):
        if is_odd[s]:
            places[s] = peak - places[s]
    return peak


@subroutine
def locate(schedule: Schedule, s: int, worker: int) -> int:
    """Where a front lies in the workspace."""
    place: int = schedule.places[s]
    return place + (worker * schedule.stack if place >= schedule.shared else 0)


@subroutine
def await_tasks(is_done: Array, begin: int, end: int) -> None:
    """Wait until these tasks are done."""
    for task in range(begin, end):
        while not read(is_done, task):
            give_way()
