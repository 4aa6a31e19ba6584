"""NumPy arrays and SciPy's sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend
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

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        if not self.is_sparse(matrix):
            return np.array(matrix, dtype=dtype, copy=copy or None)
        # SciPy's own astype would sort and merge the entries.
        if matrix.format != "csr":
            matrix, copy = matrix.tocsr(), False
        values = matrix.data.astype(dtype, copy=False)
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=copy)

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


NUMPY = _NumPy("NumPy")
