"""Gradients by finite differences, with steps that suit each variable and the precision of f."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from stepsizes.operators._arrays import Array, Box, Vectors

# A start below 1 / this hints at its variable's scale. It may also just stand for zero.
_HINT = 100
# Far from the tolerance, a gradient need only be this accurate.
_ACCURACY = 1e-3
# Rounding may lengthen a step so many times, up to this fraction of its variable's scale.
_MOST_GROWTH, _LONGEST = 300, 0.05
# The confirming step is shorter by this factor, and a useless step changes by the next.
_SECOND, _RESIZE = 4, 30
_MOST_ROUNDS = 8
# A step that leaves f unchanged grows by this factor in each round, and so to about 1e22.
_FURTHER = 1e3
_SINGLE = float(np.finfo(np.float32).eps)


class Differencing(NamedTuple):
    """Settings of finite differences, which only the drop-in changes."""

    most: float = 1000
    """The limit on variables. One gradient costs twice as many evaluations."""
    step: Any = None
    relative_step: Any = None
    mapper: Callable[..., Any] | None = None


class _Stencil(NamedTuple):
    """Two offsets for each variable, as rows, and the rises of f there."""

    offsets: Array
    rises: Array

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(np.zeros((2, n)), np.zeros((2, n)))

    def fit(self) -> tuple[Array, Array]:
        """The slopes and curvatures of the parabolas; 0 for a variable without room."""
        (a, b), (p, q) = self.offsets, self.rises / self.offsets
        has_room = (a != 0) & (b != 0) & (a != b)
        slope, curvature = (p * b - q * a) / (b - a), 2 * (p - q) / (a - b)
        return np.where(has_room, slope, 0), np.where(has_room, curvature, 0)

    def per_step(self, rise: Array) -> Array:
        """What an error in the rises does to the slopes."""
        widths = np.abs(self.offsets).max(axis=0)
        return np.where(widths > 0, rise / widths / 2, 0)


class Differences:
    """Three-point differences: central, or one-sided at a bound or the edge of the domain."""

    def __init__(
        self,
        values: Callable[[Iterator[Array]], list[float]],
        vectors: Vectors,
        box: Box | None,
        settings: Differencing,
    ) -> None:
        self._values, self._vectors, self._settings = values, vectors, settings
        limits: list[Array] = [*map(vectors.backend.to_host, box)] if box else [-np.inf, np.inf]
        self._lower, self._upper = limits
        # A step is its variable's fraction of |x|, or of its scale if that is larger.
        self._scales: Array = None
        self._fractions: Array = None
        self._latest: tuple[Array, _Stencil] | None = None
        self._wanted, self._extrapolates = 0.0, False
        self.precision = vectors.eps
        """That of the values of f, which may be below that of x."""
        self.target = 0.0
        """The tolerance that the gradient is to be tested against."""
        self.noise = 0.0
        """How much of the latest gradient's entries may be rounding."""
        self.is_exhausted = False
        """Whether the latest point is as near a minimum as differences can tell."""
        self.errors: Array = None
        """The same for each entry of the latest confirming gradient."""

    def gradient(self, point: Array, f: float) -> Array:
        """The gradient at a point whose value is `f`."""
        x = self._vectors.backend.to_host(point)
        if self._scales is None:
            self._begin(x)
        stencil, steps = _Stencil.empty(x.size), np.zeros(x.size)
        edges = np.zeros((2, x.size), bool)
        for _ in range(_MOST_ROUNDS):
            better, is_lost = self._steps(x, f), ~np.isfinite(stencil.rises).all(axis=0)
            if not (pending := (better > 1.5 * steps) | is_lost & (better < steps / 1.5)).any():
                break
            steps = np.where(pending, better, steps)
            self._measure(stencil, x, f, self._offsets(x, steps, edges), pending)
            if (found := self._find_edges(stencil, x, f) & ~edges).any():
                edges |= found
                self._measure(stencil, x, f, self._offsets(x, steps, edges), found.any(axis=0))
            self._learn(x, f, stencil, steps)
        slopes, curvatures = stencil.fit()
        if self._extrapolates:
            slopes = _extrapolated(slopes, self._shortened(stencil, x, f, 2).fit()[0], 2)
        free = self._unblocked(x, slopes)
        noise = stencil.per_step(self.precision * abs(f))
        self.noise, self._latest = self._worst(x, slopes, noise), (point, stencil)
        uncertainty = _ACCURACY * curvatures.clip(0) * steps + noise
        self.is_exhausted = bool((np.abs(free) <= uncertainty).all())
        return self._vectors.space.convert(slopes, "fun")

    def _faint(self, f: float) -> float:
        """A change in f that has no more than two correct digits."""
        return _HINT * self.precision * abs(f)

    def _find_edges(self, stencil: _Stencil, x: Array, f: float) -> Array:
        """Whether f's domain ends right above x, and right below it. No step is short enough."""
        is_lost = ~np.isfinite(stencil.rises)
        if not is_lost.any():
            return is_lost
        eps, near = self._vectors.eps, _Stencil.empty(x.size)
        hair = np.maximum(math.sqrt(eps) * np.abs(x), eps * np.abs(stencil.offsets).max(axis=0))
        self._measure(near, x, f, np.array([hair, -hair]), is_lost.any(axis=0))
        return ~np.isfinite(near.rises)

    def _steps(self, x: Array, f: float) -> Array:
        # Even the confirming step must lift the differences clear of rounding.
        aim = self._wanted or self.target or math.inf
        above_rounding = 2 * _SECOND * self.precision * abs(f) / aim
        natural = self._fractions * np.maximum(np.abs(x), self._scales)
        # A step that vanished in x would read as a slope of 0.
        natural = np.maximum(natural, 4 * _SECOND * self._vectors.eps * np.abs(x))
        longest = np.minimum(_MOST_GROWTH * natural, _LONGEST * np.maximum(np.abs(x), 1))
        return np.maximum(natural, np.minimum(above_rounding, longest))

    def _learn(self, x: Array, f: float, stencil: _Stencil, steps: Array) -> None:
        """Lengthen the steps that hardly changed f, and shorten those that left its domain."""
        slopes = stencil.fit()[0]
        free = self._unblocked(x, slopes)
        largest = np.max(np.abs(free), initial=0, where=np.isfinite(free))
        self._wanted = max(self.target, _ACCURACY * largest)
        is_faint = np.abs(stencil.rises).max(axis=0) <= self._faint(f)
        is_unchanged = is_faint & (steps > 0) & (self._lower < self._upper)
        longer = np.minimum(_RESIZE * steps / np.maximum(np.abs(x), 1), _LONGEST)
        lengthened = np.maximum(self._fractions, longer)
        self._fractions = np.where(is_unchanged, lengthened, self._fractions)
        # A start that looked like a scale was none, if a step of its size hardly changes f.
        self._scales[is_faint] = np.maximum(self._scales[is_faint], 1.0)
        self._fractions[~np.isfinite(slopes)] /= _RESIZE**2

    def _stencil_at(self, point: Array, f: float) -> _Stencil:
        if self._latest is None or self._latest[0] is not point:
            self.gradient(point, f)
        assert self._latest is not None
        return self._latest[1]

    def find_huge_variables(self, point: Array, f: float) -> None:
        """Lengthen the steps that leave f unchanged, where a far longer one lowers it."""
        x, (offsets, rises) = self._vectors.backend.to_host(point), self._stencil_at(point, f)
        is_unseen = (np.abs(rises).max(axis=0) <= self._faint(f)) & (self._lower < self._upper)
        far = _Stencil.empty(x.size)
        with suppress(ArithmeticError, ValueError):  # f need not be defined so far out
            for _ in range(_MOST_ROUNDS):
                if not is_unseen.any():
                    break
                self._measure(far, x, f, offsets := _FURTHER * offsets, is_unseen)
                if (is_lower := is_unseen & (far.rises < -self._faint(f)).any(axis=0)).any():
                    scales = np.abs(offsets).max(axis=0) / self._fractions
                    self._scales, self._latest = np.where(is_lower, scales, self._scales), None
                is_unseen &= np.abs(far.rises).max(axis=0) <= self._faint(f)

    def _shortened(self, stencil: _Stencil, x: Array, f: float, factor: int) -> _Stencil:
        shorter = _Stencil.empty(x.size)
        self._measure(shorter, x, f, stencil.offsets / factor, np.ones(x.size, bool))
        return shorter

    def confirming_gradient(self, point: Array, f: float) -> tuple[Array, bool]:
        """The gradient by shorter steps, and whether f is smooth on their scale.

        Steps that this shows to be too long are shortened for the rest of the run.
        """
        for _ in range(_MOST_ROUNDS):
            slopes, is_smooth = self._by_shorter_steps(point, f)
            if is_smooth:
                break
        return self._vectors.space.convert(slopes, "fun"), is_smooth

    def _by_shorter_steps(self, point: Array, f: float) -> tuple[Array, bool]:
        x, first = self._vectors.backend.to_host(point), self._stencil_at(point, f)
        second, self._latest = self._shortened(first, x, f, _SECOND), None
        (rough, rough_curvatures), (slopes, curvatures) = first.fit(), second.fit()
        rounding, heights = self.precision * abs(f), np.abs(first.rises).max(axis=0)
        is_clear = (heights > _RESIZE**2 * rounding) & (first.per_step(heights) > self.target)
        # Values that come in coarse jumps hide more than their type lets on.
        jumps = np.where(is_clear & (second.rises == 0).all(axis=0), first.per_step(heights), 0)
        errors = np.maximum(second.per_step(rounding), jumps)
        self.noise = self._worst(x, slopes, errors)
        self.errors = self._vectors.space.convert(errors, "fun")
        # A kink seems 4 times as curved to the shorter step, and what it jumped over 16 times.
        is_jumped = is_clear & ~(np.abs(curvatures) <= 1.5 * _SECOND * np.abs(rough_curvatures))
        is_jumped &= self._unblocked(x, slopes) == slopes
        # The error falls with the square of the step.
        excess = np.nan_to_num(_SECOND * np.abs(slopes - rough) / self.target)
        self._fractions /= np.where(excess > 1, np.sqrt(excess).clip(_SECOND, _RESIZE), 1)
        self._fractions[is_jumped] /= _RESIZE
        if self._extrapolates:
            slopes = _extrapolated(rough, slopes, _SECOND)
        self._extrapolates |= bool((excess > 1).any())  # rounding may forbid the shorter steps
        return np.where(np.isfinite(slopes), slopes, rough), not is_jumped.any()

    def _begin(self, x: Array) -> None:
        step, relative = self._settings.step, self._settings.relative_step
        self._scales = np.where(x == 0, 1.0, np.minimum(_HINT * np.abs(x, dtype=float), 1.0))
        self._fractions = np.full(x.size, self.precision ** (1 / 3))
        if step is not None or relative is not None:
            self._scales = np.ones(x.size)
            fractions = relative if step is None else step / np.maximum(np.abs(x), 1)
            self._fractions[:] = np.abs(fractions)
            self._fractions = np.maximum(self._fractions, 4 * _SECOND * self._vectors.eps)

    def _unblocked(self, x: Array, slopes: Array) -> Array:
        return np.clip(slopes, x - self._upper, x - self._lower)

    def _worst(self, x: Array, slopes: Array, noise: Array) -> float:
        """The largest error that `noise` can bring to the projected gradient."""
        spread = self._unblocked(x, slopes + noise) - self._unblocked(x, slopes - noise)
        return float(np.max(spread, initial=0)) / 2

    def _offsets(self, x: Array, h: Array, edges: Array) -> Array:
        # With an edge on both sides there is no slope, and the difference is left non-finite.
        is_closed = edges & ~edges[::-1]
        above, below = np.where(is_closed, 0, [self._upper - x, x - self._lower])
        inward = np.where(above > below, np.minimum(h, above / 2), -np.minimum(h, below / 2))
        return np.where((above >= h) & (below >= h), [h, -h], [inward, 2 * inward])

    def _measure(self, stencil: _Stencil, x: Array, f: float, offsets: Array, which: Array) -> None:
        """Fill in the stencil for some variables, and learn the precision of f."""
        moved = np.clip((x + offsets).astype(x.dtype), self._lower, self._upper)
        stencil.offsets[:, which] = (moved - x)[:, which]
        places, index = np.nonzero(which & (moved != x)), np.arange(x.size)
        points = (np.where(index == i, moved[side], x) for side, i in zip(*places, strict=True))
        values = np.array([*self._values(points), f])
        stencil.rises[places] = values[:-1] - f
        # Whatever their type, several values that all fit single precision were computed in it.
        fit_single = self.precision < _SINGLE and (values == values.astype(np.float32)).all()
        if fit_single and _needs_digits(values):
            self._fractions *= (_SINGLE / self.precision) ** (1 / 3)
            self._fractions, self.precision = np.minimum(self._fractions, _LONGEST), _SINGLE


def _extrapolated(rough: Array, fine: Array, factor: int) -> Array:
    """Richardson's limit of two slopes whose steps differ by `factor`."""
    return fine + (fine - rough) / (factor**2 - 1)


def _needs_digits(values: Array) -> bool:
    """Whether they differ, and are more than round numbers such as 0 and 1."""
    return bool(np.ptp(values) > 0 and (np.frexp(values)[0] * 2**12 % 1 > 0).any())
