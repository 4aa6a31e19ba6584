"""The default test of `minimize` beyond the gradient's norm: a search for a lower point.

A norm sees neither a saddle, nor a valley, nor a variable in huge units. So the Hessian is
projected on a Krylov space, from the gradient and a random vector, and f is tried where that model
says that it falls. The products are differences of the gradient, since `hess` may be approximate.
"""

import math
from typing import NamedTuple

import numpy as np

from stepsizes._descent.feasible import Scaling
from stepsizes._descent.path import Path, Point
from stepsizes._descent.scales import measure_scales
from stepsizes._nonlinear.krylov import project
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array

# A change in f is real beyond so many of its roundings.
_ROUNDINGS = 20
# Probes change f by so many times the least change that counts, which lifts them above any noise.
_PROBE = 100
# Rounding and noise excuse at most this fraction of the decrease, and of f's terms at the start.
_MOST_EXCUSED = 1e-4
# Where a run has followed a null vector, rounding x changes f by about all that it has gained.
_RUN_OFF = 0.03
_LONGER = 4.0


class Finding(NamedTuple):
    """What the certificate has found at a point."""

    lower: Array = None
    """A lower point, if there is one."""
    has_run_off: bool = False
    is_at_minimum: bool = False
    """Whether the model leaves nothing to gain, although the gradient does not pass."""
    scaling: Scaling | None = None
    """The inverse of the Hessian's diagonal."""
    limit: float = math.inf
    """The square of the gradient, in that scaling, at which to look again."""


class Certificate:
    """It is made at the start, which fixes how much can be excused later."""

    def __init__(self, path: Path) -> None:
        vectors, xp, start = path.vectors, path.vectors.xp, path.here
        self._path, self._first_f, self._found_f = path, start.f, math.inf
        sizes = xp.where(start.x == 0, xp.ones_like(start.x), xp.abs(start.x))
        terms = vectors.inner(xp.abs(start.g), sizes)
        self._most_excused = _MOST_EXCUSED * (abs(start.f) + terms / start.scale)

    def examine(self, point: Point, passes: bool, errors: Array) -> Finding:
        """Look for a point that is lower by 1e-10, or that times the decrease so far if less.

        The point's gradient `passes` the test of the norm or not, and may have these `errors`.
        """
        path, vectors, xp, x = self._path, self._path.vectors, self._path.vectors.xp, point.x
        objective, region, g = path.objective, path.region, point.g / point.scale
        eps, decrease = objective.precision, max(self._first_f - point.f, 0.0)
        wanted = (1e-10 if eps < 1e-10 else 1e-5) * (min(decrease, 1.0) or 1.0)
        rounding = _ROUNDINGS * eps * abs(point.f) + objective.noise
        gain = max(wanted + rounding, vectors.tiny / eps)
        energy = _PROBE * gain / max(vectors.total_size, 1)
        moves, steps = measure_scales(path, point, energy)

        # A step along each variable alone shows which of them the bounds or the prox hold.
        scaling = region.scaling(steps, x)
        target = x - scaling.apply(g)
        landing = region.landing(target, scaling, 1.0)
        slopes = xp.where(landing == target, g, (x - landing) / scaling.entries)
        is_free = (landing == target) | (landing != x) if region.is_proximal else landing == target
        offered = vectors.inner(g, x - landing)
        offered += point.penalty - region.penalty(landing) if region.is_proximal else 0.0
        trials = [landing - x] if offered > gain else []

        moves = xp.where(is_free, moves, vectors.zeros())
        decrement, newton, descents = self._model(point, slopes, moves, energy)
        trials = [newton + xp.where(is_free, 0 * x, landing - x)] * (decrement > gain) + trials
        lower = next((p for d in trials + descents if (p := self._along(point, d, gain))), None)

        def energy_of(v: Array) -> float:
            return vectors.inner(v := xp.where(is_free, v, 0 * v), v / steps)

        travelled = energy_of(xp.minimum(xp.abs(x), xp.abs(x - path.x0)))
        has_run_off = vectors.eps * travelled > _RUN_OFF * (decrease + gain)
        excused = min(rounding, _MOST_EXCUSED * decrease) + vectors.eps**1.5 * energy_of(x)
        left = max(decrement, offered / 2) + energy_of(steps * errors)
        (square,) = vectors.reduce([vectors.weighted_square(slopes, scaling.entries)])
        limit = gain / 10 * (min(square / decrement, 1.0) if decrement > gain else 1.0)
        is_small = left <= wanted + min(excused, self._most_excused)
        is_at_minimum = not (passes or lower) and is_small and self._is_smooth(point, moves, energy)
        return Finding(lower[0] if lower else None, has_run_off, is_at_minimum, scaling, limit)

    def _model(
        self, point: Point, slopes: Array, moves: Array, energy: float
    ) -> tuple[float, Array, list[Array]]:
        """Newton's decrement and step, and any steps of negative curvature."""
        path, vectors, xp = self._path, self._path.vectors, self._path.vectors.xp
        centre, g = point.x, point.g / point.scale
        if box := path.region.box:  # the differences need room on both sides
            moves = xp.minimum(moves, (box.upper - box.lower) / 2)
            centre = vectors.clip(centre, box.lower + moves, box.upper - moves)
            g = path.gradient_at(centre) - 0 if vectors.any(centre != point.x) else g

        def product(v: Array) -> Array:
            peak = vectors.peak(v)
            change = path.gradient_at(path.region.nearest(centre + moves * v / peak)) - g
            return change * moves / energy * peak

        random = xp.sign(moves) * (vectors.random(seed=3) - 1.5)
        space = project(product, [-slopes * moves / energy, random], path.objective.njev, vectors)
        if not (size := space.matrix.shape[1]):
            return 0.0, vectors.zeros(), []
        T = space.matrix[:size]
        curvatures, Q = np.linalg.eigh((T + T.T) / 2)
        pulls = Q.T @ space.first[:size]
        lengths = pulls / np.maximum(abs(curvatures), vectors.eps)
        descents = []
        if curvatures[0] < -abs(T - T.T).max():  # the asymmetry is the error of the differences
            length = math.copysign(math.sqrt(vectors.total_size / -curvatures[0]), pulls[0])
            descents = [side * moves * space.combined(length * Q[:, 0]) for side in (1, -1)]
        decrement, newton = energy * float(pulls @ lengths) / 2, moves * space.combined(Q @ lengths)
        return decrement, newton, descents

    def _is_smooth(self, point: Point, moves: Array, energy: float) -> bool:
        """Across a kink, the gradient changes no more on a long move than on a short one."""
        path, vectors, g = self._path, self._path.vectors, point.g / point.scale
        move = moves * vectors.xp.sign(vectors.random(seed=4) - 1.5)
        short, long = (
            moves * (path.gradient_at(path.region.nearest(point.x + length * move)) - g) / length
            for length in (1 / _LONGER, 1.0)
        )
        gap = vectors.xp.abs(short - long) - vectors.xp.abs(long)
        return not vectors.any(~(gap <= energy / _PROBE))

    def _along(self, point: Point, move: Array, gain: float) -> tuple[Array] | None:
        """A point along the move that is lower by `gain`, and about the lowest of those."""
        path = self._path

        def at(fraction: float) -> tuple[float, Array]:
            x = path.region.nearest(point.x + fraction * move)
            f = path.value_at(x) if path.vectors.peak(x) < math.inf else math.nan
            return f if math.isfinite(f) else math.inf, x

        enough = min(point.f, self._found_f) - gain
        for fraction in (1.0, 0.1, 0.01):
            if (lowest := at(fraction))[0] < enough:
                break
        else:
            return None
        while fraction >= 1 and (trial := at(fraction := _LONGER * fraction))[0] < lowest[0] - gain:
            lowest = trial
            if fraction * path.vectors.eps**2 > 1:
                raise RunEnded(Status.UNBOUNDED)
        self._found_f = lowest[0]
        return lowest[1:]
