"""The operations of a multigrid cycle across ranks.

Each sends its halo, works on the rank's own block while that travels, and then corrects the border.
"""

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._distributed.halo import Halo
from stepsizes.operators._distributed.row_block import Coupling
from stepsizes.operators._engines import LevelMatrix


class DistributedLevelMatrix(LevelMatrix):
    """A level's matrix, or a prolongation."""

    def __init__(self, own_block: LevelMatrix, coupling: Coupling, halo: Halo) -> None:
        self._own, self._halo, (self._border, self._coupling) = own_block, halo, coupling

    def weights(self, values: Array) -> Array:
        return self._own.weights(values), values[self._border].astype(self._coupling.real.dtype)

    def combine(self, onto: Array, step: float, weights: Array, b: Array, x: Array) -> Array:
        of_all, of_border = weights or (None, 1)
        if x is None:
            return self._own.combine(onto, step, of_all, b, x)
        halo, y = self._halo.begin_fetching(x), self._own.combine(onto, step, of_all, b, x)
        y[self._border] += (1 if b is None else -step) * of_border * (self._coupling @ halo())
        return y


class DistributedRestriction(LevelMatrix):
    """The adjoint of a prolongation. It sends the sums for other ranks' unknowns to them."""

    def __init__(self, own_rows: LevelMatrix, halo_rows: Sparse, halo: Halo) -> None:
        self._own, self._halo_rows, self._halo = own_rows, halo_rows, halo

    def product(self, x: Array) -> Array:
        added_to = self._halo.begin_returning(self._halo_rows @ x)
        return added_to(self._own.product(x))
