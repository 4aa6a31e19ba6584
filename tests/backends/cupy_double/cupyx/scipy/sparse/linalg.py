"""CuPy's LinearOperator, which is unrelated to SciPy's."""


class LinearOperator:
    def __init__(self, shape, matvec, dtype):
        self.shape, self.dtype, self._matvec = shape, dtype, matvec

    def matvec(self, x):
        if x.shape not in (self.shape[1:], (self.shape[1], 1)):
            raise ValueError("dimension mismatch")
        return self._matvec(x)

    __matmul__ = __call__ = matvec
