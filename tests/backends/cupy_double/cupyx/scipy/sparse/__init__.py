"""CuPy 14's sparse matrices, as far as they matter here.

`conversions` counts the changes of format, and `copies` the times that the values are duplicated.
"""

import cupy
from scipy import sparse

conversions = copies = 0


class spmatrix:
    def __init__(self, matrix, shape=None):
        global copies
        if isinstance(matrix, tuple):  # of arrays on the device, which are not copied
            self._matrix = sparse.csr_array(cupy._unwrap(matrix), shape=shape)
        else:
            self._matrix, copies = matrix.asformat(self.format, copy=True), copies + 1
        self.shape, self.dtype = self._matrix.shape, self._matrix.dtype
        if self.dtype.kind not in "fcb":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._publish()

    def _publish(self):
        self.data, self.nnz = cupy.ndarray(self._matrix.data), self._matrix.nnz
        if self.format == "csr":
            self.indptr = cupy.ndarray(self._matrix.indptr)
            self.indices = cupy.ndarray(self._matrix.indices)

    @property
    def has_canonical_format(self):
        return self._matrix.has_canonical_format

    def _like(self, kind, matrix):
        cupy._unwrap(self.data)  # the device must be current
        return kind(matrix)

    def get(self):
        self.data.get()
        return getattr(sparse, f"{self.format}_matrix")(self._matrix, copy=True)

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
        (own := self.tocsr()).sum_duplicates()
        return cupy.ndarray(own._matrix.diagonal())

    @property
    def T(self):
        global copies
        copies -= 1  # CuPy's is a view
        return self._like(csc_matrix, self._matrix.T)

    def toarray(self):
        return cupy._on_device(lambda _: self._matrix.toarray())(self.data)

    def __matmul__(self, x):
        if issparse(x):
            cupy._unwrap(x.data)
            return self._like(csr_matrix, (self._matrix @ x._matrix).sorted_indices())
        own = self if self.format == "csc" else self.tocsr()
        if not own.has_canonical_format:
            own.sum_duplicates()
        return cupy._on_device(own._matrix.__matmul__)(x)


csr_matrix, csc_matrix, coo_matrix, dia_matrix = (
    type(f"{name}_matrix", (spmatrix,), {"format": name}) for name in ("csr", "csc", "coo", "dia")
)


def issparse(value):
    return isinstance(value, spmatrix)


def diags(diagonal):
    return dia_matrix(sparse.diags_array(cupy._unwrap(diagonal)))
