"""NumPy arrays and SciPy's sparse matrices."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.threads import in_ranges, worth_waking
from stepsizes.operators._arrays.types import Array, DType, Namespace


class _NumPy(Backend):
    has_numpy_types = True

    def namespace(self, array: Array) -> Namespace:
        return np

    def device(self, array: Array) -> Any:
        return "cpu"

    def to_host(self, array: Array) -> Array:
        return array

    def is_sparse(self, matrix: Any) -> bool:
        return bool(sparse.issparse(matrix))

    def held(self, array: Array) -> Array:
        if not (self.is_sparse(array) and array.format in ("csr", "csc", "bsr")):
            return array
        # SciPy allows strided arrays and room to spare, but not all of its routines take them.
        starts, stored = array.indptr, array.indptr[-1]
        is_contiguous = array.data.flags.forc & array.indices.flags.forc & starts.flags.forc
        if len(array.data) == len(array.indices) == stored and is_contiguous:
            return array
        parts = array.data[:stored], array.indices[:stored], starts
        return type(array)(tuple(map(np.ascontiguousarray, parts)), array.shape)

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        if not self.is_sparse(matrix):
            return np.array(matrix, dtype=dtype, copy=copy or None)
        if matrix.format == "csr" and matrix.dtype == dtype and not copy:
            return matrix
        # SciPy's own astype would sort and merge the entries.
        if matrix.format != "csr":
            matrix, copy = matrix.tocsr(), False
        values = matrix.data.astype(dtype, copy=False)
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=copy)

    def queue_depth(self, device: Any) -> int:
        return 0

    def multiplier(self, matrix: Any, workers: int = 1) -> Callable[[Array], Array]:
        if self.is_sparse(matrix) and (product := _bare_product("csr_matvec", matrix, workers)):
            return product
        return super().multiplier(matrix)

    def transposed_product(self, matrix: Any, x: Array) -> Array:
        if self.is_sparse(matrix) and (product := _bare_product("csc_matvec", matrix)):
            return product(x)
        return super().transposed_product(matrix, x)

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


def _bare_product(name: str, matrix: Any, workers: int = 1) -> Callable[[Array], Array] | None:
    """The routine behind ``@`` for a square matrix, if this SciPy keeps it where we know.

    The dispatch of ``@`` takes as long as a product with 4000 entries.
    """
    routine = getattr(sys.modules.get("scipy.sparse._sparsetools"), name, None)
    if routine is None:
        return None
    n, starts, columns, values = matrix.shape[0], matrix.indptr, matrix.indices, matrix.data

    def product(x: Array) -> Array:
        y = np.zeros(n, values.dtype)
        routine(n, n, starts, columns, values, x, y)
        return y

    def some_rows(x: Array, y: Array, begin: int, end: int) -> None:
        routine(end - begin, n, starts[begin : end + 1], columns, values, x, y[begin:end])

    def threaded_product(x: Array) -> Array:
        y = np.zeros(n, values.dtype)
        in_ranges(some_rows, n, workers, x, y)
        return y

    workers = worth_waking(workers, columns.nbytes)  # only then is the gain beyond doubt
    return product if workers == 1 else threaded_product


NUMPY = _NumPy("NumPy")
