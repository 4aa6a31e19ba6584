"""The set-up on the host, from the matrix down to one that is small enough to invert."""

import math

import numpy as np

from stepsizes.operators._arrays import Array, Ranks, worth_waking
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._preconditioners.multigrid.coarsening import (
    ByConstants,
    ByPhases,
    ByVectors,
    Coarsening,
    Kept,
)
from stepsizes.operators._preconditioners.multigrid.components import find_components
from stepsizes.operators._preconditioners.multigrid.galerkin import adjoint, galerkin
from stepsizes.operators._preconditioners.multigrid.levels import (
    COARSEST,
    COARSEST_ON_GPU,
    FEW_ENTRIES,
    MOST_UNKNOWNS,
    Level,
    Levels,
)
from stepsizes.operators._preconditioners.multigrid.row_statistics import (
    RowStatistics,
    row_statistics,
    tighten,
)
from stepsizes.operators._preconditioners.multigrid.scale import scale_for

# A coarser level has at most this fraction of the entries, or a few.
_MOST_ENTRIES = 0.9
# Set-up spends on an entry the time that it takes to stream this many bytes.
_BYTES_PER_ENTRY = 40


class Hierarchy(Levels):
    """The levels of ``diag(scale) A diag(scale)``, or of `A` itself if `scale` is None.

    With an `earlier` hierarchy, its scale and its transfer operators are kept. Under MPI, all ranks
    build it together, and base each decision on what all of them have found.
    """

    def __init__(
        self,
        A: RowBlock,
        near_null: Array,
        workers: int,
        earlier: Levels | None = None,
        is_for_gpu: bool = False,
    ) -> None:
        super().__init__(A.matrix.dtype)
        self._workers, ranks = workers, A.ranks
        self.has_blocks = near_null is not None and near_null.shape[1] > 1
        if A.matrix.dtype.kind == "c" and not any(ranks.gather(A.matrix.data.imag.any())):
            A = A.with_values(A.matrix.data.real.copy())
        rows = row_statistics(A.matrix, self._workers_for(A))
        if earlier and earlier.levels[0].A.matrix.dtype.kind != A.matrix.dtype.kind:
            earlier = None
        self.is_for_gpu = is_for_gpu or bool(earlier and earlier.is_for_gpu)
        self.scale = earlier.scale if earlier else scale_for(A, rows, near_null is None)
        if self.scale is not None:
            values = np.repeat(self.scale, np.diff(A.matrix.indptr)) * A.matrix.data[: A.matrix.nnz]
            values *= A.halo.extended(self.scale)[A.matrix.indices[: values.size]]
            A = A.with_values(values)
            rows = row_statistics(A.matrix, self._workers_for(A))
            near_null = None if near_null is None else near_null / self.scale[:, None]
        if earlier:
            self._descend(A, rows, Kept([(own.P, own.R) for own in earlier.levels if own.P]))
        else:
            self._descend(A, rows, _first_coarsening(A, near_null, self._workers_for(A)))
        self.is_indefinite = any(ranks.gather(self.is_indefinite))
        self.is_single = all(ranks.gather(self._suits_single_precision()))
        if self.is_single:  # rounded here, the cycle needs no copy of them
            for level in self.levels:
                level.weights = level.weights.astype(np.float32)
            for matrix in (level.A.matrix for level in self.levels[1:]):
                single = np.complex64 if matrix.dtype.kind == "c" else np.float32
                matrix.data = matrix.data.astype(single)

    def _descend(self, A: RowBlock, rows: RowStatistics, coarsening: Coarsening) -> None:
        mass, coarsest = rows.magnitude, COARSEST_ON_GPU if self.is_for_gpu else COARSEST
        if not mass.all():
            mass = np.where(mass, mass, mass.max() or 1.0)
        while True:
            self.levels.append(level := Level(A, self._weights(A, rows, mass), A.total_entries()))
            if A.halo.total <= coarsest and not any(A.ranks.gather(A.halo.indices.size)):
                self.inverse_factors = self._inverse_factors(A.matrix, mass)
                return
            if not (coarser := self._coarsen(level, rows, mass, coarsening)):
                return
            A, mass, coarsening = coarser
            rows = row_statistics(A.matrix, self._workers_for(A))

    def _workers_for(self, A: RowBlock) -> int:
        return worth_waking(self._workers, _BYTES_PER_ENTRY * A.matrix.nnz)

    def _weights(self, A: RowBlock, rows: RowStatistics, mass: Array) -> Array:
        """Those of l1-Jacobi (Baker et al. 2011). A null row gets a small one, and no aggregate."""
        is_null = self._is_null(rows.diagonal / mass)
        if not any(A.ranks.gather(is_null.any())):
            tighten(A, rows)
        else:
            rows.magnitude[is_null] = np.maximum(rows.magnitude, mass)[is_null]
            rows.strongest[is_null] = 0
        return 1 / rows.magnitude

    def _coarsen(
        self, level: Level, rows: RowStatistics, mass: Array, coarsening: Coarsening
    ) -> tuple[RowBlock, Array, Coarsening] | None:
        A, workers = level.A, self._workers_for(level.A)
        for P, following in coarsening.prolongations(A, rows, workers):
            if not 0 < P.halo.total <= MOST_UNKNOWNS * A.halo.total:
                break
            is_kept, is_sparsest = isinstance(coarsening, Kept), P.total_entries() <= A.halo.total
            R = coarsening.restriction if isinstance(coarsening, Kept) else adjoint(P)
            most = _MOST_ENTRIES * level.entries + FEW_ENTRIES
            limit = math.inf if is_kept or is_sparsest else most
            if coarse := galerkin(R, A, P, mass, limit, workers):
                level.P, level.R = P, R
                return *coarse, following
        return None


def _first_coarsening(A: RowBlock, near_null: Array, workers: int) -> Coarsening:
    if near_null is None and A.matrix.dtype.kind == "c":
        return ByPhases()
    components = find_components(A, workers) if A.halo.total > COARSEST else None
    if near_null is None:
        return ByConstants(components.kind if components else None)
    node = components.node if components else np.arange(A.size)
    return ByVectors(node, _orthonormal(near_null, A.ranks))


def _orthonormal(columns: Array, ranks: Ranks) -> Array:
    """Q of the QR factorisation. The ranks factorise their rows, and then all their R together."""
    Q, R = np.linalg.qr(columns)
    if ranks.count == 1:
        return Q
    each = ranks.gather(R)
    parts = np.split(np.linalg.qr(np.vstack(each))[0], np.cumsum(list(map(len, each))))
    return Q @ parts[ranks.rank]
