"""The V-cycle, on any backend."""

import math
from typing import TYPE_CHECKING, NamedTuple

from stepsizes.operators._arrays import Array, Sparse, Vectors
from stepsizes.operators._distributed.level_matrix import (
    DistributedLevelMatrix,
    DistributedRestriction,
)
from stepsizes.operators._distributed.row_block import Coupling, RowBlock
from stepsizes.operators._engines import LevelMatrix, level_matrix_for, rounding_for

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout
    from stepsizes.operators._preconditioners.multigrid.levels import Levels

# The smoother's degree, and the least eigenvalue that it damps. A level with less than
# this fraction of the finest one's entries can afford the thorough one.
_QUICK, _THOROUGH, _SMALL_FRACTION = (1, 0.2), (3, 0.08), 0.05
# The aggregates of a GPU's set-up are larger. With the quick one they take 20% more iterations.
_ON_DEVICE = 2, 0.1
# The same on the finest level and on the others, if an aggregate becomes several unknowns. On
# elasticity with rigid-body modes in 2-D and 3-D, these halve the iterations and take less time.
_FINEST_OF_BLOCKS, _COARSER_OF_BLOCKS = (2, 0.1), (4, 0.04)


def chebyshev_steps(count: int, lowest: float) -> list[float]:
    """The steps, known in advance, that best damp the eigenvalues from `lowest` to 1."""
    angles = ((k + 0.5) * math.pi / count for k in range(count))
    return [2 / (1 + lowest + (1 - lowest) * math.cos(angle)) for angle in angles]


class _Level(NamedTuple):
    A: LevelMatrix
    weights: Array
    steps: list[float]
    transfers: tuple[LevelMatrix, LevelMatrix] | None
    """From the next level, and to it."""


class Cycle:
    """One V-cycle, with the same smoothing before and after, so that it is symmetric."""

    def __init__(self, hierarchy: "Levels", vectors: Vectors, layout: "Layout | None") -> None:
        """Place the levels where `vectors` live. The finest may have a `layout` already."""
        finest, outer = hierarchy.levels[0], vectors.space
        ranks = finest.A.ranks
        self._vectors = vectors = vectors.alone() if ranks.count == 1 else vectors.among(ranks)
        self._space = outer.single() if hierarchy.is_single else outer
        self.is_rounded = self._space.type_name != outer.type_name
        self._rounding = rounding_for(vectors) if self.is_rounded else None
        self._scale = None if hierarchy.scale is None else outer.convert(hierarchy.scale, "M")
        self._levels = []
        for level in hierarchy.levels:
            if hierarchy.has_blocks:
                smoother = _FINEST_OF_BLOCKS if level is finest else _COARSER_OF_BLOCKS
            elif level.entries < _SMALL_FRACTION * finest.entries:
                smoother = _THOROUGH
            else:
                smoother = _ON_DEVICE if hierarchy.is_on_device else _QUICK
            if level is finest:
                A = self._laid_out(level.A, layout if hierarchy.scale is None else None)
            elif hierarchy.has_blocks and level.entries >= _SMALL_FRACTION * finest.entries:
                A = self._laid_out(level.A, None)
            else:
                A = self._with_halo(self._placed(level.A.own_block()), level.A)
            steps = chebyshev_steps(*smoother)
            transfers = level.P and self._transfers(level.P, level.R)
            self._levels.append(_Level(A, A.weights(level.weights), steps, transfers))
        self._inverse_factors = [self._placed(factor) for factor in hierarchy.inverse_factors]

    def _placed(self, matrix: Sparse, layout: "Layout | None" = None) -> LevelMatrix:
        return level_matrix_for(matrix, self._space, self._vectors.workers, layout)

    def _with_halo(self, own_block: LevelMatrix, rows: RowBlock) -> LevelMatrix:
        if not (rows.halo.spans or rows.halo.needed):
            return own_block
        border, coupling = rows.coupling()
        to_halo = Coupling(border, coupling.astype(self._space.dtype))
        return DistributedLevelMatrix(own_block, to_halo, rows.halo)

    def _laid_out(self, A: RowBlock, layout: "Layout | None") -> LevelMatrix:
        vectors = self._vectors
        if layout is None and vectors.on_host and A.size:
            from stepsizes.operators._engines.cpu.analysis import choose_layout

            dtype = vectors.dtype if vectors.is_complex else A.matrix.dtype
            layout = choose_layout(A.own_block(), dtype, lambda: True, vectors.workers)
        # With a layout, the columns of the halo are not read.
        return self._with_halo(self._placed(A.matrix, layout), A)

    def _transfers(self, P: RowBlock, R: Sparse) -> tuple[LevelMatrix, LevelMatrix]:
        prolongation, halo = self._with_halo(self._placed(P.own_block()), P), P.halo
        if not (halo.spans or halo.needed):
            return prolongation, self._placed(R)
        halo_rows = R[halo.size :].astype(self._space.dtype)
        return prolongation, DistributedRestriction(self._placed(R[: halo.size]), halo_rows, halo)

    def __call__(self, b: Array) -> Array:
        b = b if self._scale is None else self._scale * b
        if self._rounding:
            rounded, size = self._rounding.narrowed(b)
            x = self._rounding.widened(self._descend(0, rounded), size)
        else:
            x = self._descend(0, b)
            x = x if self._vectors.on_host else self._vectors.copy(x)  # it may be a work vector
        return x if self._scale is None else self._scale * x

    def _descend(self, depth: int, b: Array) -> Array:
        A, weights, steps, transfers = self._levels[depth]
        if transfers is None and self._inverse_factors:
            for factor in self._inverse_factors:
                b = factor.product(b)
            return b
        x = None
        for step in steps:
            x = A.relax(x, step, weights, b)
        if transfers is not None:
            P, R = transfers
            x = P.add_product(x, self._descend(depth + 1, R.product(A.residual(b, x))))
        for step in reversed(steps):
            x = A.relax(x, step, weights, b)
        return x
