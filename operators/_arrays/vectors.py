"""The vector operations that the loops use, on the array API.

Vectors are flat. An operation returns the scalars of this rank, still on the device; `reduce`
brings any number of them to the host in one transfer and one all-reduce.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stepsizes.operators._arrays.numpy import NUMPY
from stepsizes.operators._arrays.ranks import Ranks
from stepsizes.operators._arrays.space import Space
from stepsizes.operators._arrays.types import Array

# Within this power of the floating range, products of four numbers leave half of the range free.
_MODERATE = 1 / 8


class Box(NamedTuple):
    """Bounds on a vector, each of its length or of length one."""

    lower: Array
    upper: Array


class Vectors:
    """Operations on vectors like `template`. This implementation never writes to an array."""

    in_place = False

    def __init__(self, space: Space, template: Array, ranks: Ranks, workers: int) -> None:
        self.space, self.ranks, self.workers = space, ranks, workers
        self.backend, self.xp, self.dtype = space.backend, space.xp, space.dtype
        self.on_host = space.backend is NUMPY
        self.is_complex = "complex" in space.type_name
        limits = np.finfo(space.type_name)
        self.eps, self.tiny, self.huge = float(limits.eps), float(limits.tiny), float(limits.max)
        self._real = limits.dtype.type
        self.size: int = template.shape[0]
        self.total_size: int = sum(ranks.gather(self.size))
        self.template = template
        self.reductions_are_dear = not self.on_host or ranks.count > 1

    def zeros(self) -> Array:
        """A new vector of zeros."""
        return self.xp.zeros_like(self.template)

    def random(self, seed: int) -> Array:
        """A reproducible real vector with entries between 1 and 2."""
        values = np.random.default_rng([seed, self.size]).random(self.size)
        values += 1
        return self.space.convert(values, "a random vector")

    def copy(self, x: Array) -> Array:
        """A vector that shares no memory with `x`."""
        return x.copy() if self.on_host else self.xp.asarray(x, copy=True)

    def settle(self, *vectors: Array) -> tuple[Array, ...]:
        """Make a lazy library compute the vectors that the next step builds on."""
        return self.backend.settle(vectors, self.template)

    def dots(self, *pairs: tuple[Array, Array]) -> list[Any]:
        """The real parts of inner products."""
        if self.is_complex:
            return [self.xp.real(self.xp.conj(x) @ y) for x, y in pairs]
        if self.on_host:
            return [x.dot(y) for x, y in pairs]
        return [x @ y for x, y in pairs]

    def largest(self, x: Array) -> Any:
        """The largest magnitude; NaN if there is one."""
        if not self.size:
            return 0.0
        return np.maximum.reduce(abs(x)) if self.on_host else self.xp.max(self.xp.abs(x))

    def reduce(self, values: Sequence[Any], maxima: int = 0) -> list[float]:
        """Bring scalars to the host, summed over ranks; the last `maxima` take the largest."""
        if self.on_host:
            return self.ranks.combine(list(map(float, values)), maxima)
        remote = [value for value in values if not isinstance(value, float)]
        fetched = iter(self.backend.to_host(self.xp.stack(remote)).tolist() if remote else ())
        local = [value if isinstance(value, float) else next(fetched) for value in values]
        return self.ranks.combine(local, maxima)

    def share(self, values: Sequence[Any]) -> list[Any]:
        """Sum scalars over ranks for use in further vector work. Alone, nothing is transferred."""
        if self.ranks.count == 1 and not self.on_host:
            return list(values)
        totals = list(map(self._real, self.reduce(values)))
        if self.on_host:
            return totals
        return [self.xp.asarray(np.asarray(total), device=self.space.device) for total in totals]

    def peak(self, x: Array) -> float:
        """The infinity norm of a whole vector."""
        return self.reduce([self.largest(x)], maxima=1)[0]

    def norm(self, x: Array) -> float:
        """The 2-norm of a whole vector, also where its square overflows or underflows."""
        (square,) = self.reduce(self.dots((x, x)))
        if self.tiny / self.eps**2 < square < math.inf:
            return math.sqrt(square)
        peak = self.peak(x)
        if not 0 < peak < math.inf:
            return peak
        scale = self.normaliser(peak)
        x = x * scale
        return math.sqrt(self.reduce(self.dots((x, x)))[0]) / scale

    def normaliser(self, magnitude: float) -> float:
        """The power of two that brings `magnitude` near 1. Scaling by it is exact."""
        return math.ldexp(1.0, -math.frexp(max(magnitude, self.tiny))[1] + 1)

    def scale_for(self, magnitude: float) -> float:
        """1 if a few such numbers can safely be multiplied, and otherwise the `normaliser`."""
        is_moderate = self.huge**-_MODERATE <= magnitude <= self.huge**_MODERATE
        return 1.0 if is_moderate or not 0 < magnitude < math.inf else self.normaliser(magnitude)

    def unit_step(self, x: Array, d: Array) -> float:
        """The step along `d` that moves `x` by 1 in its largest entry, or more if `x` is huge."""
        size, peak = self.reduce([self.largest(x), self.largest(d)], maxima=2)
        return max(1.0, math.sqrt(self.eps) * size) / peak if peak else 1.0

    def update(self, y: Array, factor: Any, x: Array, keep: Any = None) -> Array:
        """Return ``keep * y + factor * x``. The caller gives up `y`, which may be overwritten."""
        if keep is None:
            return y + factor * x
        return keep * y + (x if isinstance(factor, float) and factor == 1 else factor * x)

    def clip(self, x: Array, lower: Array, upper: Array) -> Array:
        """The nearest point of a box. The namespace's own clip would wait for a GPU."""
        return self.xp.minimum(self.xp.maximum(x, lower), upper)

    def trial(self, x: Array, g: Array, d: Array, step: float, box: Box | None) -> tuple[Any, Any]:
        """Return the point ``x - step * d``, clipped to `box`, and g.s for the move s to it."""
        moved = x - step * d
        if box is not None:
            moved = self.clip(moved, *box)
        return moved, self.dots((g, moved - x))[0]

    def secant(
        self, x: Array, g: Array, new_x: Array, raw: Array, scale: float, box: Box | None
    ) -> tuple[Array, list[Any], Any]:
        """Take in the gradient `raw` at `new_x`, and measure the move from `x`.

        Returns our own copy h of ``scale * raw``, the sums s.s, s.y, y.y, h.s, h.h and p.p, and
        max|p|. Here p is the projected gradient, and y = h - g for the variables that moved.
        """
        new_g = p = self.copy(raw) if scale == 1 else scale * raw
        s, y = new_x - x, new_g - g
        if box is not None:
            y = self.xp.where(s == 0, s, y)
            p = self.clip(new_g, scale * (new_x - box.upper), scale * (new_x - box.lower))
        sums = self.dots((s, s), (s, y), (y, y), (new_g, s), (new_g, new_g))
        return new_g, sums + (sums[-1:] if box is None else self.dots((p, p))), self.largest(p)


def require_finite(vectors: Vectors, x: Array, name: str) -> float:
    """Refuse a vector that holds NaN or infinity, and return its largest magnitude."""
    peak = vectors.peak(x)
    if not math.isfinite(peak):
        raise ValueError(f"{name} is not finite: it holds NaN or infinity.")
    return peak
