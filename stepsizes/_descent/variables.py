"""The part of `minimize`'s default test that holds in any units: each variable is near its minimum.

A norm of the gradient cannot tell that. The entry of a huge variable is tiny everywhere, that of a
tiny variable is huge even at the minimum, and a bound that is near in absolute terms hides it.
"""

import math

from stepsizes._descent.distances import Distances, free_gradient, measure_distances
from stepsizes._descent.path import Path, Point
from stepsizes._nonlinear.masks import anywhere
from stepsizes.operators._arrays import Array


class VariableTest:
    """Examines the points at which the method stops, and rescales the variables that lag."""

    def __init__(self, path: Path, x0: Array, may_rescale: bool) -> None:
        self._path, self._may_rescale = path, may_rescale
        self._x0, self._first_f = x0, path.here.f
        self._limits: Array = None
        self._resumed_at = math.inf
        self.secant_step = 0.0
        """s.y / y.y of the latest move with positive curvature, or 0."""

    def examine(self, point: Point, tolerance: float, acceptable: float) -> None:
        """Measure a point, for the default `tolerance`. Entries above `acceptable` are large."""
        path, vectors, xp = self._path, self._path.vectors, self._path.vectors.xp
        # Like the test of the norm, this is both absolute and relative to the start.
        unit = min(1.0, max(self._first_f - point.f, 0.0))
        unseen = 100 * vectors.eps * abs(point.f) + path.objective.noise
        # At unit curvature, this is the decrease that is left at ten times the tolerance.
        self._decrease = 100 * tolerance**2 * unit + unseen
        self._slack = 1 / (100 * tolerance)  # the loose test allows a decrease of `tolerance`
        is_large = xp.abs(path.region.projected(point.x, point.g, point.scale)) > (
            acceptable * point.scale
        )
        self._point = point
        self._found: Distances = measure_distances(
            path, point, self._decrease, self._first_moves(point, tolerance), is_large
        )
        # In a narrow valley no variable can move alone, so a large entry must also be small for the
        # size of its variable.
        most = math.sqrt(self._decrease) * math.sqrt(max(abs(point.f), unit))
        is_steep = is_large & (self._found.slopes * self._sizes(point) > most)
        self._is_steep = anywhere(vectors, is_steep | self._found.is_unexplained)

    def _sizes(self, point: Point) -> Array:
        xp = self._path.vectors.xp
        return xp.maximum(xp.abs(point.x), xp.abs(self._path.region.nearest(self._x0)))

    def _first_moves(self, point: Point, tolerance: float) -> Array:
        """Moves that settle a well-scaled problem with one evaluation."""
        xp, step = self._path.vectors.xp, self.secant_step / point.scale
        moves = xp.maximum(10 * tolerance * self._sizes(point), step * xp.abs(point.Mg))
        return xp.where(moves > 0, moves, moves + tolerance)

    def holds(self, loosely: bool = False) -> bool:
        """Whether the examined point passes. The loose test is for a run that cannot go on."""
        return not (self._is_steep or self.lags(loosely))

    def lags(self, loosely: bool = False) -> bool:
        """Whether some variable of the examined point is still far from its minimum."""
        found, slack = self._found, self._slack if loosely else 1.0
        return anywhere(self._path.vectors, found.lengths > slack * found.allowed)

    def resume(self) -> bool:
        """Prepare the path to go on from the examined point, unless that was no use before."""
        path, point, (slopes, lengths, allowed, _) = self._path, self._point, self._found
        if not (self.lags() and point.f < self._resumed_at - self._decrease):
            return False
        xp, zeros, is_far = path.vectors.xp, path.vectors.zeros(), lengths > allowed
        # The decrease that is left goes with the square of the slope.
        self._limits = xp.where(is_far, slopes * xp.sqrt(allowed / lengths) / 3, zeros + math.inf)
        self._resumed_at = point.f
        path.return_to(point)
        if self._may_rescale:
            steps = xp.where(is_far, lengths / slopes, zeros)
            step = self.secant_step or 1 / path.vectors.peak(xp.where(is_far, 1 / steps, zeros))
            before = path.M.diagonal() if path.M else zeros + 1
            path.precondition(xp.maximum(before, steps / step), step)
        return True

    def has_caught_up(self, point: Point) -> bool:
        """Whether the variables that lagged at the last examination are worth another."""
        if self._limits is None:
            return True
        slopes = self._path.vectors.xp.abs(free_gradient(self._path, point))
        return not anywhere(self._path.vectors, slopes > self._limits)
