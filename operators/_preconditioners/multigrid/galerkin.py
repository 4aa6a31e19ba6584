"""The coarse matrix R A P, row by row. Neither R A nor A P is ever stored."""

from functools import partial

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.lanes import prefetch
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._preconditioners.multigrid.assembly import Accumulator, by_rows

_SAMPLED_ROWS = 100
_AHEAD = 8


def galerkin(
    R: Sparse, A: Sparse, P: Sparse, mass: Array, most_entries: float, workers: int
) -> tuple[Sparse, Array] | None:
    """R A P and the diagonal of R diag(mass) P; None if a sample foretells too many entries."""
    (count, n), dtype = R.shape, np.result_type(A.dtype, P.dtype, float)
    coarse_mass = np.empty(count)
    given = Rows.of(R), Rows.of(A), Rows.of(P), mass, coarse_mass

    def product(rows: Array, expected: float, workers: int) -> Sparse:
        def filler() -> partial[tuple[int, int]]:
            scratch = Accumulator.of(n, dtype), Accumulator.of(count, dtype)
            return partial(_multiply, *given, rows, *scratch)

        return by_rows(filler, (rows.size, count), dtype, expected, workers)

    expected = count * count
    if expected > most_entries or count > _SAMPLED_ROWS:
        sample = np.arange(0, count, count // _SAMPLED_ROWS + 1)
        lengths = np.sort(np.diff(product(sample, 50 * sample.size, 1).indptr))
        expected = count * lengths[:-1].mean()  # the longest may be a hub's, which is one of few
    if expected > most_entries:
        return None
    # All the dense rows together take no more memory than the matrix.
    return product(np.arange(count), expected, max(1, min(workers, A.nnz // n))), coarse_mass


@kernel
def _multiply(
    R: Rows,
    A: Rows,
    P: Rows,
    mass: Array,
    coarse_mass: Array,
    rows: Array,
    fine: Accumulator,
    coarse: Accumulator,
    lengths: Array,
    columns: Array,
    values: Array,
    begin: int,
    end: int,
) -> tuple[int, int]:
    used, one, last = uint64(0), uint64(1), uint64(R.columns.size - 1)
    for place in range(begin, end):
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
            for k in range(A.starts[i], A.starts[i + one]):
                j = fine.listed[met] = A.columns[k]
                met += fine.is_new[j]
                fine.is_new[j] = 0
                fine.sums[j] += factor * A.values[k]
        length = uint64(0)
        for r in range(met):
            i = fine.listed[r]
            entry = fine.sums[i]
            fine.sums[i], fine.is_new[i] = 0, 1
            for k in range(P.starts[i], P.starts[i + one]):
                j = coarse.listed[length] = P.columns[k]
                length += coarse.is_new[j]
                coarse.is_new[j] = 0
                coarse.sums[j] += entry * P.values[k]
        fits = used + length <= uint64(columns.size)
        for k in range(length):
            j = coarse.listed[k]
            if fits:
                columns[used + k], values[used + k] = j, coarse.sums[j]
            coarse.sums[j], coarse.is_new[j] = 0, 1
        if not fits:
            return place, np.int64(used)  # type: ignore[return-value]
        used, lengths[place], coarse_mass[row] = used + length, length, own_mass
    return end, np.int64(used)  # type: ignore[return-value]
