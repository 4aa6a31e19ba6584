"""An operator that gives no entries, with the matrix that probing recovers."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from stepsizes.operators._arrays import CUPY, Array, Sparse, Vectors
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator, host_vectors
from stepsizes.operators._matrix import Matrix
from stepsizes.operators._pattern import Pattern
from stepsizes.operators._probing import Probing

# With more, as on a graph with many hubs, peeling anew takes fewer matvecs.
_MOST_COLOURS = 150


class Recovered(BaseOperator):
    """An operator with its matrix. If that is exact, the operator only verifies the iterations."""

    def __init__(self, operator: BaseOperator, matrix: Sparse, found: Probing) -> None:
        self._operator, self.matrix, self.shape = operator, Matrix(matrix, "A"), operator.shape
        self.is_peeled, self.is_exact, self.image = found.is_peeled, found.is_exact, found.test[1]

    @cached_property
    def pattern(self) -> Pattern:
        """For the next values of a matrix that was dear to find."""
        return Pattern.of(self.matrix._array)

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        users = self._operator._bind(vectors, name, check)
        if vectors.on_host or (vectors.backend is CUPY and self.is_exact):
            own = self._placed(vectors)._bind(vectors, name, check=False)
            if not self.is_exact:  # only then is the function, which is slower, worth its calls
                own = replace(own, apply=users.apply, borrow=users.apply, apply_block=None)
            own = replace(own, matrix=lambda: self.matrix._array)
            return replace(own, reference=users.exact, is_symmetric=True)
        return replace(
            users,
            diagonal=lambda: vectors.space.convert(self.matrix.diagonal(), name),
            matrix=lambda: self.matrix._array,
            entries=getattr(self.matrix._array, "nnz", 0),
        )

    def _placed(self, vectors: Vectors) -> Matrix:
        if vectors.on_host:
            return self.matrix
        if (key := vectors.space.key) not in self._cache:
            placed = vectors.backend.matrix_from_host(self.matrix._array, vectors.space)
            self._cache[key] = Matrix(placed, "A")
        return self._cache[key]  # type: ignore[no-any-return]


class Recovery(Probing):
    """Probes an operator with vectors of its own library."""

    def __init__(self, operator: BaseOperator, bound: BoundOperator, vectors: Vectors) -> None:
        def product(x: Array) -> Array:
            image = (bound.borrow or bound.apply)(vectors.space.convert(x, "x"))
            return vectors.backend.to_host(image)

        super().__init__(product, vectors.size, vectors.space.type_name)
        self._operator, self._vectors, self._form = operator, vectors, bound.form

    def recover(
        self, most_products: float = math.inf, known: Recovered | None = None
    ) -> Recovered | None:
        """None unless the operator is sparse, linear and symmetric, and so many matvecs suffice.

        It may be the `known` one, or have its pattern. A function may read data that has changed.
        """
        if self._vectors.ranks.count > 1:
            return None
        if known and np.allclose(self.test[1], known.image, self._vectors.eps**0.8, 0):
            return known
        if self._form:
            matrix, self.cost = self._form(most_products)
            return None if matrix is None else Recovered(self._operator, matrix, self)
        matrix = None
        if known and known.is_peeled and known.pattern.count <= _MOST_COLOURS:
            matrix = self.refilled(known.pattern)
            matrix = matrix if self.is_exact or not known.is_exact else None
        if not (is_refilled := matrix is not None):
            self.is_peeled, self.is_exact = False, True
            matrix = self.matrix(most_products)
        if matrix is None:
            return None
        recovered = Recovered(self._operator, matrix, self)
        if known and is_refilled:
            recovered.pattern = known.pattern
        try:
            recovered.matrix._bind(host_vectors(self._vectors), "A", check=True)
        except ValueError:
            return None
        return recovered
