"""The factorisation by LAPACK: of a dense matrix, or of a sparse one within its band."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Sparse, fits_in_memory
from stepsizes.operators._preconditioners.cholesky.pivots import NEGATIVE, NULL, PROBES

_SAMPLED_ROWS = 16
# A band may store this many times the entries of the matrix, as that of a small 3-D grid does, or
# else these few, which take 4 MB.
_MOST_FILL, _FEW_ENTRIES = 64, 500_000
# A single probe underestimates a pivot's error by this factor about once in 1000 times.
_UNLUCKY = 1e6


def require_room(nbytes: float) -> None:
    """Refuse a factor of at least this size, unless it fits."""
    if not fits_in_memory(nbytes):
        raise MemoryError(
            f"The Cholesky factor needs {nbytes / 1e9:.1f} GB or more, but less is free; "
            'try M="amg".'
        )


def _lengths(matrix: Sparse) -> Array:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def _rows(matrix: Sparse) -> Array:
    return np.arange(matrix.shape[0], dtype=matrix.indices.dtype).repeat(_lengths(matrix))


def natural_width(matrix: Sparse, enough: int) -> int:
    """The bandwidth in the present order, or any part of it that exceeds `enough`."""
    for row in range(0, matrix.shape[0], matrix.shape[0] // _SAMPLED_ROWS + 1):
        columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if (width := int(abs(columns - row).max(initial=0))) > enough:
            return width
    return int((_rows(matrix) - matrix.indices).max(initial=0))


class Band:
    """An order of the unknowns, and how far it leaves the entries from the diagonal."""

    def __init__(self, matrix: Any, reorders: bool) -> None:
        self._size = n = matrix.shape[0]
        self.order: Array = None
        self.width: int = n - 1
        self._most = max(_MOST_FILL * matrix.size, _FEW_ENTRIES)
        if not sparse.issparse(matrix):
            return
        self._rows, self._columns = _rows(matrix), matrix.indices
        self.width = int((self._rows - self._columns).max(initial=0))
        # No order helps a dense row, on which reverse Cuthill-McKee takes quadratic time.
        least_width = int(_lengths(matrix).max(initial=0)) // 2
        if reorders and self.width * n > 2 * matrix.nnz and least_width * n <= self._most:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.empty_like(order)
            place[order] = np.arange(n)
            rows, columns = place.take(self._rows), place.take(self._columns)
            if (width := int((rows - columns).max())) < self.width:
                self.order, self.width, self._rows, self._columns = order, width, rows, columns

    @property
    def is_wasteful(self) -> bool:
        """Whether it would store far more than a sparse factor is likely to."""
        return bool(self._size * self.width > self._most)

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
    """LAPACK's own factor, with the attributes and the verdicts of the sparse `Factor`.

    Only a matrix that has none, or whose factor has a null pivot, gets a shift of the size of
    rounding errors. If that helps, the matrix is singular, and otherwise indefinite.
    """

    def __init__(self, band: Band, matrix: Any, dtype: DType) -> None:
        from scipy.linalg import get_lapack_funcs

        self._order, n, is_banded = band.order, matrix.shape[0], sparse.issparse(matrix)
        names = ("pbtrf", "pbtrs", "tbtrs") if is_banded else ("potrf", "potrs", "trtrs")
        factorise, self._substitute, forward = get_lapack_funcs(names, dtype=dtype)
        self._forward = partial(forward, uplo="L") if is_banded else partial(forward, lower=True)
        self._back = partial(self._forward, trans="C" if is_banded else 2)
        overwrite = {"overwrite_ab" if is_banded else "overwrite_a": True}
        pivots, eps = (np.arange(n) * (not is_banded), np.arange(n)), float(np.finfo(dtype).eps)
        for shift in (0.0, NULL * eps, NEGATIVE * eps, max(NEGATIVE, NULL * n) * eps):
            self._values: Array = None  # frees the last attempt first
            lower = band.lower(matrix, dtype) if is_banded else np.array(matrix, dtype, order="F")
            diagonal = abs(lower[pivots].real)
            diagonal[diagonal == 0] = diagonal.max(initial=0) or 1
            lower[pivots] += shift * diagonal
            self._values, failure = factorise(lower, lower=True, **overwrite) if n else (lower, 0)
            level = NULL * max(shift, eps)
            null = np.arange(0) if failure or not n else self._null_pivots(diagonal, level)
            if not (failure or (len(null) and not shift)):
                break
        # Pivots that are only the shift's would amplify rounding errors, so they are replaced, as
        # in the sparse factor. That needs exact null vectors, which a smooth kernel does not have.
        largest = abs(self._values[:, null]).max(axis=0, initial=0)
        if null.size and np.all(largest**2 < NULL * shift * n * diagonal[null]):
            self._values[pivots[0][null], null] = np.sqrt(diagonal[null])
        self.is_indefinite = bool(failure)
        self.logdet = math.nan if failure else -math.inf
        if not shift:
            self.logdet = 2 * float(np.log(self._values[pivots].real).sum())

    def _null_pivots(self, diagonal: Array, least: float) -> Array:
        """The places of those below `least` times their v'Dv; see `pivots`."""
        generator = np.random.default_rng(0)
        for count in (1, PROBES):
            probes = np.sqrt(diagonal) * generator.standard_normal((count, diagonal.size))
            images = self._forward(self._values, probes.T.astype(self._values.dtype))[0]
            ratios = least / count * (abs(images) ** 2).sum(axis=1)
            if ratios.max() * _UNLUCKY < 1:
                break
        return np.flatnonzero(ratios > 1)

    def solve(self, b: Array, workers: int, is_half: bool = False) -> Array:
        """For `b` of shape (n,) or (n, k). If it `is_half`, only by back substitution."""
        if b.dtype.kind == "c" and self._values.dtype.kind != "c":
            return self.solve(b.real, workers, is_half) + 1j * self.solve(b.imag, workers, is_half)
        if not b.size:
            return b.copy()
        if is_half:
            x = self._back(self._values, b.reshape(len(b), -1))[0].reshape(b.shape)
        else:
            ordered = b if self._order is None else b[self._order]
            x = self._substitute(self._values, ordered, lower=True)[0]
        if self._order is None:
            return x
        unordered = np.empty_like(x)
        unordered[self._order] = x
        return unordered
