"""The scale of each variable, found by equilibrating the Hessian (Ruiz 2001).

Neither x nor the gradient shows it: a huge variable may start at 0, and has a tiny slope anywhere.
"""

import math

from stepsizes._descent.path import Path, Point
from stepsizes.operators._arrays import Array

# As powers of epsilon times a variable's size: its first move; its shortest, which keeps some
# digits; and its longest, unless its slope hardly changes.
_FIRST, _SHORTEST, _LONGEST = 0.35, 0.6, 0.2
# A move is kept if it is within the first factor of the right one, and changes by at most the next.
_CLOSE, _GROWTH = 6.0, 1e3
# Enough to cross 1e30, between the largest units and the smallest.
_MOST_ROUNDS = 14


def measure_scales(path: Path, point: Point, energy: float) -> tuple[Array, Array]:
    """For each variable, a move that raises f by about `energy`, and the inverse curvature."""
    vectors, xp, region, x = path.vectors, path.vectors.xp, path.region, point.x
    g, eps, zeros = point.g / point.scale, vectors.eps, vectors.zeros()
    sizes = xp.maximum(xp.abs(x), xp.where(path.x0 == 0, zeros + 1, xp.abs(path.x0)))
    moves = eps**_FIRST * xp.where(x == 0, sizes, xp.maximum(xp.abs(x), eps * sizes))
    usual = eps**_LONGEST * sizes
    is_open, steps = region.free_part(x, g, zeros + 1) > 0, usual / energy * usual
    for seed in range(_MOST_ROUNDS):
        if not vectors.any(is_open):
            break
        # Random factors keep the moves of coupled variables from cancelling each other's effect.
        tried = xp.where(is_open, xp.where(g > 0, -moves, moves), zeros) * vectors.random(seed % 3)
        change = xp.abs(path.gradient_at(region.nearest(x + tried / 2)) - g)
        if not vectors.peak(change) < math.inf:
            moves = xp.where(is_open, moves / _GROWTH, moves)
            continue
        change = xp.maximum(change, math.sqrt(eps) * xp.abs(g))
        steps = xp.where(is_open & (change > 0), moves / change, steps)
        # On the tail of an exponential, a longer move would find a wall on the other side.
        longest = xp.maximum(usual, steps * xp.abs(g) / 10)
        better = xp.minimum(math.sqrt(energy) * xp.sqrt(steps), longest)
        better = xp.maximum(better, eps**_SHORTEST * xp.abs(x))
        is_open = is_open & ((better > _CLOSE * moves) | (_CLOSE * better < moves))
        better = vectors.clip(better, moves / _GROWTH, moves * _GROWTH)
        moves, steps = vectors.settle(xp.where(is_open, better, moves), steps)
    return moves, xp.minimum(steps, zeros + vectors.huge * eps)
