"""Dirichlet unknowns: rows that hold only their diagonal, with their columns left in place.

Finite-element codes impose boundary values so. A run that starts from those values never moves
them, so it can iterate with the symmetric matrix from which their columns are eliminated.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse, Vectors
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator, host_vectors
from stepsizes.operators._matrix import AsymmetryError, Matrix


class Eliminated(BaseOperator):
    """A matrix, and the symmetric one that the iterations use."""

    def __init__(
        self, given: Matrix, symmetric: Matrix, is_dirichlet: Array, diagonal: Array
    ) -> None:
        self._given, self._symmetric, self.shape = given, symmetric, given.shape
        self._array = given._array
        self._is_dirichlet = is_dirichlet.astype(float)
        self._divisors = np.where(is_dirichlet, diagonal, 1)

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        exact, xp = self._given._prepared(vectors, name).product, vectors.xp
        is_dirichlet = vectors.space.convert(self._is_dirichlet, name) != 0
        divisors = vectors.space.convert(self._divisors, name)

        def set_dirichlet(x: Array, b: Array) -> Array:
            return xp.where(is_dirichlet, b / divisors, vectors.zeros() if x is None else x)

        own = self._symmetric._bind(vectors, name, check=False)
        return replace(own, reference=exact, set_dirichlet=set_dirichlet, is_symmetric=True)


def symmetric_form(
    A: BaseOperator, vectors: Vectors, check: bool
) -> tuple[BaseOperator, BoundOperator]:
    """`A`, or else `A` with its Dirichlet unknowns eliminated, and the same bound to `vectors`."""
    try:
        return A, A._bind(vectors, "A", check)
    except AsymmetryError:
        if not isinstance(A, Matrix) or (eliminated := eliminate(A, vectors)) is None:
            raise
    return eliminated, eliminated._bind(vectors, "A", check)


def eliminate(A: Matrix, vectors: Vectors) -> Eliminated | None:
    """None unless that makes the matrix symmetric."""
    key = "eliminated", vectors.space.type_name
    if key not in A._cache:
        A._cache[key] = _eliminate(A, vectors) if vectors.ranks.count == 1 else None
    return A._cache[key]  # type: ignore[no-any-return]


def _eliminate(A: Matrix, vectors: Vectors) -> Eliminated | None:
    backend, prepared = vectors.backend, A._prepared(vectors, "A")
    given, diagonal = prepared.matrix, backend.to_host(prepared.diagonal())
    matrix = sparse.csr_array(backend.matrix_to_host(given), copy=True)
    matrix.sum_duplicates()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    is_dirichlet = (np.diff(matrix.indptr) == 1) & (diagonal != 0)
    if not is_dirichlet.any() or is_dirichlet.all():
        return None
    (places,) = is_dirichlet[matrix.indices].nonzero()
    offsets = matrix.indices[places] - (matrix.indptr.searchsorted(places, "right") - 1)
    # With Dirichlet unknowns to one side only, a triangle may be missing.
    if not offsets.min() < 0 < offsets.max() and _is_triangular(matrix):
        return None
    # With a diagonal like the others, the Dirichlet rows disturb no preconditioner.
    matrix.data[places] = (offsets == 0) * (abs(diagonal[is_dirichlet.argmin()]) or 1)
    matrix.eliminate_zeros()
    symmetric = Matrix(matrix, "A")
    try:
        symmetric._bind(host_vectors(vectors), "A", check=True)
    except ValueError:
        return None
    if not (vectors.on_host and backend.is_sparse(given)):
        host = matrix if backend.is_sparse(given) else matrix.toarray()
        symmetric = Matrix(backend.matrix_from_host(host, vectors.space), "A")
    return Eliminated(A, symmetric, is_dirichlet, diagonal)


def _is_triangular(matrix: Sparse) -> bool:
    return not (sparse.tril(matrix, -1).nnz and sparse.triu(matrix, 1).nnz)
