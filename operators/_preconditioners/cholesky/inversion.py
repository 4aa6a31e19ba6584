"""The inverse on the pattern of the factor, front by front from the root (Takahashi et al. 1973).

Z L is upper triangular, so each column of Z follows from those to its right. A front holds its
square of Z by columns, and hands each child the part that is that child's border.
"""

from numba import int64, uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import increment
from stepsizes.operators._engines.cpu.jit import inlined, kernel
from stepsizes.operators._preconditioners.cholesky.dense import (
    PLAIN,
    subtract_multiple,
    subtract_product,
)
from stepsizes.operators._preconditioners.cholesky.fronts import Structure
from stepsizes.operators._preconditioners.cholesky.pivots import PROBES
from stepsizes.operators._preconditioners.cholesky.schedule import Schedule, await_tasks, locate
from stepsizes.operators._preconditioners.cholesky.storage import PANEL, stored_before


@kernel
def invert(
    structure: Structure,
    schedule: Schedule,
    factor: Array,
    entries: Array,
    work: Array,
    signals: Array,
    worker: int,
) -> None:
    """Take the tasks that run down, and write one triangle of `entries`, in the order of A's."""
    supernodes, _, relative, starts, sources, targets = structure
    while True:
        task = increment(signals, signals.size - 1)
        if task >= len(schedule.tasks):
            return
        begin, end, wait = schedule.tasks[task, 0], schedule.tasks[task, 1], schedule.tasks[task, 2]
        await_tasks(signals, 0, wait)
        for s in range(begin, end, -1):
            node, front = supernodes[s], locate(schedule, s, worker)
            first, pivots, size = int64(node.first), int64(node.pivots), int64(node.size)
            for left in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
                own, at = min(PANEL, pivots - left), node.values + stored_before(size, left)
                corner, height = front + left * (size + 1), size - left
                _invert_panel(work, corner, size, factor, at, own, height)
                for j in range(own):
                    column = corner + j * (size - height - PROBES)
                    for k in range(starts[first + left + j], starts[first + left + j + 1]):
                        entries[sources[k]] = work[column + targets[k]]
            child = s - 1
            while child > s - node.subtree:
                other = supernodes[child]
                rows, length = other.border - other.pivots, int64(other.size)
                for j in range(int64(other.pivots), length):
                    target = locate(schedule, child, worker) + j * length
                    source = front + relative[rows + j] * size
                    for i in range(int64(other.pivots), length):
                        work[uint64(target + i)] = work[uint64(source + relative[uint64(rows + i)])]
                child -= other.subtree
        increment(signals, task)


@inlined
def _invert_panel(
    work: Array, corner: int, size: int, factor: Array, at: int, own: int, height: int
) -> None:
    """Add `own` rows and columns to the square of Z that lies beyond them."""
    rectangle, below = at + stored_before(own, own), height - own
    for j in range(own):
        for i in range(height):
            work[uint64(corner + j * size + i)] = 0
    C, Z = (corner + own, size), (corner + own * (size + 1), size)
    subtract_product(PLAIN, (below, own, below), work, C, Z, factor, (rectangle, below), False)
    for j in range(own - 1, -1, -1):
        top, triangle = corner + j * (size + 1), at + stored_before(own, j) - j
        reciprocal, diagonal = factor[triangle + j].real, factor[triangle + j].real
        for k in range(j + 1, height):
            entry = factor[triangle + k if k < own else rectangle + j * below + k - own]
            rows = (height if k < own else own) - j - 1
            subtract_multiple(work, top + 1, top + 1 + (k - j) * size, rows, entry)
        for k in range(j + 1, height):
            entry = factor[triangle + k if k < own else rectangle + j * below + k - own]
            work[top + k - j] = value = work[top + k - j] * reciprocal
            work[top + (k - j) * size] = value.conjugate()
            diagonal -= (value.conjugate() * entry).real
        work[top] = diagonal * reciprocal
