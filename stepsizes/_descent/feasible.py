"""What `minimize` heeds besides f: nothing, a box, or a convex function given by its prox."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from stepsizes._descent.bounds import box_of
from stepsizes.operators._arrays import Array, Box, Vectors, backend_of, type_name
from stepsizes.operators._internal import UserFunction

# A separable prox is called once for each power of this number among the steps of a scaling.
_LEVEL = 8.0
# Each random split of the variables misses a coupled pair with probability 1/2.
_SPLITS = 12


class Scaling(NamedTuple):
    """A diagonal M that a run has measured for itself, and for which 1 is a good step."""

    entries: Array
    levels: tuple[float, ...] = ()
    """With a prox, the few values that they take."""

    def apply(self, v: Array) -> Array:
        return self.entries * v

    def diagonal(self) -> Array:
        return self.entries


class FeasibleSet:
    """All of space, or a box. Trial points follow the projected path of the direction."""

    is_proximal = False

    def __init__(self, vectors: Vectors, box: Box | None) -> None:
        self._vectors, self.box = vectors, box
        self.is_free = box is None

    def nearest(self, x: Array) -> Array:
        """The projection of `x`, as a new vector."""
        return self._vectors.copy(x) if self.box is None else self._vectors.clip(x, *self.box)

    def penalty(self, x: Array) -> float:
        """What a feasible point adds to f."""
        return 0.0

    def scaling(self, steps: Array, x: Array) -> Scaling:
        """One near these steps that `landing` can take."""
        return Scaling(steps)

    def landing(self, z: Array, scaling: Scaling, step: float) -> Array:
        """The projection, or the prox with this step, in the metric of a scaling."""
        return self.nearest(z)

    def trial(
        self, x: Array, g: Array, d: Array, step: float, scale: float, M: Any
    ) -> tuple[Array, Any]:
        """As `Vectors.trial`, for g and d that are `scale` times their true size."""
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
        return self._vectors.xp.where(self.is_held(x, g), self._vectors.xp.zeros_like(v), v)

    def is_held(self, x: Array, g: Array) -> Array:
        """Which variables the gradient presses against a bound."""
        assert self.box is not None
        return ((x <= self.box.lower) & (g > 0)) | ((x >= self.box.upper) & (g < 0))

    def reduced(self, x: Array, g: Array, step: float, scale: float = 1.0) -> Array:
        """The part of the gradient that a step of about this length can follow."""
        return self.free_part(x, g, g)


class Proximal(FeasibleSet):
    """A regulariser R. A projection is the prox of its set's indicator, and needs no `value`."""

    is_proximal = True

    def __init__(
        self,
        vectors: Vectors,
        shape: tuple[int, ...],
        prox: Callable[[Array, float], Array],
        value: Callable[[Array], Any] | None,
    ) -> None:
        super().__init__(vectors, None)
        self.is_free, self._step, self.users_prox = False, 1.0, prox
        name = "regularizer.prox" if value else "project"
        self._prox = UserFunction(lambda x: prox(x, self._step), vectors, shape, name)
        self._value = UserFunction(value, vectors, shape, "regularizer") if value else None

    def prox(self, x: Array, step: float) -> Array:
        """The point that makes R + |. - x|^2 / (2 step) least, as a new vector."""
        self._step = step
        return self._prox.image(x)

    def nearest(self, x: Array) -> Array:
        if self._value and math.isfinite(self._total(x, indicated=math.inf)):
            return self._vectors.copy(x)
        return self.prox(x, self._vectors.eps)

    def penalty(self, x: Array) -> float:
        return self._total(x, indicated=0.0) if self._value else 0.0

    def scaling(self, steps: Array, x: Array) -> Scaling:
        """A prox takes one step for all variables, unless it treats each of them alone."""
        vectors, xp = self._vectors, self._vectors.xp
        least, greatest = vectors.extremes(steps := xp.maximum(steps, 0 * x + vectors.tiny))
        level, entries, levels = least, 0 * x + least, [least]
        is_separable = greatest > _LEVEL * least and self._is_separable(x, least)
        while is_separable and (level := level * _LEVEL) <= greatest:
            entries = xp.where(steps >= level, 0 * x + level, entries)
            levels += [level] * vectors.any((steps >= level) & (steps < _LEVEL * level))
        return Scaling(entries, tuple(levels))

    def _is_separable(self, x: Array, step: float) -> bool:
        vectors, xp = self._vectors, self._vectors.xp
        size = vectors.peak(x) or 1.0
        image = self.prox(z := x + size * (vectors.random(seed=0) - 1.5), step)
        for seed in range(1, _SPLITS + 1):
            is_moved = vectors.random(seed) > 1.5
            other = self.prox(xp.where(is_moved, z + (-1) ** seed * size / vectors.eps, z), step)
            if vectors.any((other != image) & ~is_moved):
                return False
        return True

    def landing(self, z: Array, scaling: Scaling, step: float) -> Array:
        landed, xp = z, self._vectors.xp
        for level in scaling.levels:
            landed = xp.where(scaling.entries > level / 2, self.prox(z, level * step), landed)
        return landed

    def _total(self, x: Array, indicated: float) -> float:
        """R over all ranks. `indicated` stands for the value of an indicator."""
        assert self._value is not None
        try:
            answer = self._value(x)
            backend = backend_of(answer)
            detached = backend.detach(answer) if backend else answer
            own = indicated if is_indicator(answer) else float(detached)
        except Exception as error:
            self._vectors.ranks.defer(error)
            own = 0.0
        return self._vectors.reduce([own])[0]

    def trial(
        self, x: Array, g: Array, d: Array, step: float, scale: float, M: Any
    ) -> tuple[Array, Any]:
        z, step = x - step * d, step * scale
        moved = self.landing(z, M, step) if M else self.prox(z, step)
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
        p, xp = self.reduced(x, g, 1 / scale, scale), self._vectors.xp
        if not self._value:
            return p
        # A gradient that is lost in rounding x - g must not pass for zero.
        least = (self._vectors.eps * scale) * xp.abs(x)
        return xp.where(xp.abs(p) < least, least, p)

    def reduced(self, x: Array, g: Array, step: float, scale: float = 1.0) -> Array:
        # Where nothing is cut off this gives g itself, even if x is too large for x - g to differ.
        target = x - step * g
        nearest = self.prox(target, step * scale)
        return self._vectors.xp.where(nearest == target, g, (x - nearest) / step)


def is_indicator(value: Any) -> bool:
    """Whether a regulariser's value is a Boolean, with which PyProximal's sets answer."""
    kind: Any = getattr(value, "dtype", type(value))
    return type_name(kind) == "bool"


def feasible_set(
    bounds: Any, project: Any, R: Any, vectors: Vectors, shape: tuple[int, ...]
) -> FeasibleSet:
    """What `minimize`'s arguments describe."""
    named = {"bounds": bounds, "project": project, "regularizer": R}
    if len(given := [name for name, own in named.items() if own is not None]) > 1:
        raise ValueError(
            f"Give {given[0]} or {given[1]}, not both: let {given[1]} enforce the {given[0]} too."
        )
    if project is not None:
        if not callable(project):
            raise TypeError(f"project must be a function, but got {type(project).__name__}.")
        return Proximal(vectors, shape, lambda x, step: project(x), None)
    if R is not None:
        if not (callable(R) and callable(getattr(R, "prox", None))):
            raise TypeError(f"regularizer must have R(x) and R.prox(x, step), but got {R!r:.60}.")
        return Proximal(vectors, shape, R.prox, R)
    return FeasibleSet(vectors, None if bounds is None else box_of(bounds, vectors, shape))
