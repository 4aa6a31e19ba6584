"""The set that `minimize` stays in: everything, a box, or a convex set given by its projection."""

from collections.abc import Callable
from typing import Any

from stepsizes._descent.bounds import box_of
from stepsizes.operators._arrays import Array, Box, Vectors
from stepsizes.operators._internal import UserFunction


class FeasibleSet:
    """All of space, or a box. Trial points follow the projected path of the direction."""

    is_projected = False

    def __init__(self, vectors: Vectors, box: Box | None) -> None:
        self._vectors, self.box = vectors, box
        self.is_free = box is None

    def nearest(self, x: Array) -> Array:
        """The projection of `x`, as a new vector."""
        return self._vectors.copy(x) if self.box is None else self._vectors.clip(x, *self.box)

    def trial(self, x: Array, g: Array, d: Array, step: float) -> tuple[Array, Any]:
        """As `Vectors.trial`."""
        return self._vectors.trial(x, g, d, step, self.box)

    def secant(
        self, x: Array, g: Array, new_x: Array, raw: Array, scale: float
    ) -> tuple[Array, list[Any], Any]:
        """As `Vectors.secant`."""
        return self._vectors.secant(x, g, new_x, raw, scale, self.box)

    def projected(self, x: Array, g: Array, scale: float) -> Array:
        """The vector whose norm is tested: x - P(x - g), for g and the result times `scale`."""
        if self.box is None:
            return g
        return self._vectors.clip(g, scale * (x - self.box.upper), scale * (x - self.box.lower))

    def free_part(self, x: Array, g: Array, v: Array) -> Array:
        """`v` without the entries that a bound holds fixed at `x`."""
        if self.box is None:
            return v
        held = ((x <= self.box.lower) & (g > 0)) | ((x >= self.box.upper) & (g < 0))
        return self._vectors.xp.where(held, self._vectors.xp.zeros_like(v), v)

    def reduced(self, x: Array, g: Array, step: float) -> Array:
        """The part of the gradient that a step of about this length can follow."""
        return self.free_part(x, g, g)


class ProjectedSet(FeasibleSet):
    """A convex set that is known only through the user's projection."""

    is_projected = True

    def __init__(self, vectors: Vectors, project: Callable[[Array], Array], shape: tuple[int, ...]):
        if not callable(project):
            raise TypeError(f"project must be a function, but got {type(project).__name__}.")
        super().__init__(vectors, None)
        self._project, self.is_free = UserFunction(project, vectors, shape, "project"), False

    def nearest(self, x: Array) -> Array:
        # Projections often work in place, and only once the point is outside.
        return self._project.image(x, copy=True)

    def trial(self, x: Array, g: Array, d: Array, step: float) -> tuple[Array, Any]:
        moved = self.nearest(x - step * d)
        return moved, self._vectors.dots((g, moved - x))[0]

    def secant(
        self, x: Array, g: Array, new_x: Array, raw: Array, scale: float
    ) -> tuple[Array, list[Any], Any]:
        vectors = self._vectors
        new_g, s = scale * raw, new_x - x
        y, p = vectors.xp.where(s == 0, s, new_g - g), self.projected(new_x, new_g, scale)
        sums = vectors.dots((s, s), (s, y), (y, y), (new_g, s), (new_g, new_g), (p, p))
        return new_g, sums, vectors.largest(p)

    def projected(self, x: Array, g: Array, scale: float) -> Array:
        return self.reduced(x, g, 1 / scale)

    def reduced(self, x: Array, g: Array, step: float) -> Array:
        # Where nothing is cut off this gives g itself, even if x is too large for x - g to differ.
        target = x - step * g
        nearest = self.nearest(target)
        return self._vectors.xp.where(nearest == target, g, (x - nearest) / step)


def feasible_set(
    bounds: Any, project: Any, vectors: Vectors, shape: tuple[int, ...]
) -> FeasibleSet:
    """The set that `minimize`'s arguments describe."""
    if project is None:
        return FeasibleSet(vectors, None if bounds is None else box_of(bounds, vectors, shape))
    if bounds is not None:
        raise ValueError("Give bounds or project, not both: let project enforce the bounds too.")
    return ProjectedSet(vectors, project, shape)
