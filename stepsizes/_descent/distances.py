"""How far each variable is from its own minimum, measured in a way that needs no units.

A variable's distance is the move downhill that would cancel its entry of the gradient, or that
brings it to a bound. The entry times the distance is about the decrease in f that it still offers.
"""

import math
from typing import NamedTuple

from stepsizes._descent.path import Path, Point
from stepsizes._nonlinear.masks import anywhere
from stepsizes.operators._arrays import Array

# A probe grows by at most this factor, which bounds how far it can overshoot a minimum.
_GROWTH = 100.0
# Enough to cross the 1e18 between the largest and the smallest units three times over.
_MOST_PROBES = 30
# An entry that changes by this fraction of itself is near its zero, or decays like an exponential.
_CLEAR = 0.5
# Across a kink an entry changes by about twice itself. A change of so many times shows curvature.
_SMOOTH = 30.0


class Distances(NamedTuple):
    """What `measure_distances` found. Each field has an entry for each variable."""

    slopes: Array
    """The magnitudes of the gradient, without what the feasible set blocks."""
    lengths: Array
    allowed: Array
    """The distances that would be small enough."""
    is_unexplained: Array
    """Whether an entry is large, and no curvature was found that accounts for it."""


def free_gradient(path: Path, point: Point) -> Array:
    """The gradient, without what the feasible set blocks within a tiny move."""
    return path.region.reduced(point.x, point.g / point.scale, _tiny_step(path, point))


def _tiny_step(path: Path, point: Point) -> float:
    vectors = path.vectors
    size, peak = vectors.reduce([vectors.largest(point.x), vectors.largest(point.g)], maxima=2)
    return math.sqrt(vectors.eps) * (size or 1.0) / peak * point.scale if peak else 1.0


def measure_distances(
    path: Path, point: Point, decrease: float, moves: Array, is_large: Array
) -> Distances:
    """Move all variables downhill at once, and those whose entry hardly changes ever further.

    A distance is allowed if it offers at most `decrease`, or lies in the last half of x's digits.
    `moves` holds the first moves to try.
    """
    vectors, xp, probe = path.vectors, path.vectors.xp, _Probe(path, point)
    allowed = xp.maximum(decrease / xp.abs(probe.g), math.sqrt(vectors.eps) * xp.abs(point.x))
    is_open, lengths = (probe.g != 0) & (allowed < math.inf), vectors.zeros()
    if differences := path.objective.differences:  # they have measured most curvatures already
        known = xp.abs(probe.g) / vectors.space.convert(differences.curvatures, "fun")
        lengths = probe.room(probe.only(is_open & (known < math.inf), known))
        is_open = is_open & ~(known < math.inf)
    moves, limit = xp.minimum(moves, allowed), 1.0
    for count in range(_MOST_PROBES):
        # Random factors keep the moves of coupled variables from cancelling each other's effect.
        tried = probe.only(is_open, moves * vectors.random(seed=count % 3) / 2)
        room = probe.room(2 * tried)
        lengths, is_open = xp.where(room < tried, room, lengths), is_open & (room >= tried)
        del room
        if not anywhere(vectors, is_open):
            break
        if (ratios := probe.relative_changes(tried := probe.only(is_open, tried))) is None:
            break
        lengths = xp.where(is_open, tried / ratios, lengths)
        is_open = is_open & ((ratios < _CLEAR) | (is_large & (ratios < _SMOOTH * (limit == 1))))
        # None goes beyond the limit while others lag, since a long move changes their entries too.
        if not anywhere(vectors, is_open & (moves < limit * allowed)):
            limit *= _GROWTH
        if limit * vectors.eps > 1:
            break
        # The next move aims at twice the distance, or at showing that a large entry is smooth.
        moves = xp.where(is_large | (ratios < 2 / _GROWTH), _GROWTH * moves, 2 * moves / ratios)
        moves, lengths = vectors.settle(xp.minimum(moves, limit * allowed), lengths)
        del tried, ratios
    return Distances(xp.abs(probe.g), lengths, allowed, is_open & is_large)


class _Probe:
    """Moves from a point, in which each variable goes downhill by a length of its own."""

    def __init__(self, path: Path, point: Point) -> None:
        self._path, self._x, self._xp = path, point.x, path.vectors.xp
        self._step = _tiny_step(path, point)
        self.g = free_gradient(path, point)

    def only(self, which: Array, lengths: Array) -> Array:
        return self._xp.where(which, lengths, self._xp.zeros_like(lengths))

    def _moved(self, lengths: Array) -> Array:
        return self._path.region.nearest(self._x - lengths * self._xp.sign(self.g))

    def room(self, lengths: Array) -> Array:
        """How much of each length the feasible set permits."""
        return self._xp.abs(self._moved(lengths) - self._x)

    def relative_changes(self, lengths: Array) -> Array:
        """The change in each entry of the gradient over the entry; None outside f's domain."""
        vectors, objective, xp = self._path.vectors, self._path.objective, self._xp
        (x,) = vectors.settle(self._moved(lengths))
        (f,) = vectors.reduce([objective.value(x)])
        if not math.isfinite(f):
            return None
        ratios = xp.abs(
            self._path.region.reduced(x, objective.gradient(x, f), self._step) / self.g - 1
        )
        # A smaller change may be noise, so it only shows that the distance is much longer.
        return xp.where(ratios > 1 / _GROWTH, ratios, xp.full_like(ratios, 1 / _GROWTH))
