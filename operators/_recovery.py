"""The matrix of a local operator, from a few dozen products (Curtis, Powell and Reid 1974).

Impulses show the offsets at which entries lie. If no two offsets agree modulo p, then unknown i
gets the colour i mod p, and one probe for each colour gives every entry. No grid is needed, so
periodic edges and components are no trouble.
"""

import dataclasses
import math

import numpy as np

from stepsizes.operators._arrays import Array, Sparse, Vectors, fits_in_memory
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator, host_vectors
from stepsizes.operators._matrix import Matrix
from stepsizes.operators._offsets import from_offsets

_MOST_OFFSETS = 160
# The probe has an impulse for this many unknowns, so that few of their responses overlap.
_PROBE_SPACING = 400
# In a local operator, each new impulse leaves at most this fraction of the probe unexplained.
_SHRINKING = 0.9
# Offsets that only a corner has escape the probe. Each further round looks at a few wrong rows.
_ROUNDS, _WRONG_ROWS = 3, 4
# A row's product may differ from the operator's by this many roundings of its terms.
_AGREEMENT_EPS = 64


class Recovered(BaseOperator):
    """An operator with its matrix, which the iterations use while the operator verifies them."""

    def __init__(self, operator: BaseOperator, matrix: Sparse) -> None:
        self._operator, self.matrix, self.shape = operator, Matrix(matrix, "A"), operator.shape

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        users = self._operator._bind(vectors, name, check)
        if vectors.on_host:
            own = self.matrix._bind(vectors, name, check=False)
            return dataclasses.replace(own, reference=users.exact, is_symmetric=True)
        return dataclasses.replace(
            users,
            diagonal=lambda: vectors.space.convert(self.matrix.diagonal(), name),
            matrix=lambda: self.matrix._array,
        )


class Recovery:
    """Asks an operator for products, and counts them."""

    def __init__(self, operator: BaseOperator, bound: BoundOperator, vectors: Vectors) -> None:
        self._operator, self._bound, self._vectors = operator, bound, vectors
        self._n, self._dtype = vectors.size, np.dtype(vectors.space.type_name)
        self._offsets = np.zeros(1, np.int64)
        self.nmatvec = 0

    def recover(self, most_products: float = math.inf) -> Recovered | None:
        """None unless the operator is local, linear and symmetric, and that many products do."""
        if self._vectors.ranks.count > 1 or not self._find_offsets():
            return None
        for _ in range(_ROUNDS):
            colours = self._colour_count()
            nbytes = self._n * self._offsets.size * 2 * (self._dtype.itemsize + 4)
            if self.nmatvec + colours > most_products or not fits_in_memory(nbytes):
                return None
            matrix = self._probe_by_colours(colours)
            wrong, known = self._wrong_rows(matrix), self._offsets.size
            if not wrong.size:
                return self._if_symmetric(matrix)
            places = np.unique(wrong[np.linspace(0, wrong.size - 1, _WRONG_ROWS).astype(int)])
            if not all(map(self._learn_from, places)) or self._offsets.size == known:
                break
        return None

    def still_holds(self, recovered: Recovered) -> bool:
        """Whether the operator is what it was. A function may read data that has changed."""
        return not self._wrong_rows(recovered.matrix._array).size

    def _product(self, x: Array) -> Array:
        self.nmatvec += 1
        vectors, bound = self._vectors, self._bound
        return vectors.backend.to_host((bound.borrow or bound.apply)(vectors.space.convert(x, "x")))

    def _response(self, places: Array) -> Array:
        impulses = np.zeros(self._n, self._dtype)
        impulses[places] = 1
        return self._product(impulses)

    def _learn_from(self, place: int) -> bool:
        """Add the offsets of one column and their mirrors, and return whether they are few."""
        offsets = np.flatnonzero(self._response(place) != 0) - place
        if offsets.size > _MOST_OFFSETS:
            return False
        self._offsets = np.unique(np.concatenate([self._offsets, offsets, -offsets]))
        return bool(self._offsets.size <= _MOST_OFFSETS)

    def _find_offsets(self) -> bool:
        """Add impulses until they explain the response to a scattered probe."""
        n = self._n
        if not self._learn_from(0):
            return False
        probe = np.random.default_rng(0).integers(n, size=n // _PROBE_SPACING + 4)
        is_stray, before = self._response(probe) != 0, math.inf
        while True:
            reached = np.add.outer(probe, self._offsets)
            is_stray[reached[(reached >= 0) & (reached < n)]] = False
            strays = np.flatnonzero(is_stray)
            if not strays.size:
                return True
            if strays.size > _SHRINKING * before or not self._learn_from(strays[strays.size // 2]):
                return False
            before = strays.size

    def _colour_count(self) -> int:
        offsets = self._offsets.tolist()
        counts = range(len(offsets), self._n)
        return next((p for p in counts if len({k % p for k in offsets}) == len(offsets)), self._n)

    def _probe_by_colours(self, colours: int) -> Sparse:
        n, table = self._n, np.zeros((self._n, self._offsets.size), self._dtype)
        for colour in range(colours):
            response = self._response(slice(colour, None, colours))
            for k, offset in enumerate(self._offsets.tolist()):
                first = max(-offset, 0)
                rows = slice(
                    first + (colour - offset - first) % colours, min(n, n - offset), colours
                )
                table[rows, k] = response[rows]
        return from_offsets(table, self._offsets)

    def _wrong_rows(self, matrix: Sparse) -> Array:
        """Where the matrix and the operator differ on a random vector, by more than rounding."""
        u = np.random.default_rng(1).uniform(-1, 1, self._n).astype(self._dtype)
        if self._vectors.is_complex:  # a function that conjugates is not linear
            u += 1j * u[::-1]
        # Whatever the operator does to its argument, the matrix has seen it first.
        gap, rounding = matrix @ u, _AGREEMENT_EPS * self._vectors.eps
        gap = abs(gap - self._product(u))
        doubtful = np.flatnonzero(~(gap <= rounding * abs(matrix.diagonal())))
        return doubtful[~(gap[doubtful] <= rounding * abs(matrix[doubtful]).sum(axis=1))]

    def _if_symmetric(self, matrix: Sparse) -> Recovered | None:
        recovered = Recovered(self._operator, matrix)
        try:
            recovered.matrix._bind(host_vectors(self._vectors), "A", check=True)
        except ValueError:
            return None
        return recovered
