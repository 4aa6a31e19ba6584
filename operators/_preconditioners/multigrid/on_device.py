"""The set-up on a GPU, for scalar problems, in CuPy's whole-array operations and sparse products.

The roots of the aggregates are a maximal independent set at distance two (Bell, Dalton and Olson
2012). No float is added atomically, so each run gives the same levels.
"""

from typing import NamedTuple

import cupy
import numpy as np
from cupyx.scipy.sparse import csr_matrix

from stepsizes.operators._arrays import CUPY, Array, Sparse
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._preconditioners.multigrid.levels import (
    COARSEST_ON_GPU,
    FEW_ENTRIES,
    MOST_UNKNOWNS,
    Level,
    Levels,
)

# The strength of a connection, a dominant row's sum and the prolongation's step, as on the host.
_STRONG, _DOMINANT, _STEP = 0.25, 0.75, 1.6
# The prolongation of a row that is so many times as long as the mean would fill the next level.
_HUB = 10
# In diagonals, a row's positive entries sum to at most 0.16 on the benchmarks' scalar problems, and
# to 0.4 or more on the others. The second number bounds the mean of the negative row sums.
_POSITIVE, _SHORTFALL = 0.25, 2e-3
_RANGE = 2.0**60
# Knuth's multiplier. It is odd, so it permutes the numbers below 2^31.
_SCRAMBLER = 2654435761


class _Entries(NamedTuple):
    """A CSR matrix, with the row of each entry."""

    matrix: Sparse
    rows: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "_Entries":
        places = cupy.arange(matrix.data.size, dtype=matrix.indptr.dtype)
        return cls(matrix, cupy.searchsorted(matrix.indptr, places, side="right") - 1)

    def sums(self, values: Array) -> Array:
        """By row. A sparse product is reproducible, which cuSPARSE's matvec need not be."""
        matrix, n = self.matrix, self.matrix.shape[1]
        ones = _one_in_each_row(cupy.ones(n), cupy.zeros(n, np.int32), 1)
        summed = csr_matrix((values, matrix.indices, matrix.indptr), shape=matrix.shape) @ ones
        return summed.toarray().reshape(-1)

    def having(self, values: Array) -> Sparse:
        """The matrix with these values, but for the zeros."""
        is_kept, matrix = values != 0, self.matrix
        before = cupy.concatenate([cupy.zeros(1, np.int64), cupy.cumsum(is_kept)])
        starts = before[matrix.indptr].astype(matrix.indptr.dtype)
        return csr_matrix((values[is_kept], matrix.indices[is_kept], starts), shape=matrix.shape)


def suits(A: Sparse) -> bool:
    """Whether a real matrix is like a scalar diffusion's, which needs no scale or components."""
    entries, values = _Entries.of(A), A.data.astype(float)
    is_diagonal = entries.rows == A.indices
    diagonal = entries.sums(values * is_diagonal)
    if not 1 / _RANGE < float(diagonal.min()) <= float(diagonal.max()) < _RANGE:
        return False
    positive = entries.sums(cupy.maximum(values, 0) * ~is_diagonal) / diagonal
    shortfall = cupy.maximum(-entries.sums(values), 0) / diagonal
    return float(cupy.mean(positive)) < _POSITIVE and float(cupy.mean(shortfall)) < _SHORTFALL


class DeviceHierarchy(Levels):
    """With an `earlier` one, its transfer operators are kept."""

    is_for_gpu = is_on_device = True

    def __init__(self, A: Sparse, earlier: Levels | None) -> None:
        super().__init__(A.dtype)
        kept = [[own.P.matrix] if own.P else [] for own in earlier.levels] if earlier else []
        A, mass = A if A.dtype == float else A.astype(float), None
        while True:
            entries, n = _Entries.of(A), A.shape[0]
            diagonal = entries.sums(A.data * (entries.rows == A.indices))
            magnitude = entries.sums(abs(A.data))
            mass = magnitude if mass is None else mass
            is_null = self._is_null(diagonal / mass)
            weights = 1 / cupy.where(is_null, cupy.maximum(magnitude, mass), magnitude)
            self.levels.append(level := Level(RowBlock.alone(A), weights, A.data.size))
            if n <= COARSEST_ON_GPU:
                self.inverse_factors = self._inverse_factors(CUPY.matrix_to_host(A), mass.get())
                break
            is_smoothed = is_null | (entries.sums(A.data) >= _DOMINANT * diagonal)
            for P in kept.pop(0) if earlier else _prolongations(entries, is_smoothed):
                level.P, level.R = RowBlock.alone(P), (R := P.T.tocsr())
                if (coarse := R @ (A @ P)).data.size <= A.data.size + FEW_ENTRIES:
                    break
            if level.P is None:
                break
            A, mass = coarse, _Entries.of(R).sums(R.data**2 * mass[R.indices])
        self.is_single = self._suits_single_precision()


def _prolongations(entries: _Entries, is_smoothed: Array) -> list[Sparse]:
    """The best and the sparsest, if they coarsen. A row that `is_smoothed` needs no aggregate."""
    (A, i), j, n = entries, entries.matrix.indices, is_smoothed.size
    is_diagonal = i == j
    pull = -A.data * ~(is_diagonal | is_smoothed[i] | is_smoothed[j])
    strongest = _greatest(cupy.zeros(n), i, pull)
    is_strong = (pull > 0) & (pull >= _STRONG * strongest[i])
    is_mutual = is_strong & (pull >= _STRONG * strongest[j])
    owner = _aggregates(i[is_mutual], j[is_mutual], n)
    # A soft node joins its stiffest neighbour.
    leads = is_strong & (pull == strongest[i])
    followers, leaders = i[leads], j[leads]
    while bool(cupy.any(joined := _greatest(0 * owner, followers, owner[leaders]) * (owner == 0))):
        owner = owner + joined
    if not 0 < (count := int(owner.max())) <= MOST_UNKNOWNS * n:
        return []
    # A step of Jacobi along weak connections would only fill the prolongation in.
    filtered = A.data * is_strong + entries.sums(A.data * ~is_strong)[i] * is_diagonal
    is_usual = cupy.diff(A.indptr) < _HUB * A.data.size / n
    steps = _STEP * is_usual / cupy.maximum(entries.sums(abs(filtered)), 1 / _RANGE**2)
    tentative = _one_in_each_row(1.0 * (owner > 0), cupy.maximum(owner - 1, 0), count)
    return [entries.having(is_diagonal - steps[i] * filtered) @ tentative, tentative]


def _aggregates(i: Array, j: Array, n: int) -> Array:
    """For each node of the graph with these edges, a number from 1 up; 0 if it has no edge."""

    def spread(values: Array) -> Array:
        return _greatest(values.astype(np.int32), i, values[j])

    rank = (cupy.arange(1, n + 1, dtype=np.int64) * _SCRAMBLER % 2**31).astype(np.int32)
    is_open, is_root = _greatest(0 * rank, i, rank[j]) > 0, cupy.zeros(n, bool)
    while bool(cupy.any(is_open)):
        is_new = is_open & (spread(spread(rank * is_open)) == rank)
        is_root, is_open = is_root | is_new, is_open & (spread(spread(is_new)) == 0)
    near = spread(cupy.cumsum(is_root) * is_root)
    return cupy.where(near > 0, near, spread(near))


def _greatest(into: Array, places: Array, values: Array) -> Array:
    cupy.maximum.at(into, places, values.astype(into.dtype))
    return into


def _one_in_each_row(values: Array, columns: Array, count: int) -> Sparse:
    starts = cupy.arange(values.size + 1, dtype=np.int32)
    return csr_matrix((values, columns, starts), shape=(values.size, count))
