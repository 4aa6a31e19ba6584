"""CuPy's arrays and sparse matrices."""

import sys
from contextlib import AbstractContextManager
from typing import Any

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.types import Array, DType, Namespace


class _CuPy(Backend):
    has_numpy_types = True

    def device(self, array: Array) -> Any:
        return self.entries(array).device

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        return device  # type: ignore[no-any-return]

    def to_host(self, array: Array) -> Array:
        return array.get()

    def namespace(self, array: Array) -> Namespace:
        return super().namespace(self.entries(array))

    def is_sparse(self, matrix: Any) -> bool:
        module = sys.modules.get("cupyx.scipy.sparse")
        return module is not None and bool(module.issparse(matrix))

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        with self.device(matrix):
            if not self.is_sparse(matrix):
                return super().prepare(matrix, dtype, copy)
            # Other formats are converted on every product, and a first product merges repeated
            # entries in place. So work on a CSR matrix of our own.
            own = matrix.copy().tocsr()
            own.sum_duplicates()
            return own if own.dtype == dtype else own.astype(dtype)

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


CUPY = _CuPy("CuPy")
