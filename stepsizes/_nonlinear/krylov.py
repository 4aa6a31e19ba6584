"""A derivative on a small Krylov space, from which both certificates read their Newton step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array, Vectors

# A check may take so many products, and one more for every ten gradients or residuals of the run,
# up to the second number. Beyond six vectors, the basis may have so many entries.
_PRODUCTS, _MOST_PRODUCTS, _FEWEST_PRODUCTS, _ENTRIES = 8, 40, 6, 4_000_000
# Up to this size it takes the whole space, and so misses no valley and no saddle.
_WHOLE = 20


class Projection(NamedTuple):
    """The product with ``basis[k]`` is the combination of the basis in column k of `matrix`."""

    basis: list[Array]
    matrix: Array
    first: Array
    """The first starting vector, as such a combination."""

    def combined(self, weights: Array) -> Array:
        """The vector with these coordinates."""
        return sum(weight * v for weight, v in zip(weights.tolist(), self.basis, strict=False))


def project(
    product: Callable[[Array], Array], starts: list[Array], spent: int, vectors: Vectors
) -> Projection:
    """Arnoldi's process on a block of vectors, after a run that has `spent` so many evaluations."""
    n = vectors.total_size * (1 + vectors.is_complex)
    most = min(_PRODUCTS + spent // 10, _MOST_PRODUCTS, max(_ENTRIES // (n or 1), _FEWEST_PRODUCTS))
    most = n if n <= _WHOLE else most
    basis: list[Array] = []

    def coordinates(v: Array) -> Array:
        found, length = np.zeros(most + len(starts)), vectors.norm(v)
        for _ in range(2 * bool(basis)):  # twice is enough (Kahan and Parlett)
            weights = vectors.reduce(vectors.dots(*((u, v) for u in basis)))
            (v,) = vectors.settle(v - sum(own * u for own, u in zip(weights, basis, strict=True)))
            found[: len(basis)] += weights
        if len(basis) < n and (rest := vectors.norm(v)) > math.sqrt(vectors.eps) * length:
            found[len(basis)] = rest
            basis.extend(vectors.settle(v / rest))
        return found

    first, columns = [coordinates(v) for v in starts][0], list[Array]()  # noqa: RUF015
    while len(columns) < min(len(basis), most):
        image = product(basis[len(columns)])
        columns.append(coordinates(image if vectors.peak(image) < math.inf else vectors.zeros()))
    matrix = np.reshape(columns, (-1, first.size)).T
    return Projection(basis, matrix[: len(basis)], first[: len(basis)])
