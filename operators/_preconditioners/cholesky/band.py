"""The factorisation by LAPACK: of a dense matrix, or of a sparse one within its band."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Sparse

# The diagonal grows by this many epsilons, so that a singular matrix has a factor too.
_SHIFT = 4
_SAMPLED_ROWS = 16


def _rows(matrix: Sparse) -> Array:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def natural_width(matrix: Sparse, enough: int) -> int:
    """The bandwidth in the present order, or any part of it that exceeds `enough`."""
    for row in range(0, matrix.shape[0], matrix.shape[0] // _SAMPLED_ROWS + 1):
        columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if (width := int(abs(columns - row).max(initial=0))) > enough:
            return width
    return int((_rows(matrix) - matrix.indices).max(initial=0))


class Band:
    """An order of the unknowns, and how far it leaves the entries from the diagonal.

    If it `reorders`, that is by reverse Cuthill-McKee, whose time is quadratic in a dense row.
    """

    def __init__(self, matrix: Any, reorders: bool) -> None:
        self._size = n = matrix.shape[0]
        self.order: Array = None
        self.width: int = n - 1
        if not sparse.issparse(matrix):
            return
        self._rows, self._columns = _rows(matrix), matrix.indices
        self.width = int((self._rows - self._columns).max(initial=0))
        if reorders and self.width * n > 2 * matrix.nnz:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.empty_like(order)
            place[order] = np.arange(n)
            rows, columns = place.take(self._rows), place.take(self._columns)
            if (width := int((rows - columns).max())) < self.width:
                self.order, self.width, self._rows, self._columns = order, width, rows, columns

    def peak_bytes(self, dtype: DType) -> int:
        """The memory of the factor."""
        return int(self._size * (self.width + 1) * np.dtype(dtype).itemsize)

    def lower(self, matrix: Sparse, dtype: DType) -> Array:
        """LAPACK's storage: row k holds the k-th diagonal below the main one."""
        (lower,) = (self._rows >= self._columns).nonzero()
        columns = self._columns.take(lower)
        places = columns * np.int64(self.width) + self._rows.take(lower)
        band = np.zeros((self._size, self.width + 1), dtype)
        np.add.at(band.reshape(-1), places, matrix.data.take(lower).astype(dtype, copy=False))
        return band.T


class BandFactor:
    """It has the attributes of the sparse `Factor`."""

    _values: Array

    def __init__(self, band: Band, matrix: Any, dtype: DType) -> None:
        from scipy.linalg import get_lapack_funcs

        self._order, n, is_banded = band.order, matrix.shape[0], sparse.issparse(matrix)
        lower = band.lower(matrix, dtype) if is_banded else np.array(matrix, dtype, order="F")
        pivots = (0 if is_banded else np.arange(n), np.arange(n))
        diagonal, shift = lower[pivots].real, _SHIFT * np.finfo(dtype).eps
        lower[pivots] = np.where(diagonal, (1 + shift) * diagonal, diagonal.max(initial=0) or 1)
        names = ("pbtrf", "pbtrs") if is_banded else ("potrf", "potrs")
        factorise, self._substitute = get_lapack_funcs(names, (lower,))
        overwrite = {"overwrite_ab" if is_banded else "overwrite_a": True}
        self._values, failure = factorise(lower, lower=True, **overwrite) if n else (lower, 0)
        self.is_indefinite, is_singular = bool(failure), not diagonal.all()
        # The shift alone makes the pivot of a null vector, which would amplify rounding errors.
        noise = np.sqrt(_SHIFT * shift * n * abs(diagonal))
        for k in () if failure else np.flatnonzero(self._values[pivots].real < noise):
            if abs(self._values[:, k]).max() < noise[k]:
                self._values[0 if is_banded else k, k], is_singular = np.sqrt(diagonal[k]), True
        self.logdet = math.nan if failure else -math.inf
        if not (failure or is_singular):
            self.logdet = 2 * float(np.log(self._values[pivots].real).sum())

    def solve(self, b: Array, workers: int) -> Array:
        """Solve for `b` of shape (n,) or (n, k)."""
        if b.dtype.kind == "c" and self._values.dtype.kind != "c":
            return self.solve(b.real, workers) + 1j * self.solve(b.imag, workers)
        if not b.size:
            return b.copy()
        x = self._substitute(
            self._values, b if self._order is None else b[self._order], lower=True
        )[0]
        if self._order is None:
            return x
        unordered = np.empty_like(x)
        unordered[self._order] = x
        return unordered
