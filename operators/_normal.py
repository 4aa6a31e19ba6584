"""Least squares through the normal equations."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._adapters import is_matrix
from stepsizes.operators._arrays import Array, Space, Vectors, common_space, fits_in_memory
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._functions import UserOperator
from stepsizes.operators._validation import valid_matrix

# Forming a dense product takes one matvec for so many columns, and a sparse one so many for each
# entry of a row. Measured on regressions with 100 to 260,000 columns.
_COLUMNS_PER_MATVEC, _SPARSE_TERM = 30, 4
# With the copies that the product and its layout take, it may fill half of the free memory.
_BYTES_PER_ENTRY = 2 * 3 * 12


class NormalEquations(BaseOperator):
    """The operator ``A^H A + damping * I``.

    Solving with it and the right-hand side ``rhs(b)`` minimises
    ``|A x - b|^2 + damping * |x|^2``. Its condition number is the square of A's. If `A` is a
    matrix, `stepsizes.solve` forms the product when that pays and fits in memory.

    Parameters
    ----------
    A : matrix or operator
        Of any shape. An operator needs ``shape``, ``matvec`` and ``rmatvec``, as those of SciPy
        and PyLops have.
    damping : float
        The weight of ``|x|^2``: the square of ``damp`` in SciPy's ``lsqr``.

    Examples
    --------
    >>> import stepsizes as ss
    >>> normal = ss.operators.NormalEquations([[1.0], [1.0]])
    >>> ss.solve(normal, normal.rhs([1.0, 3.0])).x
    array([2.])
    """

    _calls_user_code = True  # even a matrix is not copied

    def __init__(self, A: Any, damping: float = 0.0) -> None:
        if not 0 <= damping < math.inf:
            raise ValueError(f"damping must be finite and not negative, but got {damping!r}.")
        if is_matrix(A):
            self._hold(A, valid_matrix(A, "A"))
            A = self._array
        elif not all(hasattr(A, name) for name in ("shape", "matvec", "rmatvec")):
            raise TypeError("A must be a matrix, or an operator with shape, matvec and rmatvec.")
        self._A, self._damping = A, float(damping)
        self.shape, self.dtype = (int(A.shape[1]),) * 2, getattr(A, "dtype", None)

    def rhs(self, b: Any) -> Array:
        """Return ``A^H b``, the right-hand side that goes with the data `b`."""
        space = common_space({"b": b, "A": self._array}, (self.dtype,))
        with space.selected():
            b = space.convert(b, "b")
            if b.ndim not in (1, 2) or b.shape[0] != self._A.shape[0]:
                raise ValueError(f"A has shape {tuple(self._A.shape)} but b has {tuple(b.shape)}.")
            _, adjoint, _ = self._products(space)
            if b.ndim == 1:
                return adjoint(b)
            if not b.shape[1]:
                return space.xp.reshape(b, (self.shape[0], 0))
            return space.xp.stack([adjoint(b[:, k]) for k in range(b.shape[1])], axis=1)

    def _products(self, space: Space) -> tuple[Any, Any, Any]:
        """Multiplication by A and by its adjoint, and the matrix if there is one."""
        if self._array is None:
            return self._A.matvec, self._A.rmatvec, None
        matrix = space.backend.prepare(self._array, space.dtype, copy=False)
        transpose, conj = space.backend.transpose(matrix), space.xp.conj
        if "complex" in space.type_name:
            return matrix.__matmul__, lambda y: conj(transpose @ conj(y)), matrix
        return matrix.__matmul__, transpose.__matmul__, matrix

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        forward, adjoint, matrix = self._products(vectors.space)
        xp, backend = vectors.xp, vectors.backend

        def product(x: Array) -> Array:
            damped = self._damping * x if self._damping else None  # before A can change x
            y = xp.reshape(adjoint(forward(x)), (-1,))
            return y if damped is None else y + damped

        def diagonal() -> Array:
            if not backend.is_sparse(matrix):
                squares = xp.sum(xp.abs(matrix) ** 2, axis=0)
            elif vectors.on_host:
                squares = xp.ravel(matrix.multiply(matrix.conj()).sum(axis=0))
            else:
                return None
            return vectors.space.convert(squares, name) + self._damping

        if matrix is None:
            bound = UserOperator(product, self.shape[:1], None)._bind(vectors, name, check)
            return replace(bound, grid=tuple(getattr(self._A, "dims", self.shape[:1])))
        if check and not bool(xp.all(xp.isfinite(backend.entries(matrix)))):
            raise ValueError(f"{name} is not finite: it holds NaN or infinity.")
        form = partial(self._formed, matrix, vectors)
        bound = BoundOperator(product, diagonal, form=form, is_symmetric=True)
        if backend.is_sparse(matrix):
            return replace(bound, sparse_entries_read=2 * math.prod(backend.entries(matrix).shape))

        def block_product(block: Array) -> Array:
            return adjoint(forward(block)) + self._damping * block

        return replace(bound, offered_block=block_product)

    def _formed(self, matrix: Any, vectors: Vectors, most: float) -> tuple[Any, float]:
        """The product, or None; and its cost in matvecs, or 0 if it would not fit."""
        X, n = vectors.backend.matrix_to_host(matrix), vectors.size
        entries, cost = n * n, n / _COLUMNS_PER_MATVEC
        if sparse.issparse(X):  # a long row makes a dense block
            terms = float(np.sum(np.diff(X.indptr).astype(float) ** 2))
            entries, cost = min(int(terms) + n, entries), _SPARSE_TERM * terms / max(X.nnz, 1)
        if not fits_in_memory(_BYTES_PER_ENTRY * entries):
            return None, 0.0
        if cost > most:
            return None, cost
        gram = X.T.conj(copy=False).tocsr() @ X if sparse.issparse(X) else X.T.conj() @ X
        return gram + sparse.eye_array(n, dtype=X.dtype) * self._damping, cost
