"""NumPy arrays and SciPy's sparse matrices."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.threads import in_ranges
from stepsizes.operators._arrays.types import Array, DType, Namespace

SCIPY_SPARSE = sparse.sparray, sparse.spmatrix


class _NumPy(Backend):
    has_numpy_types = has_cheap_operations = True

    def namespace(self, array: Array) -> Namespace:
        return np

    def device(self, array: Array) -> Any:
        return "cpu"

    def to_host(self, array: Array) -> Array:
        return array

    def is_sparse(self, matrix: Any) -> bool:
        return isinstance(matrix, SCIPY_SPARSE)

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        if isinstance(matrix, np.ndarray):
            return np.array(matrix, dtype=dtype, copy=copy or None)
        if matrix.format == "csr" and matrix.dtype == dtype and not copy:
            return matrix
        # SciPy's own astype would sort and merge the entries.
        if matrix.format != "csr":
            matrix, copy = matrix.tocsr(), False
        values = matrix.data.astype(dtype, copy=False)
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=copy)

    def multiplier(self, matrix: Any, workers: int = 1) -> Callable[[Array], Array]:
        is_dense = type(matrix) is np.ndarray
        if not is_dense and (product := _bare_product("csr_matvec", matrix, workers)):
            return product
        return super().multiplier(matrix)

    def transposed_product(self, matrix: Any, x: Array) -> Array:
        if type(matrix) is not np.ndarray and (product := _bare_product("csc_matvec", matrix)):
            return product(x)
        return super().transposed_product(matrix, x)

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


def _bare_product(name: str, matrix: Any, workers: int = 1) -> Callable[[Array], Array] | None:
    """The routine behind ``@``, if this SciPy keeps it where we know.

    The dispatch of ``@`` takes as long as a product with 4000 entries. A transposed matrix must be
    square.
    """
    routine = getattr(sys.modules.get("scipy.sparse._sparsetools"), name, None)
    if routine is None:
        return None
    n, starts, columns, values = matrix.shape[0], matrix.indptr, matrix.indices, matrix.data
    dtype = values.dtype

    def product(x: Array) -> Array:
        y = np.zeros(n, dtype)
        routine(n, n, starts, columns, values, x, y)
        return y

    def some_rows(x: Array, y: Array, begin: int, end: int) -> None:
        routine(end - begin, n, starts[begin : end + 1], columns, values, x, y[begin:end])

    def threaded_product(x: Array) -> Array:
        y = np.zeros(n, dtype)
        in_ranges(some_rows, n, workers, x, y)
        return y

    return product if workers == 1 else threaded_product


NUMPY = _NumPy("NumPy")
