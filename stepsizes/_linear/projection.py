"""A start from the A-orthogonal projection on earlier solutions (Fischer 1998).

Coefficients are real, so a complex space counts as a real one of twice the dimension.
"""

import math
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from stepsizes._linear.column import Column
from stepsizes._linear.system import System
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Vectors, fits_in_memory
from stepsizes.operators._engines import Matvec

_MOST_VECTORS = 16
# A full basis shrinks to the span of this many of the latest solutions, or of this many for a new
# matrix, where each costs a matvec. Larger bases saved no iterations on the heat and cavity jobs.
_KEPT, _KEPT_FOR_NEW_VALUES = 8, 4
MOST_COLUMNS = 4
"""With more columns than this, one solve would push the earlier ones out of the basis."""
# One pass of Gram-Schmidt will do for a vector that keeps this fraction of its energy.
_LEAST_ENERGY = 1e-4
# Projecting starts when a solve costs this many times as much; it seldom saves over half of one.
_WORTH_TRYING = 3
# It takes two inner products and three updates with each vector of a usual basis. Each of those
# costs a fifth of an iteration's calls, and for each unknown as much as this many entries of A.
_OPERATIONS, _ENTRIES = 5 * (_KEPT + _MOST_VECTORS) // 2, 0.4


class Guess(NamedTuple):
    """A start for one right-hand side, and its coordinates."""

    x: Array
    coordinates: Array


class Basis(NamedTuple):
    """An A-orthonormal basis, and the coordinates in it of the latest solutions."""

    vectors: tuple[Array, ...] = ()
    solutions: Array = np.zeros((0, 0))
    """A column for each."""
    is_stale: bool = False
    """Whether it is orthonormal for an earlier matrix."""

    def guesses(self, bs: list[Array], system: System, A: Matvec) -> tuple["Basis", list[Guess]]:
        """Itself for the present matrix, with room for these columns, and a start for each."""
        vectors, set_dirichlet, guesses = system.vectors, system.A.set_dirichlet, []
        basis = self._for_matrix(A, vectors) if self.is_stale else self
        if len(basis.vectors) + len(bs) > _MOST_VECTORS:
            basis = basis._shrunk(_KEPT, vectors)
        for b in bs if basis.vectors else ():
            x = vectors.zeros()
            if set_dirichlet:  # the basis is zero there, and serves the condensed system
                b = b - system.A.exact(x := set_dirichlet(None, b))
            coordinates = basis._coordinates(b, vectors)
            guesses.append(Guess(basis._added_to(x, coordinates, vectors), coordinates))
        return basis, guesses

    def after(self, columns: list[Column], guesses: list[Guess], A: Matvec) -> "Basis":
        """With these solutions, at a matvec for each, once a solve has cost far more than that."""
        basis, system, vectors = self, columns[0].system, columns[0].vectors
        if system.is_direct:
            return Basis()
        is_solved = (own.status is Status.CONVERGED and own.scale == 1 for own in columns)
        if not (all(is_solved) and system.A_scale == 1 and (self.vectors or _pays(columns))):
            return self
        for column, guess in zip_longest(columns, guesses):
            rest, known = vectors.copy(column.best), np.zeros(len(basis.vectors))
            if guess:
                rest = vectors.update(rest, -1.0, guess.x)
                known[: guess.coordinates.size] = guess.coordinates
            if system.A.set_dirichlet:
                rest = system.A.set_dirichlet(rest, vectors.zeros())
            basis = basis._extended(rest, known, A, vectors)
        return basis

    def _coordinates(self, image: Array, vectors: Vectors) -> Array:
        """Those of the projection of the x for which A x is `image`."""
        return np.array(vectors.reduce(vectors.dots(*[(own, image) for own in self.vectors])))

    def _added_to(self, x: Array, coordinates: Array, vectors: Vectors) -> Array:
        """`x`, which is given up, plus a combination of the basis."""
        for own, factor in zip(self.vectors, coordinates.tolist(), strict=True):
            x = vectors.update(x, factor, own)
        return vectors.settle(x)[0]

    def _extended(self, rest: Array, known: Array, A: Matvec, vectors: Vectors) -> "Basis":
        """With one more solution: `rest`, which is given up, plus the `known` coordinates."""
        overlap = self._coordinates(image := A(rest), vectors)
        energy = vectors.inner(rest, image)
        own_energy, basis = energy - overlap @ overlap, self.vectors
        coordinates, solutions = known + overlap, self.solutions
        if not np.isfinite(own_energy):
            return self
        if own_energy > _LEAST_ENERGY * energy > 0:
            length = math.sqrt(own_energy)
            basis += (vectors.scaled(self._added_to(rest, -overlap, vectors), 1 / length),)
            coordinates = np.append(coordinates, length)
            solutions = np.pad(solutions, ((0, 1), (0, 0)))
        return Basis(basis, np.column_stack([solutions, coordinates])[:, -_KEPT:])

    def _shrunk(self, count: int, vectors: Vectors) -> "Basis":
        """A basis of the span of the latest `count` solutions."""
        rotation, solutions = np.linalg.qr(self.solutions[:, -count:])
        rotated = (self._added_to(vectors.zeros(), own, vectors) for own in rotation.T)
        return Basis(tuple(rotated), solutions)

    def _for_matrix(self, A: Matvec, vectors: Vectors) -> "Basis":
        """A basis of the latest solutions that is orthonormal for another matrix."""
        old, new = self._shrunk(_KEPT_FOR_NEW_VALUES, vectors), Basis()
        for own in old.vectors:
            new = new._extended(own, np.zeros(len(new.vectors)), A, vectors)
        is_whole = new.solutions.shape[1] == len(old.vectors)
        return Basis(new.vectors, new.solutions @ old.solutions) if is_whole else Basis()


def _pays(columns: list[Column]) -> bool:
    """Whether to begin a basis. It may take a quarter of the free memory."""
    system, vectors, table = columns[0].system, columns[0].vectors, columns[0].system.table
    operation = table.call / 5 + _ENTRIES * table.entry * system.info.size
    cost = 2 * table.iteration(system.info) + _OPERATIONS * operation
    spent = (min(own.recurrence.nit for own in columns) - 1) * system.cost.iteration
    nbytes = 4 * _MOST_VECTORS * np.dtype(vectors.space.type_name).itemsize * vectors.size
    return spent > _WORTH_TRYING * cost and all(vectors.ranks.gather(fits_in_memory(nbytes)))
