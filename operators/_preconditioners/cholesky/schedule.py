"""The tasks of a pass over the tree of supernodes, and the memory of their fronts.

A task is a run of supernodes: small subtrees, or a part of the top of the tree. Threads claim the
tasks in one order, and a task starts once a given number of the first tasks are done. Its thread
waits only for tasks that others have begun, so any number of threads will finish. A front takes
its children's contributions in a fixed order, so the bits do not depend on the schedule.
"""

from bisect import insort
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import give_way, read
from stepsizes.operators._engines.cpu.jit import kernel, subroutine
from stepsizes.operators._preconditioners.cholesky.supernodes import subtree_sums


class Needs(NamedTuple):
    """Of each front or task. Results fill the memory from its start, fronts from its end."""

    work: Any
    memory: Any
    spent: Any
    """The first part of that memory, which is free as soon as the work is done."""
    results: Any
    """The entries of all results up to its own."""


class Schedule(NamedTuple):
    """Fronts that outlive their task share memory. The others lie on their thread's stack."""

    tasks: Array  # rows of (first supernode, end, how many tasks must be done first)
    places: Array  # of the fronts, for thread 0
    shared: int
    stack: int

    @classmethod
    def of(
        cls, supernodes: Array, parents: Array, needs: Needs, grain: float, ahead: float
    ) -> "Schedule":
        """Make tasks of about `grain` work.

        They keep to the postorder, which takes the least memory, but for this much work `ahead`.
        """
        work, sizes = needs[:2]
        cuts = _partition(parents, work, grain)
        count = cuts.size - 1
        task_of = np.repeat(np.arange(count + 1), np.append(np.diff(cuts), 1))
        is_shared = task_of[parents] != task_of[:-1]
        is_shared &= (parents < parents.size) | (work > grain)
        places = np.empty(parents.size, np.int64)
        is_odd = np.zeros(parents.size + 1, np.uint8)
        stack = _stack_fronts(supernodes, parents, sizes, is_shared, is_odd, places)

        shared = np.flatnonzero(is_shared)
        producers, ends = task_of[shared], np.append(0, np.cumsum(sizes[shared]))
        bounds = ends[firsts := np.searchsorted(producers, np.arange(count + 1))]
        links = np.divmod(np.unique(producers * (count + 1) + task_of[parents[shared]]), count + 1)
        spent = np.append(needs.spent[shared], 0)[firsts[:-1]] * (np.diff(firsts) > 0)
        each = np.add.reduceat(work, cuts[:-1]), np.diff(bounds), spent, needs.results[cuts[1:] - 1]
        of_tasks = Needs._make(own.tolist() for own in each)
        order, waits, starts, peak = _arrange(np.transpose(links).tolist(), of_tasks, ahead)
        places += peak
        places[shared] = ends[:-1] + (peak - np.array(starts) - bounds[1:])[producers]
        return cls(np.column_stack([cuts[order], cuts[1:][order], waits]), places, peak, stack)

    def workspace(self, workers: int) -> int:
        """The number of entries that this many threads need, with the results."""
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
    links: list[list[int]], needs: Needs, ahead: float
) -> tuple[list[int], list[int], list[int], int]:
    """Sort the tasks topologically (Kahn 1962), and allocate their shared fronts by first fit.

    `links` are (producer, consumer). Return the order, the number of tasks that each in it waits
    for, each task's distance from the end of the memory, and the size of that memory.
    """
    work, sizes, spent, filled = needs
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
    starts, peak, under_way, results = [0] * count, 0, 0.0, 0

    def append(task: int, wait: int) -> None:
        nonlocal peak, under_way, results
        for start, other in live:
            if start - starts[task] >= sizes[task]:
                break
            starts[task] = max(starts[task], start + sizes[other])
        insort(live, (starts[task], task))
        results = max(results, filled[task])
        peak = max(peak, results + max(start + sizes[other] for start, other in live))
        order.append(task)
        waits.append(wait)
        under_way += work[task]

    ready = [task for task in range(count) if not inputs[task]]
    for finished in range(count):
        while ready and (under_way < ahead or len(order) == finished):
            append(heappop(ready), finished)
        under_way -= work[task := order[finished]]
        sizes[task] -= spent[task]
        for producer in inputs[task]:
            readers[producer] -= 1
            if not readers[producer]:
                live.remove((starts[producer], producer))
        for consumer in outputs[task]:
            unfinished[consumer] -= 1
            if not unfinished[consumer] and consumer < count:
                heappush(ready, consumer)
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
