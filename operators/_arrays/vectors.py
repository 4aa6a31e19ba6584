"""The vector operations that the loops use, on the array API.

Vectors are flat. An operation returns the scalars of this rank, still on the device; `reduce`
brings any number of them to the host in one transfer and one all-reduce.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from stepsizes.operators._arrays.control import Control
from stepsizes.operators._arrays.machine import default_workers
from stepsizes.operators._arrays.ranks import Ranks
from stepsizes.operators._arrays.space import Space
from stepsizes.operators._arrays.threads import BYTES_PER_WAKE, worth_waking
from stepsizes.operators._arrays.types import Array

# Within this power of the floating range, products of four numbers leave half of the range free.
_MODERATE = 1 / 8
# Short random vectors come from a table, since seeding a generator costs several iterations. Its
# length is a prime, so that repeats of it fit no grid.
_TABLE = 16381


class Box(NamedTuple):
    """Bounds on a vector, each of its length or of length one."""

    lower: Array
    upper: Array


class Vectors:
    """Operations on vectors like `template`."""

    on_host = False
    """Whether the vectors are NumPy's."""
    are_mutable = True
    control = Control()
    """Branches on the scalars that `reduce` gives."""
    has_kernels = False
    """Whether operators may load Numba and lay out their matrices."""

    def __init__(self, space: Space, template: Array, ranks: Ranks, workers: int | None) -> None:
        self.space, self.ranks = space, ranks
        self.asked_workers = self._workers = workers
        self.backend, self.xp, self.dtype = space.backend, space.xp, space.dtype
        self.is_complex = "complex" in space.type_name
        self.real_type, self.eps, self.tiny, self.huge = _limits(space.type_name)
        self.size: int = template.shape[0]
        self.total_size: int = self.size if ranks.count == 1 else sum(ranks.gather(self.size))
        self.template = template
        self.reductions_are_expensive = not self.on_host or ranks.count > 1

    @property
    def workers(self) -> int:
        """The threads. Finding the default takes system calls, which a short solve is spared."""
        self._workers = self._workers or default_workers()
        return self._workers

    @property
    def are_near_the_host(self) -> bool:
        """Whether a set-up may fetch them whole, as it may not those of Dask or of several GPUs."""
        backend, device = self.backend, self.space.device
        return self.on_host or backend.is_on_host(device) or backend.is_gpu(device)

    def workers_for(self, traffic: int) -> int:
        """Those that pay for themselves on a job that moves so many bytes."""
        return 1 if traffic < 2 * BYTES_PER_WAKE else worth_waking(self.workers, traffic)

    def alone(self) -> Self:
        """The same operations on this rank's slice only."""
        if self.ranks.count == 1:
            return self
        return type(self)(self.space, self.template, Ranks(), self._workers)

    def plain(self) -> "Vectors":
        """The same without the kernels, for an operator that is not to be laid out."""
        return self

    def among(self, ranks: Ranks) -> Self:
        """The same, talking to the same processes through another communicator."""
        other = copy.copy(self)
        other.ranks = ranks
        return other

    def zeros(self) -> Array:
        """A new vector of zeros."""
        return self.xp.zeros_like(self.template)

    def random(self, seed: int, is_read_only: bool = False) -> Array:
        """A reproducible real vector with entries between 1 and 2.

        One that `is_read_only` is made faster: it may be a view of a table, or repeat that.
        """
        if not self.on_host and (own := self.backend.random(seed, self.template)) is not None:
            return self.space.convert(own, "a random vector")
        if self.size <= _TABLE:
            values = _random_table(seed)[: self.size]
            values = values if is_read_only and self.on_host else values.copy()
        elif is_read_only:
            values = np.tile(_random_table(seed), -(-self.size // _TABLE))[: self.size]
        else:
            values = np.random.default_rng([seed, self.size]).random(self.size)
            values += 1
        return self.space.convert(values, "a random vector")

    def copy(self, x: Array) -> Array:
        """A vector that shares no memory with `x`."""
        return self.backend.copy(self.xp, x)

    def work_vector(self, x: Array, may_share: bool = False) -> Array:
        """A copy of `x`, for many updates in place. It `may_share` the memory of one given up."""
        return x if may_share else self.copy(x)

    def as_columns(self, vectors: list[Array]) -> Array:
        """The matrix with these columns."""
        return self.xp.stack(vectors, axis=1)

    def columns_of(self, matrix: Array) -> list[Array]:
        """The reverse, as new vectors."""
        return [self.copy(matrix[:, k]) for k in range(matrix.shape[1])]

    def settle(self, *vectors: Array) -> tuple[Array, ...]:
        """Make a lazy library compute the vectors that the next iteration builds on."""
        return self.backend.settle(vectors, self.template)

    def dot(self, x: Array, y: Array) -> Any:
        """The real part of an inner product."""
        return self.xp.real(self.xp.conj(x) @ y) if self.is_complex else x @ y

    def sum(self, x: Array) -> Any:
        """That of the entries."""
        return self.xp.sum(x)

    def dots(self, *pairs: tuple[Array, Array]) -> list[Any]:
        """`dot` for each pair."""
        return [self.dot(x, y) for x, y in pairs]

    def weighted_square(self, x: Array, weights: Array) -> Any:
        """`dot` of `x` and ``weights * x``."""
        return self.dot(x, weights * x)

    def largest(self, x: Array) -> Any:
        """The largest magnitude; NaN if there is one."""
        return self.xp.max(self.xp.abs(x)) if self.size else 0.0

    def reduce(self, values: Sequence[Any], maxima: int = 0) -> list[float]:
        """Bring scalars to the host, summed over ranks; the last `maxima` take the largest."""
        remote = [value for value in values if not isinstance(value, float)]
        fetched = iter(self.backend.fetch(self.xp, remote) if remote else ())
        local = [value if isinstance(value, float) else next(fetched) for value in values]
        return self.ranks.combine(local, maxima)

    def allreduce(self, values: Sequence[Any]) -> list[Any]:
        """Sum scalars over ranks for use in further vector work. Alone, nothing is transferred."""
        if self.ranks.count == 1:
            return list(values)
        totals: Array = np.array(self.reduce(values), self.real_type)
        return [self.xp.asarray(np.asarray(total), device=self.space.device) for total in totals]

    def inner(self, x: Array, y: Array) -> float:
        """`dot` of two whole vectors."""
        return self.reduce([self.dot(x, y)])[0]

    def any(self, mask: Array) -> bool:
        """Whether an entry of a whole Boolean vector is true."""
        return self.reduce([self.xp.count_nonzero(mask)])[0] > 0

    def peak(self, x: Array) -> float:
        """The infinity norm of a whole vector."""
        return self.reduce([self.largest(x)], maxima=1)[0]

    def extremes(self, x: Array) -> tuple[float, float]:
        """The least and the greatest real part in a whole vector."""
        real = self.xp.real(x) if self.is_complex else x
        ends = [-self.xp.min(real), self.xp.max(real)] if self.size else [-math.inf] * 2
        negated_least, greatest = self.reduce(ends, maxima=2)
        return -negated_least, greatest

    def norm(self, x: Array, square: float | None = None) -> float:
        """The 2-norm of a whole vector, also where its `square` overflows or underflows."""
        if square is None:
            square = self.inner(x, x)
        if self.tiny / self.eps**2 < square < math.inf:
            return math.sqrt(square)
        peak = self.peak(x)
        if not 0 < peak < math.inf:
            return peak
        scale = self.normaliser(peak)
        x = x * scale
        return math.sqrt(self.inner(x, x)) / scale

    def safe_norm(self, x: Array, weights: Array = None) -> float:
        """That of ``weights * x``. Only this one guards against overflow in traced vectors."""
        return self.norm(x if weights is None else weights * x)

    def normaliser(self, magnitude: float) -> float:
        """The power of two that brings `magnitude` near 1. Scaling by it is exact."""
        # It is never subnormal, since JAX and CuPy flush those to zero.
        return max(math.ldexp(1.0, -math.frexp(max(magnitude, self.tiny))[1] + 1), self.tiny)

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
        if keep is not None:
            y *= keep
        return self.backend.add_multiple(y, factor, x)

    def scaled(self, x: Array, factor: float) -> Array:
        """Return ``factor * x``. The caller gives up `x`."""
        x *= factor
        return x

    def move(self, x: Array, g: Array, step: Any, d: Array, q: Array) -> tuple[Array, Array, Any]:
        """Return ``x - step * d``, ``g - step * q`` and its square. `x` and `g` are given up."""
        back = -step
        x, g = self.update(x, back, d), self.update(g, back, q)
        return x, g, self.dot(g, g)

    def residual(self, matvec: Callable[[Array], Array], x: Array, b: Array) -> tuple[Array, Any]:
        """Return ``matvec(x) - b`` and its square."""
        (g,) = self.settle(self.update(matvec(x), -1.0, b))
        return g, self.dot(g, g)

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
        new_g = p = scale * raw
        s, y = new_x - x, new_g - g
        if box is not None:
            y = self.xp.where(s == 0, s, y)
            p = self.clip(new_g, scale * (new_x - box.upper), scale * (new_x - box.lower))
        sums = self.dots((s, s), (s, y), (y, y), (new_g, s), (new_g, new_g))
        return new_g, sums + (sums[-1:] if box is None else self.dots((p, p))), self.largest(p)

    def block(self, rows: int) -> Array:
        """Room for so many vectors of about unit length, all zero. It may hold fewer digits."""
        return self.xp.stack([self.zeros()] * rows)

    def assign(self, array: Array, k: int, values: Any) -> Array:
        """As `Backend.assign`."""
        return self.backend.assign(array, k, values)

    def products(self, block: Array, x: Array) -> Array:
        """The inner products of a block's rows with a whole vector."""
        return self._allreduce_array(block @ x)

    def _allreduce_array(self, sums: Array) -> Array:
        if self.ranks.count == 1:
            return sums
        totals = self.ranks.combine(self.backend.to_host(sums).tolist(), 0)
        return self.space.convert(np.array(totals), "sums")

    def without(self, x: Array, factors: Array, block: Array) -> Array:
        """A new vector: `x` less a combination of a block's rows."""
        return x - factors @ block

    def deflated(self, block: Array, used: int, s: Array, y: Array) -> Array:
        """`block`, which is given up, with each row z as z - (z.y) s. Those after `used` are 0."""
        block -= self.products(block, y)[:, None] * s
        return block

    def metric_squares(self, b: Array, s: Array, y: Array) -> list[Any]:
        """s.Bs and y.B^-1 y, for the diagonal `b`, as `allreduce` gives them."""
        return self.allreduce(self.dots((s, b * s), (y, y / b)))

    def reweighted(self, b: Array, s: Array, y: Array, keep: Any, drop: Any, limit: float) -> Array:
        """Return ``keep * b - drop * (b * s)**2 + y**2``, within a factor `limit` of 1.

        The caller gives up `b`.
        """
        ones = self.xp.ones_like(b)
        return self.clip(b * (keep - drop * b * s * s) + y * y, ones / limit, ones * limit)


@cache
def _limits(type_name: str) -> tuple[type, float, float, float]:
    limits = np.finfo(type_name)
    return limits.dtype.type, float(limits.eps), float(limits.tiny), float(limits.max)


@cache
def _random_table(seed: int) -> Array:
    return 1 + np.random.default_rng(seed).random(_TABLE)


def require_finite(vectors: Vectors, x: Array, name: str) -> float:
    """Refuse a vector that holds NaN or infinity, and return its norm, or all that fits of it."""
    norm = vectors.norm(x)
    if not math.isfinite(norm) and not math.isfinite(vectors.peak(x)):
        raise ValueError(f"{name} is not finite: it holds NaN or infinity.")
    return min(norm, vectors.huge)
