"""The set that `minimize` stays in: everything, a box, or a convex set given by its projection."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, Box, Vectors, backend_of, common_space, numbers
from stepsizes.operators._internal import UserFunction


class FeasibleSet:
    """All of space, or a box. Trial points follow the projected path of the direction."""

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
        return FeasibleSet(vectors, None if bounds is None else _box(bounds, vectors, shape))
    if bounds is not None:
        raise ValueError("Give bounds or project, not both: let project enforce the bounds too.")
    return ProjectedSet(vectors, project, shape)


def _box(bounds: Any, vectors: Vectors, shape: tuple[int, ...]) -> Box:
    xp = vectors.xp
    low, high = _two_sides(bounds, vectors.size)
    lower, inner_lower = _limit(low, -np.inf, vectors, shape)
    upper, inner_upper = _limit(high, np.inf, vectors, shape)
    if not bool(xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
        raise ValueError("bounds leave no room: a lower bound is above its upper bound, or is NaN.")
    # Rounding to single precision must not move a bound outwards, unless no number lies between.
    has_room = inner_lower <= inner_upper
    return Box(xp.where(has_room, inner_lower, lower), xp.where(has_room, inner_upper, upper))


def _two_sides(bounds: Any, n: int) -> tuple[Any, Any]:
    """Read SciPy's forms: Bounds, a (min, max) for each variable, or one (lower, upper) for all."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if backend_of(bounds) and tuple(bounds.shape) in ((n, 2), (1, 2)):
        return bounds[:, 0], bounds[:, 1]
    try:
        entries = list(bounds)
    except TypeError:
        entries = []
    are_pairs = all(
        np.shape(entry) == (2,) if not backend_of(entry) else entry.shape == (2,)
        for entry in entries
    )
    # With two variables, a tuple of two arrays is (lower, upper), as in SciPy's least_squares.
    are_sides = n == 2 and isinstance(bounds, tuple) and all(map(backend_of, entries))
    if entries and len(entries) in (1, n) and are_pairs and not are_sides:
        return [entry[0] for entry in entries], [entry[1] for entry in entries]
    if len(entries) == 2 and not (are_pairs and n != 2):
        return entries[0], entries[1]
    raise ValueError(
        f"bounds must be a Bounds object, one (lower, upper), or a pair for each of the {n} "
        f"variables, but got {len(entries)} entries."
    )


def _limit(side: Any, missing: float, vectors: Vectors, shape: tuple[int, ...]) -> list[Array]:
    """One side of the box as a flat vector: rounded to the nearest number, and rounded inwards."""
    if side is None:
        side = missing
    elif isinstance(side, list | tuple):
        side = [missing if value is None else value for value in side]
    is_foreign = backend_of(side) and not isinstance(side, np.ndarray | np.generic)
    if is_foreign and common_space({"x0": vectors.template, "bounds": side}).dtype != vectors.dtype:
        side, is_foreign = vectors.backend.to_host(side), False  # it has more digits than x
    if is_foreign:
        versions = [side, side]
    else:
        exact = numbers(side, "bounds")
        rounded = exact.astype(vectors.space.type_name)
        outside = rounded < exact if missing < 0 else rounded > exact
        inward = np.nextafter(rounded, rounded.dtype.type(-missing))
        versions = [rounded, np.where(outside, inward, rounded)]
    xp, own_shape = vectors.xp, tuple(versions[0].shape)
    limits = [vectors.space.convert(version, "bounds") for version in versions]
    if own_shape not in ((), (1,), (vectors.size,)):
        try:
            limits = [xp.broadcast_to(limit, shape) for limit in limits]
        except (ValueError, RuntimeError):
            raise ValueError(f"bounds have shape {own_shape} but x0 has shape {shape}.") from None
    return [xp.reshape(limit, (-1,)) for limit in limits]
