"""The dense work of the factorisation: assembling fronts and eliminating their pivots.

A panel of a front is assembled, updated by the panels to its left, and then factorised, so threads
can share the panels of a large front. The rows of A are read as columns, so L is the factor of
conj(A).

Each front carries `PROBES` more rows, which show the rounding error of a pivot; see `pivots`.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import increment
from stepsizes.operators._engines.cpu.jit import inlined, kernel, subroutine
from stepsizes.operators._preconditioners.cholesky.dense import (
    ADJOINT,
    copy_multiple,
    subtract_multiple,
    subtract_product,
)
from stepsizes.operators._preconditioners.cholesky.graph import Pattern
from stepsizes.operators._preconditioners.cholesky.pivots import NEGATIVE, NULL, PROBES
from stepsizes.operators._preconditioners.cholesky.schedule import Schedule, await_tasks, locate
from stepsizes.operators._preconditioners.cholesky.storage import PANEL, panel_start, stored_before


class Structure(NamedTuple):
    """The pattern of the factor, and the map from A's entries into the fronts."""

    supernodes: Array
    rows: Array  # of the borders
    relative: Array  # the place of each of those rows in the parent's front
    starts: Array  # of each column's entries in the next two
    sources: Array  # places in the CSR arrays
    targets: Array  # places in the column's panel


class Numbers(NamedTuple):
    """What a factorisation reads and writes."""

    entries: Array  # of A
    diagonal: Array  # in the factor's order, and positive
    signs: Array
    epsilon: float
    work: Array
    factor: Array
    pivots: Array  # 0 for a null pivot, and NaN for one that shows A to be indefinite


class _Panel(NamedTuple):
    """Some consecutive columns of a front."""

    start: int  # in the workspace
    left: int  # the first column
    height: int  # with the probes
    width: int
    own: int  # how many of the columns are pivots


def map_entries(
    pattern: Pattern, order: Array, places: Array, supernodes: Array, rows: Array
) -> list[Array]:
    """The `starts`, `sources` and `targets` of a structure."""
    starts = np.zeros(order.size + 1, np.uint32)
    sources, targets = np.empty((2, pattern.columns.size + 1), np.uint32)
    structure = Structure(supernodes, rows, rows, starts, sources, targets)
    _map_entries(pattern, order, places, structure, np.zeros_like(order))
    return [starts, sources[: starts[-1]].copy(), targets[: starts[-1]].copy()]


@kernel
def _map_entries(
    pattern: Pattern, order: Array, places: Array, structure: Structure, local: Array
) -> None:
    supernodes, rows, _, starts, sources, targets = structure
    used = uint64(0)
    for s in range(supernodes.size):
        node = supernodes[s]
        first, pivots, size = int64(node.first), int64(node.pivots), int64(node.size)
        for i in range(size):
            local[first + i if i < pivots else rows[node.border + i - pivots]] = i
        for j in range(pivots):
            left = j - j % PANEL
            column = (j - left) * (size - left + PROBES) - left
            row = order[first + j]
            for k in range(pattern.starts[row], pattern.starts[row + 1]):
                i = places[pattern.columns[k]]
                sources[used], targets[used] = k, column + local[i]
                used += uint64(i >= first + j)
            starts[first + j + 1] = used


@kernel
def factorise(
    structure: Structure, schedule: Schedule, numbers: Numbers, is_done: Array, worker: int
) -> int:
    """Claim and do the next task, if there is one, and return its number.

    `is_done` has a flag for each task, and then the count of those claimed. The tasks for the
    panels of one front are consecutive.
    """
    tasks = schedule.tasks
    task: int = increment(is_done, is_done.size - 1)
    if task >= len(tasks):
        return task
    begin, end, wait, only = tasks[task, 0], tasks[task, 1], tasks[task, 2], tasks[task, 3]
    await_tasks(is_done, 0, wait)
    work = numbers.work
    for s in range(begin, end):
        node, front = structure.supernodes[s], locate(schedule, s, worker)
        pivots, size = int64(node.pivots), int64(node.size)
        for left in range(max(only, 0), size if only < 0 else only + 1, PANEL):
            width, height = min(PANEL, size - left), size - left + PROBES
            own = min(max(pivots - left, 0), width)
            panel = _Panel(front + panel_start(size, left), left, height, width, own)
            _assemble(structure, numbers, node.first + left, panel)
            child = s - 1
            while child > s - node.subtree:
                other = structure.supernodes[child]
                _extend_add(work, panel, other, locate(schedule, child, worker), structure.relative)
                child -= other.subtree
            for earlier in range(0, min(left, pivots), PANEL):
                if only >= 0:
                    other_task = task - (left - earlier) // PANEL
                    await_tasks(is_done, other_task, other_task + 1)
                L = front + panel_start(size, earlier) + left - earlier, size - earlier + PROBES
                shape = height, width, min(PANEL, pivots - earlier)
                subtract_product(ADJOINT, shape, work, (panel.start, height), L, work, L, True)
            _eliminate(numbers, structure.rows, node, panel)
    increment(is_done, task)
    return task


@inlined
def _assemble(structure: Structure, numbers: Numbers, first: int, panel: _Panel) -> None:
    """Start a panel with the entries of A and the probes of its pivot columns."""
    work, signs, (start, _, height, width, own) = numbers.work, numbers.signs, panel
    for i in range(uint64(start), uint64(start + height * width)):
        work[i] = 0
    if own:
        for k in range(structure.starts[first], structure.starts[first + own]):
            work[uint64(start) + structure.targets[k]] += numbers.entries[structure.sources[k]]
    for j in range(own):
        scale = signs[first + j].real * sqrt(numbers.diagonal[first + j])
        copy_multiple(work, start + (j + 1) * height - PROBES, signs, first + j + 1, PROBES, scale)


@inlined
def _extend_add(work: Array, panel: _Panel, child: Array, front: int, relative: Array) -> None:
    """Add the columns of a child's Schur complement that fall in a panel."""
    start, left, height, width, _ = panel
    size, rows = int64(child.size), child.border - child.pivots
    for j in range(int64(child.pivots), size):
        column = relative[rows + j] - left
        if 0 <= column < width:
            own_left = j - j % PANEL
            own_start = front + panel_start(size, own_left)
            source = own_start + (j - own_left) * (size - own_left + PROBES) - own_left
            target = start + column * height - left
            for i in range(j, size):
                work[uint64(target + relative[uint64(rows + i)])] += work[uint64(source + i)]
            subtract_multiple(work, target + left + height - PROBES, source + size, PROBES, -1.0)


@inlined
def _eliminate(numbers: Numbers, rows: Array, node: Array, panel: _Panel) -> None:
    """Eliminate a panel's pivots, update its other columns, and store the factor's."""
    work, factor, (start, left, height, width, own) = numbers.work, numbers.factor, panel
    triangle, below = node.values + stored_before(int64(node.size), left), height - PROBES - own
    rectangle = triangle + stored_before(own, own)
    for j in range(own):
        corner, done = start + j * (height + 1), j + 1
        scale = 1 / sqrt(_pivot(numbers, rows, node, left + j, corner, height - j))
        copy_multiple(work, corner, work, corner, height - j, scale)
        work[corner] = scale
        copy_multiple(factor, triangle + stored_before(own, j), work, corner, own - j, 1.0)
        copy_multiple(factor, rectangle + j * below, work, corner + own - j, below, 1.0)
        # Recursive Cholesky (Gustavson 1997) as a loop: a finished half updates the other half.
        depth = done & -done if done < own else own
        columns = min(depth, own - done) if done < own else width - own
        source = start + (done - depth) * height + done, height
        shape, target = (height - done, columns, depth), (corner + height + 1, height)
        subtract_product(ADJOINT, shape, work, target, source, work, source, True)


@inlined
def _pivot(numbers: Numbers, rows: Array, node: Array, j: int, corner: int, length: int) -> float:
    """Record the pivot of the front's column j, and return it, or a positive one in its place.

    That adds to one diagonal entry of A, and leaves a consistent system's solution a solution.
    """
    work, column = numbers.work, node.first + j
    pivot, diagonal, energy = float(work[corner].real), numbers.diagonal[column], 0.0
    for i in range(PROBES):
        energy += _square(work[uint64(corner + length - PROBES + i)]) / PROBES
    error = numbers.epsilon * max(energy, diagonal)
    if pivot > NULL * error:
        numbers.pivots[column] = pivot
        return pivot
    # In a semidefinite matrix, the column of a null pivot is null too.
    is_null = pivot >= -NEGATIVE * error
    for i in range(j + 1, int64(node.size)):
        row = node.first + i if i < node.pivots else rows[node.border + i - node.pivots]
        is_null &= _square(work[corner + i - j]) <= NEGATIVE * error * numbers.diagonal[row]
    numbers.pivots[column] = 0.0 if is_null else np.nan
    return max(diagonal, error / sqrt(numbers.epsilon))


@subroutine
def _square(x: complex) -> float:
    return np.float64(x.real) * x.real + np.float64(x.imag) * x.imag
