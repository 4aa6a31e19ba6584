"""CuPy's arrays and sparse matrices."""

import sys
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space


class _CuPy(Backend):
    has_numpy_types = has_cheap_operations = True

    def device(self, array: Array) -> Any:
        return self.entries(array).device

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        return device  # type: ignore[no-any-return]

    def is_gpu(self, device: Any) -> bool:
        return True

    def shares_with_cupy(self, device: Any) -> bool:
        return True

    def have_same_pattern(self, A: Any, B: Any) -> bool:
        """Of two prepared sparse matrices."""
        pairs = (A.indptr, B.indptr), (A.indices, B.indices)
        is_alike = A.shape == B.shape and A.nnz == B.nnz and self.device(A) == self.device(B)
        return is_alike and all(bool((first == second).all()) for first, second in pairs)

    def to_host(self, array: Array) -> Array:
        return array.get()

    def matrix_to_host(self, matrix: Any) -> Any:
        if not self.is_sparse(matrix):
            return matrix.get()
        # CuPy's own `get` makes a csr_matrix, which SciPy is retiring.
        with self.device(matrix):
            parts = matrix.data.get(), matrix.indices.get(), matrix.indptr.get()
        return sparse.csr_array(parts, shape=matrix.shape)

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        from cupyx.scipy.sparse import csr_matrix

        matrix.sum_duplicates()
        return _with_narrow_indices(csr_matrix(matrix))

    def namespace(self, array: Array) -> Namespace:
        return super().namespace(self.entries(array))

    def is_sparse(self, matrix: Any) -> bool:
        module = sys.modules.get("cupyx.scipy.sparse")
        return module is not None and bool(module.issparse(matrix))

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        with self.device(matrix):
            if not self.is_sparse(matrix):
                return super().prepare(matrix, dtype, copy)
            # Other formats are converted in every matvec, and the first matvec would merge repeated
            # entries in the user's own matrix.
            if copy or matrix.format != "csr" or not matrix.has_canonical_format:
                matrix = matrix.copy().tocsr()
                matrix.sum_duplicates()
            return _with_narrow_indices(matrix if matrix.dtype == dtype else matrix.astype(dtype))

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


def _with_narrow_indices(matrix: Any) -> Any:
    """CuPy keeps 64-bit indices since 14.1, but the fused kernel reads 32-bit ones."""
    if matrix.indices.dtype == np.int32 or max(matrix.nnz, *matrix.shape) > np.iinfo(np.int32).max:
        return matrix
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return type(matrix)(parts, shape=matrix.shape)


CUPY = _CuPy("CuPy")
