"""Whether a run of `minimize` has succeeded, has failed, or goes on."""

import math
from typing import NamedTuple

from stepsizes._descent.path import Path, Point
from stepsizes._nonlinear.stagnation import Stagnation
from stepsizes._status import RunEnded, Status

# f is unbounded once it has decreased by this power of epsilon times what the first move promised:
# 1e39 in double precision, beyond any badly scaled problem, yet reached in a few dozen iterations.
_UNBOUNDED_DECREASE = -2.5
# How often a second difference step may refuse a success before the run gives up.
_MOST_REFUSALS = 12
# Iterations by differences are expensive, and their noise keeps x moving, so fewer may pass without
# progress.
_DIFFERENCED_PATIENCE = 50


class Tolerances(NamedTuple):
    """The user's `gtol` and `rtol`, either of which may be None."""

    gtol: float | None
    rtol: float | None

    def thresholds(self, start: float, eps: float) -> tuple[float, float]:
        """The norm to reach, and the norm that will do once precision has run out."""
        if self.gtol is None and self.rtol is None:
            default = 1e-6 if eps < 1e-10 else 1e-3
            return default * min(1.0, start), default
        target = max(self.gtol or 0.0, (self.rtol or 0.0) * start)
        return target, target


class ConvergenceTest:
    """Follows the accepted points. `end` is the one to return: that which passed, or the lowest."""

    end: Point

    def __init__(self, path: Path, tolerances: Tolerances) -> None:
        self._path, self._tolerances = path, tolerances
        self._differences = path.objective.differences
        self.reason = ""
        """Why the run ended, where its status alone would mislead."""
        self._floor, self._refusals, self._returned_to = -math.inf, 0, math.inf
        self._restarted_at = 0, math.inf, math.inf
        self._set_targets(1.0)

    def _set_targets(self, first_norm: float) -> None:
        eps = self._differences.precision if self._differences else self._path.vectors.eps
        self._first_norm = first_norm
        self.target, self._acceptable = self._tolerances.thresholds(first_norm, eps)
        if self._differences:
            self._differences.target = self.target

    def differences_are_exhausted(self, here: Point) -> bool:
        """Whether differences have nothing more to tell."""
        own = self._differences
        return bool(own and own.is_exhausted and here.norm <= max(self._acceptable, own.noise))

    def _acceptable_norm(self) -> float:
        """The norm that will do once precision has run out."""
        is_default = self._tolerances == (None, None)
        if is_default and self._differences and self._differences.is_exhausted:
            return self._acceptable * max(self._first_slope, 1)  # then a relative test will do too
        return self._acceptable

    def begin(self) -> Status | None:
        """Take in the start."""
        start = self.end
        if not (math.isfinite(start.f) and math.isfinite(start.norm)):
            culprit = "The gradient" if math.isfinite(start.f) else "fun"
            self.reason = f"{culprit} is not finite at x0. {Status.NON_FINITE.message}"
            return Status.NON_FINITE
        self._first_f, self._first_slope = start.f, math.sqrt(start.gg) / start.scale
        self._watch_for_stagnation()
        self._set_targets(start.norm)
        return None

    def _watch_for_stagnation(self) -> None:
        patience = [_DIFFERENCED_PATIENCE] if self._differences else []
        self._stagnation = Stagnation(self._path.vectors, self.end.norm, *patience)

    def expect(self, slope: float) -> None:
        """Take in the change in f that the first move promised."""
        vectors, promised = self._path.vectors, abs(self._first_f) - slope
        self._floor = max(-promised * vectors.eps**_UNBOUNDED_DECREASE, -vectors.huge * vectors.eps)

    def note(self, here: Point, has_search: bool) -> Status | None:
        """Take in an accepted point, and say whether the method must stop there."""
        lowest = self.end
        if here.f < lowest.f or (here.f == lowest.f and here.norm < lowest.norm):
            self.end = here
        if here.f < self._floor < 0:
            return Status.UNBOUNDED
        has_decreased = here.f < lowest.f - 4 * self._path.vectors.eps * abs(here.f)
        if self._stagnation.is_final(here.norm, has_decreased, here.x):
            has_grown = here.norm > self._first_norm and not has_search
            return Status.DIVERGED if has_grown else Status.STALLED
        return None

    def decide(self, status: Status | None, nit: int, may_restart: bool) -> Status | None:
        """Decide once the method has stopped. None restarts it, from where this puts the path."""
        path, end = self._path, self.end
        if status is Status.GRADIENT_MISMATCH and self._differences:
            status = Status.STALLED
        is_stuck = status in (Status.STALLED, Status.LINE_SEARCH_FAILED)
        is_outside = self.has_left_basin(path.here)
        if is_outside and (is_stuck or status in (None, Status.CONVERGED)):
            if not end.f < self._returned_to:  # only steps without a search can leave it again
                return Status.DIVERGED
            path.return_to(end)
            self._returned_to = end.f
            self._watch_for_stagnation()
            return None
        if status is None:
            return None
        threshold = self._acceptable_norm() if status is Status.STALLED else self.target
        for point in (end,) if is_outside else (path.here, end):
            if point.norm <= threshold:
                return self._confirm(point, threshold, status, nit)
        if is_stuck and self._differences:  # its steps may be too long
            self._refusals += _MOST_REFUSALS // 3
            return self._confirm(end, threshold, Status.STALLED, nit)
        if is_stuck and may_restart and self._has_advanced(nit):
            path.return_to(end)
            return None
        return self._stalled() if status is Status.STALLED else status

    def _rounding_in_f(self) -> float:
        # The first value stands for the size of the terms, which may cancel near the minimum.
        terms = 100 * self._path.vectors.eps * abs(self._first_f)
        return self._path.objective.rounding * abs(self.end.f) + terms

    def has_left_basin(self, point: Point) -> bool:
        """Whether a point lies higher above the lowest than it could in the same convex basin."""
        gap, vectors = point.f - self.end.f - self._rounding_in_f(), self._path.vectors
        if not gap > 0:
            return False
        (slope,) = vectors.reduce(vectors.dots((point.g, point.x - self.end.x)))
        return gap > 2 * abs(slope) / point.scale

    def _has_advanced(self, nit: int) -> bool:
        """Whether the method had learnt anything since its last restart, and that had paid."""
        (earlier, f, norm), end = self._restarted_at, self.end
        self._restarted_at = nit, end.f, end.norm
        return nit > earlier and (end.f < f - self._rounding_in_f() or end.norm < norm / 2)

    def _confirm(self, point: Point, threshold: float, status: Status, nit: int) -> Status | None:
        """Accept a point that passes. With differences, it must pass at a second step size too."""
        path, differences = self._path, self._differences
        if differences:
            differences.target = threshold
            try:
                raw, is_smooth = differences.confirming_gradient(point.x, point.f)
            except RunEnded as ending:
                return ending.status
            path.objective.njev += 1
            path.return_to(point)
            path.rescale(raw)
            threshold = max(threshold, min(differences.noise, self._acceptable_norm()))
            if not (is_smooth and max(path.here.norm, point.norm, differences.noise) <= threshold):
                self.end, self._refusals = path.here, self._refusals + 1
                if status not in (Status.CONVERGED, Status.STALLED):
                    return status
                is_hopeless = differences.noise > max(self._acceptable_norm(), path.here.norm / 10)
                if is_hopeless or not is_smooth or self._refusals > _MOST_REFUSALS:
                    return self._stalled()
                self._set_targets(self._first_norm if nit else path.here.norm)
                differences.is_exhausted = False
                return None
        self.end, self.target = point, self.target if point.norm <= self.target else threshold
        return Status.CONVERGED

    def _stalled(self) -> Status:
        """Say why, unless rounding is the cause."""
        rounding, end = self._rounding_in_f(), self.end
        if self._differences:
            self.reason = (
                "Stalled: finite differences limit the accuracy. Loosen the tolerance, or pass jac."
            )
        elif self._path.here.f - end.f > rounding:
            self.reason = "Stalled: the steps go round without progress. Try another method."
        elif end.norm > self._first_norm / 10 and self._first_f - end.f > 1e3 * rounding:
            self.reason = "Stalled: f has stopped falling, but not its gradient. Is it smooth here?"
        return Status.STALLED
