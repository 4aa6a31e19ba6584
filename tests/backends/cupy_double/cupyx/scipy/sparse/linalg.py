"""CuPy 14's cg, and its LinearOperator, which is unrelated to SciPy's."""

import cupy
from scipy.sparse import linalg


def cg(A, b, x0=None, *, rtol=1e-05, atol=0.0, maxiter=None, M=None, callback=None):
    M = M and M._matrix
    x, failure = linalg.cg(A._matrix, cupy._unwrap(b), rtol=rtol, atol=atol, maxiter=maxiter, M=M)
    return cupy.ndarray(x), failure


class LinearOperator:
    def __init__(self, shape, matvec, dtype):
        self.shape, self.dtype, self._matvec = shape, dtype, matvec

    def matvec(self, x):
        if x.shape not in (self.shape[1:], (self.shape[1], 1)):
            raise ValueError("dimension mismatch")
        return self._matvec(x)

    __matmul__ = __call__ = matvec
