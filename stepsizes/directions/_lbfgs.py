"""Limited-memory BFGS."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from stepsizes._arguments import count
from stepsizes._descent.path import Path
from stepsizes._descent.view import nonconvex_step, safe_first_step
from stepsizes.directions._base import Direction
from stepsizes.operators._arrays import Array


class _Pair(NamedTuple):
    """A move, and the products of its y with the s and M y of each pair up to itself."""

    s: Array
    y: Array
    My: Array
    sy: list[float]
    yMy: list[float]


@dataclass(frozen=True)
class LBFGS(Direction):
    """Limited-memory BFGS (Liu and Nocedal 1989), for objectives whose cost outweighs all else.

    It takes `M` as its initial inverse Hessian, but no bounds. Its two loops run on inner
    products alone, so that a direction needs one reduction.

    Parameters
    ----------
    memory : int
        How many moves are remembered, at two vectors each.
    """

    memory: int = 10

    _takes_M = True
    _takes_bounds = False

    def __post_init__(self) -> None:
        count("memory", self.memory, 1)

    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        pairs: deque[_Pair] = deque(maxlen=self.memory)
        gamma = first_step / path.here.scale if first_step else safe_first_step(path)
        while True:
            before = path.here
            yield _two_loops(path, list(pairs), gamma) if pairs else gamma * before.Mg
            here = path.here
            if here.sy > 0 and here.yy > 0:
                y = here.g - before.g
                pairs.append(
                    _Pair(here.x - before.x, y, here.Mg - before.Mg if path.M else y, [], [])
                )
                gamma = here.sy / here.yy
            else:
                pairs.clear()
                # With M, the size of s in its metric is known only for a move along M g.
                gamma = 2 * gamma if path.M else nonconvex_step(here, gamma * here.step)


def _two_loops(path: Path, pairs: list[_Pair], gamma: float) -> Array:
    vectors, here, m = path.vectors, path.here, len(pairs)
    basis = [pair.s for pair in pairs] + [pair.My for pair in pairs]
    values = vectors.reduce(vectors.dots(*((v, w) for w in (here.g, pairs[-1].y) for v in basis)))
    sg, yMg = values[:m], values[m : 2 * m]
    pairs[-1].sy[:], pairs[-1].yMy[:] = values[2 * m : 3 * m], values[3 * m :]
    pairs[-1].sy[-1] = here.sy  # the very number that was found positive

    # The lists count back from their own pair, so that they survive the loss of older ones.
    def sy(i: int, j: int) -> float:
        return pairs[j].sy[i - j - 1]

    def yMy(i: int, j: int) -> float:
        return pairs[max(i, j)].yMy[-abs(i - j) - 1]

    alpha, sigma = [0.0] * m, [0.0] * m
    for i in reversed(range(m)):
        alpha[i] = (sg[i] - sum(alpha[j] * sy(i, j) for j in range(i + 1, m))) / sy(i, i)
    for i in range(m):
        yr = gamma * (yMg[i] - sum(alpha[j] * yMy(i, j) for j in range(m)))
        sigma[i] = alpha[i] - (yr + sum(sigma[j] * sy(j, i) for j in range(i))) / sy(i, i)
    direction = gamma * here.Mg
    for factor, vector in zip(sigma + [-gamma * a for a in alpha], basis, strict=True):
        direction = vectors.update(direction, factor, vector)
    return direction
