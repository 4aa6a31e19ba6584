"""Smoothed prolongations: of constants, of constants with phases, and of near-null vectors.

Each gives a rank's own rows. The aggregates, phases and vectors cover all columns of its matrix.
"""

from functools import partial

import numpy as np
from numpy import uint64
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._preconditioners.multigrid.assembly import (
    Accumulator,
    Fill,
    Output,
    by_rows,
    flush,
)
from stepsizes.operators._preconditioners.multigrid.row_statistics import RowStatistics

# Longer than the usual 4/3, as the magnitudes overstate the greatest eigenvalue.
_STEP = 1.65
# The best on complex grids, from nearly real ones to those with random phases.
_STEP_FOR_PHASES = 1.4


def smoothed(
    connections: Sparse, magnitude: Array, owner: Array, count: int, least: float, workers: int
) -> Sparse:
    """Each aggregate's indicator after a step of Jacobi, without the entries below `least`."""
    n, given = connections.shape[0], (Rows.of(connections), magnitude, owner, least)

    def filler() -> Fill:
        return partial(_smooth, *given, Accumulator.of(count + 1, float))

    return by_rows(filler, (n, count), np.float32, min(connections.nnz, 4 * n), workers)


@kernel
def _smooth(
    connections: Rows, magnitude: Array, owner: Array, least: float, row: Accumulator, out: Output
) -> tuple[int, int]:
    (sums, is_new, listed), (lengths, columns, values, begin, end) = row, out
    nobody, used = sums.size - 1, uint64(0)
    for i in range(begin, end):
        if used + uint64(connections.starts[i + 1] - connections.starts[i]) >= uint64(columns.size):
            return i, np.int64(used)  # type: ignore[return-value]
        met, first = uint64(0), used
        for k in range(connections.starts[i], connections.starts[i + 1]):
            j = listed[met] = owner[connections.columns[k]]
            met += is_new[j]
            is_new[j] = 0
            sums[j] += connections.values[k]
        own, own_value, factor = owner[i], 1.0, -_STEP / magnitude[i]
        for k in range(met):
            j = listed[k]
            value = factor * sums[j] * (j != nobody)
            sums[j], is_new[j] = 0, 1
            # A dropped entry goes to the row's own aggregate, so that constants stay exact.
            is_kept = (j != own) & (abs(value) >= least)
            columns[used], values[used] = j, value
            used += uint64(is_kept)
            own_value += value * (not is_kept)
        columns[used], values[used] = own, own_value
        used += uint64(own != nobody)
        lengths[i] = used - first
    return end, np.int64(used)  # type: ignore[return-value]


def smoothed_phases(
    A: Sparse,
    rows: RowStatistics,
    phases: Array,
    owner: Array,
    count: int,
    least: float,
    workers: int,
) -> Sparse:
    """The same for complex A, where an indicator has these phases.

    The phases of two aggregates are unrelated, so a dropped entry cannot be added to another one.
    The row's own entry gains its modulus instead. That would be wrong for what in a real matrix is
    a negative entry, so the moduli may sum to no more than such a row does.
    """
    n, is_owned = A.shape[0], owner < count
    starts = np.append(0, np.cumsum(is_owned)).astype(np.int32)
    entries = phases[is_owned], owner[is_owned].astype(np.int32), starts
    T = sparse.csr_array(entries, (owner.size, count))
    P = smoothed_vectors(A, _STEP_FOR_PHASES / rows.magnitude, T, workers)
    row = np.repeat(np.arange(n, dtype=P.indptr.dtype), np.diff(P.indptr))
    is_own, moduli = P.indices == owner[row], abs(P.data)
    is_dropped = ~is_own & (moduli < least)
    total = 1 - _STEP_FOR_PHASES * np.maximum(2 * rows.diagonal / rows.magnitude - 1, 0)
    dropped, kept = (np.bincount(row, moduli * own, n) for own in (is_dropped, ~is_dropped))
    gain = np.minimum(dropped, total - kept)
    P.data[is_own] += (gain * phases[:n])[row[is_own]]
    P.data[is_dropped] = 0
    P.eliminate_zeros()
    return P


def smoothed_vectors(A: Sparse, weights: Array, T: Sparse, workers: int) -> Sparse:
    """The columns of T after a step of Jacobi with these weights, in single precision.

    Each row of T has all the columns of one aggregate, which are consecutive, or else none.
    """
    single = np.complex64 if "c" in (A.dtype.kind, T.dtype.kind) else np.float32

    def filler() -> Fill:
        row = Accumulator.of(T.shape[1], np.result_type(single, float))
        return partial(_smooth_vectors, Rows.of(A), weights, Rows.of(T), row)

    return by_rows(filler, (A.shape[0], T.shape[1]), single, 3 * T.nnz, workers)


@kernel
def _smooth_vectors(
    A: Rows, weights: Array, T: Rows, row: Accumulator, out: Output
) -> tuple[int, int]:
    sums, is_new, listed = row
    used, one = uint64(0), uint64(1)
    for i in range(out.begin, out.end):
        met, own = uint64(0), 1.0
        for k in range(A.starts[i], A.starts[i + 1]):
            neighbour, factor = A.columns[k], -weights[i] * A.values[k]
            if neighbour == i:  # the identity counts once, though an entry may be repeated
                factor, own = factor + own, 0.0
            first, last = uint64(T.starts[neighbour]), uint64(T.starts[neighbour + one])
            if first < last:
                j = uint64(T.columns[first])
                for m in range((last - first) * is_new[j]):
                    listed[met], met = j + m, met + one
                is_new[j] = 0
                for m in range(last - first):
                    sums[j + m] += factor * T.values[first + m]
        if not flush(row, met, out, used):
            return i, np.int64(used)  # type: ignore[return-value]
        used, out.lengths[i] = used + met, met
    return out.end, np.int64(used)  # type: ignore[return-value]
