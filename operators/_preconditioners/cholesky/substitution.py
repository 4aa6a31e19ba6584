"""Forward and back substitution, front by front.

A front holds a row of the right-hand sides for each of its own rows. Going forward it adds its
children's borders, and going back it fills them in. So it touches little memory but the factor.
"""

from numba import int64, uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import increment
from stepsizes.operators._engines.cpu.jit import kernel, subroutine
from stepsizes.operators._engines.cpu.lanes import conjugate, prefetch, splat, total
from stepsizes.operators._engines.cpu.simd import WIDTH, broadcast, load, store
from stepsizes.operators._preconditioners.cholesky.dense import (
    ADJOINT,
    PLAIN,
    copy_multiple,
    subtract_multiple,
    subtract_product,
)
from stepsizes.operators._preconditioners.cholesky.schedule import Schedule, await_tasks, locate
from stepsizes.operators._preconditioners.cholesky.storage import PANEL, stored_before

# How many entries of the factor to fetch ahead. The hardware's own prefetching fails going back.
_AHEAD = 1024
_GROUP = 4 * WIDTH


@kernel
def substitute(
    supernodes: Array,
    relative: Array,
    order: Array,
    schedule: Schedule,
    factor: Array,
    b: Array,
    x: Array,
    y: Array,
    work: Array,
    signals: Array,
    columns: int | None,
    worker: int,
) -> None:
    """Take tasks until none is left. `y` is room for the vectors in the factor's order.

    `b` and `x` are flat and stored by rows. For one column, `columns` is None, and Numba compiles
    only the loops for that. `signals` has a flag for each task, then the count of those claimed.
    """
    tasks, known, c = schedule.tasks, 0, 1 if columns is None else columns
    while True:
        task = increment(signals, signals.size - 1)
        if task >= len(tasks):
            return
        begin, end, wait = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        await_tasks(signals, known, wait)
        known, is_forward = wait, begin < end
        low, high = supernodes[min(begin, end + 1)], supernodes[max(begin, end - 1)]
        unknowns = range(int64(low.first), int64(high.first + high.pivots))
        # Scattered accesses overlap only in a loop of their own.
        if is_forward:
            for i in unknowns:
                _copy_row(y, i, b, int64(order[uint64(i)]), columns)
        for s in range(begin, end, 1 if is_forward else -1):
            node, front = supernodes[s], locate(schedule, s, worker)
            first, pivots, size = int64(node.first), int64(node.pivots), int64(node.size)
            # Going forward the border starts as zeros, and going back the parent has filled it.
            length = (size if is_forward else pivots) * c
            for i in range(0, length, WIDTH):
                store(work, front * c + i, length - i, load(y, first * c + i, pivots * c - i))
            if not is_forward:
                for left in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
                    own, at = min(PANEL, pivots - left), node.values + stored_before(size, left)
                    top, below = front + left, size - left - own
                    if columns is None:
                        _back(work, top, factor, at, own, below)
                    else:
                        _back_block(work, top, factor, at, own, below, c)
            child = s - 1
            while child > s - node.subtree:
                other = supernodes[child]
                border = locate(schedule, child, worker) + other.pivots
                for i in range(int64(other.size) - other.pivots):
                    row = front + relative[uint64(other.border + i)]
                    if is_forward:
                        _add_row(work, row, border + i, columns)
                    else:
                        _copy_row(work, border + i, work, row, columns)
                child -= other.subtree
            if is_forward:
                for left in range(0, pivots, PANEL):
                    own, at = min(PANEL, pivots - left), node.values + stored_before(size, left)
                    top, below = front + left, size - left - own
                    if columns is None:
                        _forward(work, top, factor, at, own, below)
                    else:
                        _forward_block(work, top, factor, at, own, below, c)
            copy_multiple(y, first * c, work, front * c, pivots * c, 1.0)
        increment(signals, task)
        if not is_forward:
            for i in unknowns:
                _copy_row(x, int64(order[uint64(i)]), y, i, columns)


@subroutine
def _copy_row(target: Array, to: int, source: Array, row: int, columns: int | None) -> None:
    if columns is None:
        target[uint64(to)] = source[uint64(row)]
    else:
        copy_multiple(target, to * columns, source, row * columns, columns, 1.0)


@subroutine
def _add_row(work: Array, to: int, row: int, columns: int | None) -> None:
    if columns is None:
        work[uint64(to)] += work[uint64(row)]
    else:
        subtract_multiple(work, to * columns, row * columns, columns, -1.0)


@subroutine
def _forward_block(
    work: Array, top: int, factor: Array, at: int, own: int, below: int, c: int
) -> None:
    """As `_forward`, for `c` columns. Their rows are the columns of a matrix."""
    for j in range(own):
        row, rest = (top + j) * c, own - j - 1
        copy_multiple(work, row, work, row, c, factor[at].real)
        C, A, B = (row + c, c), (row, c), (at + 1, rest)
        subtract_product(ADJOINT, (c, rest, 1), work, C, A, factor, B, False)
        at += own - j
    C, A, B = ((top + own) * c, c), (top * c, c), (at, below)
    subtract_product(ADJOINT, (c, below, own), work, C, A, factor, B, False)


@subroutine
def _back_block(
    work: Array, top: int, factor: Array, at: int, own: int, below: int, c: int
) -> None:
    """As `_back`, for `c` columns."""
    at += stored_before(own, own)
    C, A, B = (top * c, c), ((top + own) * c, c), (at, below)
    subtract_product(PLAIN, (c, own, below), work, C, A, factor, B, False)
    for j in range(own - 1, -1, -1):
        at -= own - j
        row, rest = (top + j) * c, own - j - 1
        C, A, B = (row, c), (row + c, c), (at + 1, rest)
        subtract_product(PLAIN, (c, 1, rest), work, C, A, factor, B, False)
        copy_multiple(work, row, work, row, c, factor[at].real)


@subroutine
def _forward(work: Array, top: int, factor: Array, at: int, own: int, below: int) -> None:
    """Substitute with the conjugate of the panel stored `at` this place, from row `top` down.

    The panel has `own` columns, and `below` rows under its triangle.
    """
    for j in range(own):
        work[uint64(top + j)] = value = work[uint64(top + j)] * factor[uint64(at)].real
        for i in range(1, own - j):
            work[uint64(top + j + i)] -= factor[uint64(at + i)].conjugate() * value
        at += own - j
    for j in range(0, own, 4):
        # Four columns at a time. Beyond the last one, nothing is loaded.
        n1, n2, n3 = below * (j + 1 < own), below * (j + 2 < own), below * (j + 3 < own)
        x0, x1 = broadcast(work, top + j), broadcast(work, top + min(j + 1, own - 1))
        x2 = broadcast(work, top + min(j + 2, own - 1))
        x3 = broadcast(work, top + min(j + 3, own - 1))
        for i in range(0, below, WIDTH):
            prefetch(factor, at + 4 * (below + i) + _AHEAD, _GROUP)
            y = load(work, top + own + i, below - i)
            y = y - conjugate(load(factor, at + i, below - i)) * x0
            y = y - conjugate(load(factor, at + below + i, n1 - i)) * x1
            y = y - conjugate(load(factor, at + 2 * below + i, n2 - i)) * x2
            y = y - conjugate(load(factor, at + 3 * below + i, n3 - i)) * x3
            store(work, top + own + i, below - i, y)
        at += 4 * below


@subroutine
def _back(work: Array, top: int, factor: Array, at: int, own: int, below: int) -> None:
    """Substitute with the transpose of that panel, up to row `top`."""
    at += stored_before(own, own)
    for j in range((own - 1) // 4 * 4, -1, -4):
        n1, n2, n3 = below * (j + 1 < own), below * (j + 2 < own), below * (j + 3 < own)
        s0 = s1 = s2 = s3 = splat(0, work, WIDTH)
        column = at + j * below
        for i in range(0, below, WIDTH):
            prefetch(factor, column - 4 * i - _AHEAD, _GROUP)
            y = load(work, top + own + i, below - i)
            s0 = s0 - load(factor, column + i, below - i) * y
            s1 = s1 - load(factor, column + below + i, n1 - i) * y
            s2 = s2 - load(factor, column + 2 * below + i, n2 - i) * y
            s3 = s3 - load(factor, column + 3 * below + i, n3 - i) * y
        work[uint64(top + j)] += total(s0)
        work[uint64(top + min(j + 1, own - 1))] += total(s1)
        work[uint64(top + min(j + 2, own - 1))] += total(s2)
        work[uint64(top + min(j + 3, own - 1))] += total(s3)
    for j in range(own - 1, -1, -1):
        at -= own - j
        value = work[uint64(top + j)]
        for i in range(own - j - 1, 0, -1):
            value -= factor[uint64(at + i)] * work[uint64(top + j + i)]
        work[uint64(top + j)] = value * factor[uint64(at)].real
