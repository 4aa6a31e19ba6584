"""Limited-memory BFGS, from a multiple of the identity, from M, or from a learnt diagonal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from stepsizes._arguments import store_counts
from stepsizes._descent.path import Path
from stepsizes._descent.view import nonconvex_step, safe_first_step
from stepsizes.directions._base import Direction
from stepsizes.directions._learnt import LearntDiagonal
from stepsizes.directions._memory import Memory
from stepsizes.line_searches import LineSearch, Wolfe
from stepsizes.operators._arrays import Array

# Up to this size a hundred pairs cost an iteration less than L-BFGS-B's ten; beyond it, forty do.
_SMALL = 2000
# The entries of S that a long memory may take, and the pairs that are kept at any size.
_ENTRIES, _FEWEST = 8_000_000, 4
_WOLFE = Wolfe()


def afforded_memory(n: int) -> int:
    """How many pairs suit n variables."""
    return 100 if n <= _SMALL else max(min(40, _ENTRIES // n), _FEWEST)


class _QuasiNewton(Direction):
    memory: int | None
    _restarts = _takes_scaling = True
    _learns_diagonal = False

    def __post_init__(self) -> None:
        if self.memory is not None:
            store_counts(self, memory=1)

    @property
    def _default_search(self) -> LineSearch | None:
        return _WOLFE

    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        # A stored method is not checked again, and may hold a whole float.
        pairs = int(self.memory or afforded_memory(path.vectors.total_size))
        return InverseHessian(path, pairs, self._learns_diagonal, first_step).directions()


class InverseHessian:
    """What L-BFGS has learnt since the last move without positive curvature."""

    def __init__(
        self, path: Path, pairs: int, learns_diagonal: bool, first_step: float | None
    ) -> None:
        self._path, self._pairs, self._learns_diagonal = path, pairs, learns_diagonal
        self._before, self._scale, M = path.here, path.here.scale, path.M
        self._keeps_My = M is not None and path.region.is_free and not learns_diagonal
        self._roots = path.vectors.xp.sqrt(M.diagonal()) if M and learns_diagonal else None
        self._forget(first_step / self._scale if first_step else safe_first_step(path))

    def _forget(self, gamma: float) -> None:
        self._gamma = gamma
        self._initial: Array = gamma
        self._memory: Memory | None = None
        vectors, has_bounds = self._path.vectors, not self._path.region.is_free
        self._diagonal = LearntDiagonal(vectors, has_bounds) if self._learns_diagonal else None

    def directions(self) -> Iterator[Array]:
        """Yield the d for the trial x - d, each time that the path has moved."""
        path = self._path
        while True:
            if self._memory is None:
                yield self._gamma * path.here.Mg
            elif path.region.is_free:
                yield self._memory.times(path.here.g, self._initial, path.here.Mg)
            else:
                yield _within_box(path, self._memory, self._initial)
            self._learn()

    def _learn(self) -> None:
        path, before, self._before = self._path, self._before, self._path.here
        vectors, here, M, self._initial = path.vectors, path.here, path.M, None
        # With M, the size of s in its metric is known only for a move along M g.
        least = 0.0 if M else vectors.eps * here.ss**0.5 * here.yy**0.5
        if not min(here.ss, here.yy, here.sy - least) > vectors.tiny:
            step = self._gamma * here.step
            return self._forget(2 * step if M else nonconvex_step(here, step))
        self._gamma, size = here.sy / here.yy, math.sqrt(here.yy)
        s, y = path.move_from(before.x, before.g)
        s, y = vectors.scaled(s, size / here.sy), vectors.scaled(y, 1 / size)
        My = (here.Mg - before.Mg) / size if self._keeps_My else None
        self._memory = self._memory or Memory(vectors, self._pairs, self._keeps_My)
        self._memory.add(s, y, self._gamma, My)
        if self._roots is not None:  # the diagonal is learnt for the rescaled variables
            s, y = s / self._roots, y * self._roots
        diagonal, gamma = self._diagonal, self._gamma
        initial = diagonal.inverse(s, y, gamma, path.trials == 1) if diagonal else gamma
        self._initial = initial * M.diagonal() if M and not self._keeps_My else initial
        return None

    def stored(self) -> dict[str, Any]:
        """All that is known after the last move, as numbers and arrays. It serves no `M`."""
        if self._path.here is not self._before:
            self._learn()
        memory, diagonal = (own and own.stored() for own in (self._memory, self._diagonal))
        steps = {"gamma": self._gamma, "initial": self._initial, "scale": self._scale}
        return {**steps, "memory": memory, "diagonal": diagonal}

    def restore(self, stored: dict[str, Any]) -> None:
        """Take that over, from a run whose gradients may have had another scale."""
        ratio = stored["scale"] / self._scale
        self._gamma, self._initial = ratio * stored["gamma"], ratio * stored["initial"]
        memory = stored["memory"]
        self._memory = memory and Memory.restored(self._path.vectors, memory, ratio)
        if self._diagonal:
            self._diagonal.restore(stored["diagonal"])


def _within_box(path: Path, memory: Memory, initial: Array) -> Array:
    """Variables that a scaled gradient step takes to a bound follow it (Bertsekas 1982)."""
    here, box, xp = path.here, path.region.box, path.vectors.xp
    assert box is not None
    plain = initial * here.g
    are_free = (plain < here.x - box.lower) & (plain > here.x - box.upper)
    mask = xp.astype(are_free, path.vectors.dtype)
    return xp.where(are_free, memory.times(mask * here.g, mask * initial), plain)


@dataclass(frozen=True)
class LBFGS(_QuasiNewton):
    """Limited-memory BFGS (Liu and Nocedal 1989). It takes `M` as its initial inverse Hessian.

    Parameters
    ----------
    memory : int or None
        How many moves are remembered, at two vectors each. None is as in `DiagonalLBFGS`.
    """

    memory: int | None = 10

    _takes_M = True


@dataclass(frozen=True)
class DiagonalLBFGS(_QuasiNewton):
    """Limited-memory BFGS whose initial matrix is a learnt diagonal, which undoes bad scaling.

    Until the diagonal shows bad scaling, this is plain L-BFGS, which among many minimisers finds
    the one nearest to the start.

    Parameters
    ----------
    memory : int, optional
        How many moves are remembered. The default is 100 for up to 2000 variables and 40 for up
        to 200,000. Beyond that it falls as 1 / n, but not below 4.
    """

    memory: int | None = None

    _learns_diagonal = True
