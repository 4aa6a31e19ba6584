"""Rows that hold only their diagonal, with their columns left in place.

Finite-element codes impose boundary values so. Those unknowns are known, and a run that starts
from them never moves them. So it can step with the symmetric matrix that lacks their columns.
"""

import dataclasses

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse, Vectors
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import Action, host_vectors
from stepsizes.operators._matrix import AsymmetryError, Matrix


class Decoupled(BaseOperator):
    """A matrix, and the symmetric one that takes its steps."""

    def __init__(self, given: Matrix, symmetric: Matrix, is_known: Array, diagonal: Array) -> None:
        self._given, self._symmetric, self.shape = given, symmetric, given.shape
        self._array = given._array
        self._known, self._divisors = is_known.astype(float), np.where(is_known, diagonal, 1)

    def _bind(self, vectors: Vectors, name: str, check: bool) -> Action:
        exact, xp = self._given._prepared(vectors, name).product, vectors.xp
        is_known = vectors.space.convert(self._known, name) != 0
        divisors = vectors.space.convert(self._divisors, name)

        def pin(x: Array, b: Array) -> Array:
            return xp.where(is_known, b / divisors, vectors.zeros() if x is None else x)

        own = self._symmetric._bind(vectors, name, check=False)
        return dataclasses.replace(own, reference=exact, pin=pin, is_symmetric=True)


def symmetric_form(A: BaseOperator, vectors: Vectors, check: bool) -> tuple[BaseOperator, Action]:
    """`A` or else its decoupled form, with its action."""
    try:
        return A, A._bind(vectors, "A", check)
    except AsymmetryError:
        if not isinstance(A, Matrix) or (decoupled := decouple(A, vectors)) is None:
            raise
    return decoupled, decoupled._bind(vectors, "A", check)


def decouple(A: Matrix, vectors: Vectors) -> Decoupled | None:
    """None unless that makes the matrix symmetric."""
    key = "decoupled", vectors.space.type_name
    if key not in A._cache:
        A._cache[key] = _decouple(A, vectors) if vectors.ranks.count == 1 else None
    return A._cache[key]  # type: ignore[no-any-return]


def _decouple(A: Matrix, vectors: Vectors) -> Decoupled | None:
    backend, prepared = vectors.backend, A._prepared(vectors, "A")
    given, diagonal = prepared.matrix, backend.to_host(prepared.diagonal)
    matrix = sparse.csr_array(backend.matrix_to_host(given), copy=True)
    if not matrix.data.all():
        matrix.eliminate_zeros()
    is_known = (np.diff(matrix.indptr) == 1) & (diagonal != 0)
    if not is_known.any() or is_known.all():
        return None
    (places,) = is_known[matrix.indices].nonzero()
    offsets = matrix.indices[places] - (matrix.indptr.searchsorted(places, "right") - 1)
    # With known unknowns to one side only, a triangle may be missing.
    if not offsets.min() < 0 < offsets.max() and _is_triangular(matrix):
        return None
    # With a diagonal like the others, the known rows disturb no preconditioner.
    matrix.data[places] = (offsets == 0) * (abs(diagonal[is_known.argmin()]) or 1)
    matrix.eliminate_zeros()
    symmetric = Matrix(matrix, "A")
    try:
        symmetric._bind(host_vectors(vectors), "A", check=True)
    except ValueError:
        return None
    if not (vectors.on_host and backend.is_sparse(given)):
        host = matrix if backend.is_sparse(given) else matrix.toarray()
        symmetric = Matrix(backend.matrix_from_host(host, vectors.space), "A")
    return Decoupled(A, symmetric, is_known, diagonal)


def _is_triangular(matrix: Sparse) -> bool:
    return not (sparse.tril(matrix, -1).nnz and sparse.triu(matrix, 1).nnz)
