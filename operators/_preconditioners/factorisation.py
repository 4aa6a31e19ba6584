"""Cholesky's factorisation by LAPACK: of a dense matrix, or of a sparse one within its band.

Unlike that of a general sparse factorisation, its cost is known before it starts.
"""

from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Vectors, fits_in_memory
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners.base import Preconditioner, entries_of
from stepsizes.operators._preconditioners.costs import Cost, CostTable
from stepsizes.operators._preconditioners.matrix_info import MatrixInfo

# The diagonal grows by this many roundings, so that a singular matrix has a factor too.
_SHIFT = 4


class Band:
    """An order of the unknowns, and how far it leaves the entries from the diagonal."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.order = matrix, None
        n = matrix.shape[0]
        self.width: int = n - 1
        if not sparse.issparse(matrix):
            return
        self._rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        self._columns = matrix.indices[: matrix.nnz]
        self.width = int((self._rows - self._columns).max(initial=0))
        if self.width > 2 * matrix.nnz / n:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.empty_like(order)
            place[order] = np.arange(n)
            rows, columns = place.take(self._rows), place.take(self._columns)
            if (width := int((rows - columns).max())) < self.width:
                self.order, self.width, self._rows, self._columns = order, width, rows, columns

    def lower(self, dtype: Any) -> Array:
        """LAPACK's storage: row k holds the k-th diagonal below the main one."""
        is_lower, shape = self._rows >= self._columns, (self.matrix.shape[0], self.width + 1)
        places = self._columns[is_lower], (self._rows - self._columns)[is_lower]
        values = self.matrix.data[: is_lower.size][is_lower].astype(dtype, copy=False)
        return sparse.coo_array((values, places), shape).toarray().T


class Cholesky(Preconditioner):
    """As a preconditioner, it leaves CG to mend its rounding errors."""

    _name = "cholesky"

    @classmethod
    def _estimate(cls, info: MatrixInfo, table: CostTable) -> Cost | None:
        if info.is_large and info.entries and info.is_diffusive:
            return None if info.bandwidth is None else _band_cost(info, info.bandwidth, table)
        least = table.switch + 30 * table.plain_iteration(info)
        return Cost(least, least, 0, 0)

    def _cost(self, info: MatrixInfo, table: CostTable) -> Cost:
        return _band_cost(info, self._width, table)

    def _analyze(self, A: BoundOperator, vectors: Vectors, near_null: Array) -> None:
        if not vectors.on_host:
            raise ValueError(f'M="cholesky" runs on NumPy arrays, not {vectors.backend.name}\'s.')
        self._band: Band | None = Band(entries_of(A, 'M="cholesky"'))
        self._width = self._band.width

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        with vectors.ranks.agreeing():
            self._factorise(self._band or Band(entries_of(A, 'M="cholesky"')))
        self._band = None

    def _factorise(self, band: Band) -> None:
        from scipy.linalg import get_lapack_funcs

        matrix, self._order = band.matrix, band.order
        n, dtype = matrix.shape[0], np.result_type(matrix.dtype, float)
        if not fits_in_memory(nbytes := n * (band.width + 1) * dtype.itemsize):
            raise MemoryError(f'M="cholesky" needs {nbytes / 1e9:.1f} GB here; try M="amg".')
        is_banded = sparse.issparse(matrix)
        lower = band.lower(dtype) if is_banded else np.array(matrix, dtype, order="F")
        pivots = (0 if is_banded else np.arange(n), np.arange(n))
        diagonal, shift = lower[pivots].real, _SHIFT * np.finfo(dtype).eps
        lower[pivots] = np.where(diagonal, (1 + shift) * diagonal, diagonal.max())
        names = ("pbtrf", "pbtrs") if is_banded else ("potrf", "potrs")
        factorise, self._substitute = get_lapack_funcs(names, (lower,))
        overwrite = {"overwrite_ab" if is_banded else "overwrite_a": True}
        self._factor, failure = factorise(lower, lower=True, **overwrite)
        self._is_indefinite = bool(failure)
        # The shift alone makes the pivot of a null vector, which would amplify rounding errors.
        noise = np.sqrt(_SHIFT * shift * n * abs(diagonal))
        for k in () if failure else np.flatnonzero(self._factor[pivots].real < noise):
            if abs(self._factor[:, k]).max() < noise[k]:
                self._factor[0 if is_banded else k, k] = np.sqrt(diagonal[k])

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        if self._is_indefinite:
            raise ValueError('A is not positive definite, so M="cholesky" is undefined.')

        def apply(b: Array) -> Array:
            if self._order is None:
                return self._substitute(self._factor, b, lower=True)[0].astype(b.dtype, copy=False)
            x = np.empty_like(b)
            x[self._order] = self._substitute(self._factor, b[self._order], lower=True)[0]
            return x

        return BoundOperator(apply, is_symmetric=True)


def _band_cost(info: MatrixInfo, width: int, table: CostTable) -> Cost:
    stored, entries = info.size * (width + 1), info.entries
    setup = 15 * entries + stored * (8 + width / 50) if entries else stored * (3 + width / 120)
    setup += table.switch
    return Cost(setup, setup, 2 * stored + 40 * info.size + 3 * table.call, 0, 8 * stored)
