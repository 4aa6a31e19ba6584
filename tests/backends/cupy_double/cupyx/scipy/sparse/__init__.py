"""CuPy 13's sparse matrices, as far as they matter here."""

import cupy

conversions = 0


class spmatrix:
    def __init__(self, matrix):
        if matrix.dtype.kind not in "fcb":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._matrix = matrix.asformat(self.format, copy=True)
        self.shape, self.dtype, self.nnz = matrix.shape, matrix.dtype, self._matrix.nnz
        self._publish()

    def _publish(self):
        self.data = cupy.ndarray(self._matrix.data)
        if self.format == "csr":
            self.indptr = cupy.ndarray(self._matrix.indptr.astype("int32"))
            self.indices = cupy.ndarray(self._matrix.indices.astype("int32"))

    def _like(self, kind, matrix):
        cupy._unwrap(self.data)  # the device must be current
        return kind(matrix)

    def get(self):
        self.data.get()
        return self._matrix.copy()

    def copy(self):
        return self._like(type(self), self._matrix)

    def astype(self, t):
        return self._like(type(self), self._matrix.astype(t))

    def tocsr(self):
        global conversions
        conversions += self.format != "csr"
        return self if self.format == "csr" else self._like(csr_matrix, self._matrix)

    def sum_duplicates(self):
        self._matrix.sum_duplicates()
        self._publish()

    def diagonal(self):
        return cupy.ndarray(self.tocsr()._matrix.diagonal())

    @property
    def T(self):
        return self._like(csc_matrix, self._matrix.T)

    def __matmul__(self, x):
        own = self if self.format == "csc" else self.tocsr()
        return cupy._on_device(own._matrix.__matmul__)(x)


csr_matrix, csc_matrix, coo_matrix, dia_matrix = (
    type(f"{name}_matrix", (spmatrix,), {"format": name}) for name in ("csr", "csc", "coo", "dia")
)


def issparse(value):
    return isinstance(value, spmatrix)
