"""CG as pure functions, for compiled loops and stacks. `dot` is the real inner product."""

import math
from collections.abc import Callable
from typing import NamedTuple

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.bound import Matvec

Dot = Callable[[Array, Array], Array]
Grid = tuple[int, ...] | None


class Iterate(NamedTuple):
    """CG's vectors, and the inner products that the next iteration needs."""

    x: Array
    g: Array
    d: Array
    q: Array
    gg: Array
    gMg: Array
    dq: Array

    @property
    def is_sound(self) -> Array:
        """As `interface.is_sound`."""
        return (self.gMg > 0) & (self.dq > 0) & (self.gg + self.gMg + self.dq < math.inf)

    def reshaped(self, grid: Grid, is_flat: bool = False) -> "Iterate":
        """With the vectors in the grid's shape, or flat again. Without a grid, as it is."""
        if not grid:
            return self
        x, g, d, q = (own.reshape(-1 if is_flat else grid) for own in self[:4])
        return self._replace(x=x, g=g, d=d, q=q)


def on_grid(apply: Matvec, grid: Grid) -> Matvec:
    """The same matvec for such vectors. XLA's loop over a stencil is then a fifth faster."""
    return (lambda u: apply(u.reshape(-1)).reshape(grid)) if grid else apply


def turn(
    A: Matvec, M: Matvec | None, dot: Dot, x: Array, g: Array, last: Iterate | None = None
) -> Iterate:
    """Form the direction at `x`, and A times it."""
    z, gg = g if M is None else M(g), dot(g, g)
    gMg = gg if M is None else dot(g, z)
    d = z if last is None else z + gMg / last.gMg * last.d
    q = A(d)
    return Iterate(x, g, d, q, gg, gMg, dot(d, q))


def step(A: Matvec, M: Matvec | None, dot: Dot, at: Iterate) -> Iterate:
    """One iteration of CG."""
    alpha = at.gMg / at.dq
    return turn(A, M, dot, at.x - alpha * at.d, at.g - alpha * at.q, at)
