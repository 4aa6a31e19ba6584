"""CuPy's arrays and sparse matrices."""

import sys
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from scipy import sparse

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space


class _CuPy(Backend):
    has_numpy_types = True

    def device(self, array: Array) -> Any:
        return self.entries(array).device

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        return device  # type: ignore[no-any-return]

    def to_host(self, array: Array) -> Array:
        return array.get()

    def matrix_to_host(self, matrix: Any) -> Any:
        return sparse.csr_array(matrix.get()) if self.is_sparse(matrix) else matrix.get()

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        from cupyx.scipy.sparse import csr_matrix

        matrix.sum_duplicates()
        return csr_matrix(sparse.csr_matrix(matrix))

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
