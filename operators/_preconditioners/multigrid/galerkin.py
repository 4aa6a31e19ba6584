"""The coarse matrix R A P, row by row. Neither R A nor A P is ever stored."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._engines.cpu.jit import kernel, subroutine
from stepsizes.operators._engines.cpu.lanes import prefetch, splat
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._engines.cpu.simd import WIDTH, load, store
from stepsizes.operators._preconditioners.multigrid.assembly import (
    Accumulator,
    Fill,
    Output,
    by_rows,
    flush,
)

# One row in so many foretells the size of the product, but no fewer and no more rows than these.
# It costs as much as the whole block that it lies in, and a coarse row reads most of the matrix.
_SAMPLE_SPACING, _FEWEST_SAMPLED, _MOST_SAMPLED = 200, 8, 100
_AHEAD = 8
# Of three rows or more to an aggregate, at least this fraction begin like the one before.
_ALIKE = 0.6
# With shorter rows, as in 2-D, the dense rows of a block would take as much memory as the matrix.
_LONG_ROW = 32


class _Factors(NamedTuple):
    R: Rows
    A: Rows
    P: Rows
    mass: Array
    coarse_mass: Array
    """It is written along with the product."""


def adjoint(P: RowBlock) -> Sparse:
    """That of this rank's rows. So it has rows for the halo of P too."""
    return P.matrix.T.conj(copy=False).tocsr()


def galerkin(
    R: Sparse, A: RowBlock, P: RowBlock, mass: Array, most_entries: float, workers: int
) -> tuple[RowBlock, Array] | None:
    """R A P and the diagonal of R diag(mass) P; None if a sample foretells too many entries."""
    (count, n), dtype = R.shape, np.result_type(A.matrix.dtype, P.matrix.dtype, float)
    coarse_mass, (right, columns) = np.empty(count), P.with_rows_of(A.halo)
    given = _Factors(Rows.of(R), Rows.of(A.matrix), Rows.of(right), mass, coarse_mass)
    firsts = R.indices[R.indptr[:-1][np.diff(R.indptr) > 0]]
    has_blocks = np.count_nonzero(np.diff(firsts) == 0) > _ALIKE * count
    lanes = WIDTH if has_blocks and A.matrix.nnz > _LONG_ROW * n else 1

    def product(rows: Array, expected: float, workers: int) -> Sparse:
        def filler() -> Fill:
            fine, coarse = (Accumulator.of(size + 1, dtype, lanes) for size in right.shape)
            return partial(_multiply_blocks if lanes > 1 else _multiply, given, rows, fine, coarse)

        return by_rows(filler, (rows.size, right.shape[1]), dtype, expected, workers)

    expected = count * right.shape[1]
    if count > 1 and (expected > most_entries or count > _MOST_SAMPLED):
        sampled = min(max(count // _SAMPLE_SPACING, _FEWEST_SAMPLED), _MOST_SAMPLED)
        sample = np.arange(0, count, count // sampled + 1)
        lengths = np.sort(np.diff(product(sample, 50 * sample.size, 1).indptr))
        expected = count * lengths[:-1].mean()  # the longest may be a hub's, which is one of few
    # Several ranks may each have a part of one row.
    rows, entries = np.sum(A.ranks.gather((count, expected)), axis=0)
    if entries * (P.halo.total / rows) > most_entries:
        return None
    # All the dense rows together take no more memory than the matrix.
    workers = max(1, min(workers, A.matrix.nnz // max(n * lanes, 1)))
    parts = product(np.arange(count), expected, workers)
    return RowBlock(parts, columns).summed_over(P.halo), P.halo.accumulated(coarse_mass)


@kernel
def _multiply(
    given: _Factors, rows: Array, fine: Accumulator, coarse: Accumulator, out: Output
) -> tuple[int, int]:
    R, A, P, mass, coarse_mass = given
    used, last = uint64(0), uint64(R.columns.size - 1)
    for place in range(out.begin, out.end):
        row, met, own_mass = rows[place], uint64(0), 0.0
        for r in range(R.starts[row], R.starts[row + 1]):
            # An aggregate's rows lie in more places than the CPU can follow by itself.
            later = np.int64(R.columns[min(last, r + uint64(2 * _AHEAD))])
            soon = np.int64(A.starts[R.columns[min(last, r + uint64(_AHEAD))]])
            prefetch(A.starts, later, 1)
            prefetch(mass, later, 1)
            prefetch(A.columns, soon, 1)
            prefetch(A.values, soon, 16)
            i, factor = R.columns[r], 1.0 * R.values[r]
            own_mass += abs(factor * factor) * mass[i]
            met = _add_row(fine, met, factor, A, i)
        length = uint64(0)
        for r in range(met):
            i = fine.listed[r]
            length = _add_row(coarse, length, fine.sums[i], P, i)
            fine.sums[i], fine.is_new[i] = 0, 1
        if not flush(coarse, length, out, used):
            return place, np.int64(used)  # type: ignore[return-value]
        used, out.lengths[place], coarse_mass[row] = used + length, length, own_mass
    return out.end, np.int64(used)  # type: ignore[return-value]


@subroutine
def _add_row(row: Accumulator, met: Array, factor: float, matrix: Rows, i: int) -> Array:
    """Add a multiple of a matrix's row i, and return how many entries are then in use."""
    (sums, is_new, listed), (starts, columns, values) = row, matrix
    for k in range(starts[i], starts[i + uint64(1)]):
        j = listed[met] = columns[k]
        met += is_new[j]
        is_new[j] = 0
        sums[j] += factor * values[k]
    return met


@kernel
def _multiply_blocks(
    given: _Factors, rows: Array, fine: Accumulator, coarse: Accumulator, out: Output
) -> tuple[int, int]:
    """The same, with the rows of one aggregate side by side in a vector register."""
    (R, A, P, mass, coarse_mass), (lengths, columns, values, begin, end) = given, out
    used, zero, factors = 0, splat(0, values, WIDTH), coarse.sums[coarse.sums.size - WIDTH :]
    while begin < end:
        row, count, met, length = rows[begin], 1, 0, 0
        first, size = np.int64(R.starts[row]), np.int64(R.starts[row + 1] - R.starts[row])
        while count < min(WIDTH, end - begin) and rows[begin + count] == row + count:
            same, is_as_long = 0, R.starts[row + count + 1] == first + (count + 1) * size
            other = first + count * size
            while is_as_long and same < size and R.columns[first + same] == R.columns[other + same]:
                same += 1
            if not (is_as_long and same == size):
                break
            count += 1
        for m in range(count):
            coarse_mass[row + m] = 0
        for r in range(first, first + size):
            for m in range(count):
                factors[m] = factor = 1.0 * R.values[r + m * size]
                coarse_mass[row + m] += abs(factor * factor) * mass[R.columns[r]]
            met = _add_rows(fine, met, load(factors, 0, count), A, np.int64(R.columns[r]))
        for i in fine.listed[:met]:
            length = _add_rows(coarse, length, load(fine.sums, WIDTH * i, WIDTH), P, np.int64(i))
            store(fine.sums, WIDTH * i, WIDTH, zero)
            fine.is_new[i] = 1
        fits = used + count * length <= columns.size
        for k, j in enumerate(coarse.listed[:length]):
            for m in range(count * fits):
                columns[used + m * length + k] = j
                values[used + m * length + k] = coarse.sums[WIDTH * j + m]
            store(coarse.sums, WIDTH * j, WIDTH, zero)
            coarse.is_new[j] = 1
        if not fits:
            break
        for m in range(count):
            lengths[begin + m] = length
        begin, used = begin + count, used + count * length
    return begin, used


@subroutine
def _add_rows(row: Accumulator, met: int, factors: Array, matrix: Rows, i: Array) -> int:
    (sums, is_new, listed), (starts, columns, values) = row, matrix
    for k in range(starts[i], starts[i + 1]):
        j = listed[uint64(met)] = columns[k]
        met += is_new[j]
        is_new[j], at = 0, WIDTH * np.int64(j)
        store(sums, at, WIDTH, load(sums, at, WIDTH) + factors * splat(values[k], sums, WIDTH))
    return met
