"""Limited-memory BFGS, from a multiple of the identity, from M, or from a learnt diagonal."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from stepsizes._arguments import count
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
            count("memory", self.memory, 1)

    @property
    def _default_search(self) -> LineSearch | None:
        return _WOLFE

    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        gamma = first_step / path.here.scale if first_step else safe_first_step(path)
        while True:
            gamma = yield from self._while_convex(path, gamma)

    def _while_convex(self, path: Path, gamma: float) -> Generator[Array, None, float]:
        """Go on from a gradient step until the curvature is not positive; return the next step."""
        vectors, region, M = path.vectors, path.region, path.M
        diagonal = LearntDiagonal(vectors) if self._learns_diagonal else None
        keeps_My, memory = M is not None and region.is_free and not diagonal, None
        roots = vectors.xp.sqrt(M.diagonal()) if M and diagonal else None
        before = path.here
        yield gamma * before.Mg
        # With M, the size of s in its metric is known only for a move along M g.
        least_cosine, tiny = 0.0 if M else vectors.eps, vectors.tiny
        while True:
            here = path.here
            if (
                not min(here.ss, here.yy, here.sy - least_cosine * here.ss**0.5 * here.yy**0.5)
                > tiny
            ):
                return 2 * gamma * here.step if M else nonconvex_step(here, gamma * here.step)
            gamma, size = here.sy / here.yy, math.sqrt(here.yy)
            s, y = path.move_from(before.x, before.g)
            s, y = vectors.scaled(s, size / here.sy), vectors.scaled(y, 1 / size)
            memory = memory or Memory(
                vectors, int(self.memory or afforded_memory(vectors.total_size)), keeps_My
            )
            memory.add(s, y, gamma, (here.Mg - before.Mg) / size if keeps_My else None)
            if roots is not None:  # the diagonal is learnt for the rescaled variables
                s, y = s / roots, y * roots
            initial = diagonal.inverse(s, y, gamma, path.trials == 1) if diagonal else gamma
            if M and not keeps_My:
                initial = initial * M.diagonal()
            before = here
            del s, y
            if region.is_free:
                yield memory.times(here.g, initial, here.Mg)
            else:
                yield _within_box(path, memory, initial)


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
