"""Dense operations on parts of flat arrays. A matrix is stored by columns."""

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu import simd
from stepsizes.operators._engines.cpu.jit import subroutine
from stepsizes.operators._engines.cpu.lanes import conjugate, prefetch, splat
from stepsizes.operators._engines.cpu.simd import WIDTH, broadcast, load, store

Matrix = tuple[int, int]
"""The place of the first entry, and the leading dimension."""

PLAIN, ADJOINT = ord("N"), ord("C")
# From this many columns and this depth on, packing the left factor pays.
_PACKED_FROM = 12
# So many of its rows and columns are packed at a time, which stay in the second cache.
_TILE_ROWS, _ROWS, _DEPTH = simd.TILE_VECTORS * WIDTH, 96, 128
_PACKED = _ROWS * _DEPTH


@subroutine
def subtract_multiple(
    work: Array, target: int, source: int, count: int, multiplier: complex
) -> None:
    """Subtract a multiple of the `count` entries at `source` from those at `target`."""
    factor = splat(multiplier, work, WIDTH)
    for i in range(0, count, WIDTH):
        old, other = load(work, target + i, count - i), load(work, source + i, count - i)
        store(work, target + i, count - i, old - other * factor)


@subroutine
def copy_multiple(
    target: Array, to: int, source: Array, start: int, count: int, multiplier: float
) -> None:
    """Write a multiple of `count` entries of `source` to `target`."""
    factor = splat(multiplier, target, WIDTH)
    for i in range(0, count, WIDTH):
        store(target, to + i, count - i, factor * load(source, start + i, count - i))


@subroutine
def subtract_product(
    form: int,
    shape: tuple[int, int, int],
    work: Array,
    C: Matrix,
    A: Matrix,
    source: Array,
    B: Matrix,
    is_lower: bool,
) -> None:
    """C -= A op(B), where `shape` is C's rows and columns and A's columns.

    C and A lie in `work`, and B in `source`. If C `is_lower`, its upper triangle does not matter.
    """
    rows, columns, depth = shape
    (c, c_step), (a, a_step), (b, b_step) = C, A, B
    across, down = (1, b_step) if form == ADJOINT else (b_step, 1)
    if min(columns, depth) >= _PACKED_FROM:
        _by_tiles(form == ADJOINT, shape, work, C, A, source, (b, across, down), is_lower)
        return
    for j0 in range(0, columns, 4):
        # Four columns stay in registers. At the edge, the last one is repeated.
        j1, j2, j3 = min(j0 + 1, columns - 1), min(j0 + 2, columns - 1), min(j0 + 3, columns - 1)
        for i in range(j0 if is_lower else 0, rows, WIDTH):
            count = rows - i
            at0, at1 = c + i + j0 * c_step, c + i + j1 * c_step
            at2, at3 = c + i + j2 * c_step, c + i + j3 * c_step
            c0, c1 = load(work, at0, count), load(work, at1, count)
            c2, c3 = load(work, at2, count), load(work, at3, count)
            for k in range(depth):
                x, row = load(work, a + i + k * a_step, count), b + k * down
                b0, b1 = broadcast(source, row + j0 * across), broadcast(source, row + j1 * across)
                b2, b3 = broadcast(source, row + j2 * across), broadcast(source, row + j3 * across)
                if form == ADJOINT:
                    b0, b1, b2, b3 = conjugate(b0), conjugate(b1), conjugate(b2), conjugate(b3)
                c0, c1 = c0 - x * b0, c1 - x * b1
                c2, c3 = c2 - x * b2, c3 - x * b3
            store(work, at0, count, c0)
            store(work, at1, count, c1)
            store(work, at2, count, c2)
            store(work, at3, count, c3)


@subroutine
def _by_tiles(
    conj: bool,
    shape: tuple[int, int, int],
    work: Array,
    C: Matrix,
    A: Matrix,
    source: Array,
    B: tuple[int, int, int],
    is_lower: bool,
) -> None:
    """The same from packed strips of A (Goto and van de Geijn 2008).

    The BLAS's threads would compete with ours, and its bits would depend on their number.
    """
    rows, columns, depth = shape
    (c, c_step), (a, a_step), (b, across, down) = C, A, B
    packed = simd.on_stack(work, _PACKED)
    for front in range(0, depth, _DEPTH):
        deep = min(depth - front, _DEPTH)
        for top in range(0, rows, _ROWS):
            high = min(rows - top, _ROWS)
            for k in range(deep):
                for i in range(0, -(-high // _TILE_ROWS) * _TILE_ROWS, WIDTH):
                    x = load(work, a + top + i + (front + k) * a_step, high - i)
                    store(packed, i * deep + k * _TILE_ROWS - i % _TILE_ROWS * (deep - 1), WIDTH, x)
            for j in range(0, columns, simd.TILE_COLUMNS):
                right, last = (b + j * across + front * down, across, down), columns - j - 1
                first = max(j - top, 0) // _TILE_ROWS * _TILE_ROWS if is_lower else 0
                for i in range(first, high, _TILE_ROWS):
                    corner = c + top + i + j * c_step
                    for t in range(simd.TILE_COLUMNS):
                        prefetch(work, corner + t * c_step + WIDTH - 1, _TILE_ROWS)
                    tile = simd.minus_tile(packed[i * deep :], source, right, deep, last, conj)
                    for t in range(len(tile)):
                        column, row = t // simd.TILE_VECTORS, t % simd.TILE_VECTORS * WIDTH
                        at = corner + row + column * c_step
                        count = (high - i - row) * (column <= last)
                        store(work, at, count, load(work, at, count) + tile[t])
