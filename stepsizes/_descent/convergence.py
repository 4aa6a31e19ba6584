"""Whether a run of `minimize` has succeeded, has failed, or goes on."""

import math
from typing import NamedTuple

from stepsizes._descent.certificate import Certificate, Finding
from stepsizes._descent.noise import measure_noise
from stepsizes._descent.path import Path, Point
from stepsizes._nonlinear.stagnation import Stagnation
from stepsizes._status import KINK, Status

# f is unbounded once it has decreased by this power of epsilon times what the first move promised:
# 1e39 in double precision, beyond any badly scaled problem, yet reached in a few dozen iterations.
_UNBOUNDED_DECREASE = -2.5
# How often a run by differences may be refused a success before it gives up.
_MOST_REFUSALS = 12
# Iterations by differences are expensive, and their noise keeps x moving, so fewer may pass without
# progress.
_DIFFERENCED_PATIENCE = 50
# Noise in f sets false records and keeps x moving, so once it is known even fewer may pass.
_NOISY_PATIENCE = 20
# The lowest of many noisy values lies far out in their tail, and the noise is only estimated.
_NOISE_MARGIN = 10
# The method can get no further by itself.
_STUCK = (Status.STALLED, Status.LINE_SEARCH_FAILED)


class Tolerances(NamedTuple):
    """The user's `gtol` and `rtol`, either of which may be None."""

    gtol: float | None
    rtol: float | None

    def target(self, start: float, eps: float) -> float:
        """The norm to reach, from the norm at the `start`."""
        if self == (None, None):
            return (1e-6 if eps < 1e-10 else 1e-3) * min(1.0, start)
        return max(self.gtol or 0.0, (self.rtol or 0.0) * start)


class ConvergenceTest:
    """Follows the accepted points. `end` is the one to return: that which passed, or the lowest."""

    end: Point

    def __init__(self, path: Path, tolerances: Tolerances, may_rescale: bool) -> None:
        self._path, self._tolerances, self._may_rescale = path, tolerances, may_rescale
        self._certificate: Certificate | None = None
        self._differences, self._refusal = path.objective.differences, Finding()
        self.reason = ""
        """Why the run ended, where its status alone would mislead."""
        self.has_moved = False
        """Whether the latest decision has put the path at a new point."""
        self._floor, self._refusals, self._returned_to = -math.inf, 0, math.inf
        self._restarted_at = 0, math.inf, math.inf
        self._set_target(1.0)

    def _set_target(self, first_norm: float) -> None:
        self._first_norm = first_norm
        self.target = self._tolerances.target(first_norm, self._path.objective.precision)
        if self._differences:
            self._differences.target = self.target

    def differences_are_exhausted(self, here: Point) -> bool:
        """Whether differences have nothing more to tell."""
        own = self._differences
        return bool(own and own.is_exhausted and (self._certificate or here.norm <= own.noise))

    def begin(self) -> Status | None:
        """Take in the start."""
        start = self.end
        if not (math.isfinite(start.f) and math.isfinite(start.norm)):
            culprit = "The gradient" if math.isfinite(start.f) else "fun"
            self.reason = f"{culprit} is not finite at x0. {Status.NON_FINITE.message}"
            return Status.NON_FINITE
        self._first_f = start.f
        self._watch_for_stagnation()
        self._set_target(start.norm)
        if self._tolerances == (None, None):
            self._certificate = Certificate(self._path)
        return None

    def has_caught_up(self, here: Point) -> bool:
        """Whether a point whose norm is within the target is worth a decision."""
        path, scaling = self._path, self._refusal.scaling
        if scaling is None:
            return True
        landing = path.region.landing(here.x - scaling.apply(here.g / here.scale), scaling, 1.0)
        square = path.vectors.dot(s := landing - here.x, s / scaling.entries)
        return path.vectors.reduce([square])[0] <= self._refusal.limit

    def _watch_for_stagnation(self) -> None:
        patience = [_DIFFERENCED_PATIENCE] if self._differences else []
        patience = [_NOISY_PATIENCE] if self._path.objective.noise else patience
        self._stagnation = Stagnation(self._path.vectors, self.end.norm, *patience)

    def start_again(self) -> None:
        """Put the path at the lowest point, for a method that starts afresh."""
        self._path.return_to(self.end)
        self._watch_for_stagnation()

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
        # A slightly wrong gradient can lower f by a hair for ever.
        least = (
            self._rounding_in_f() if self._differences else 4 * self._path.vectors.eps * abs(here.f)
        )
        has_decreased = here.f < lowest.f - least
        if self._stagnation.is_final(here.norm, has_decreased, here.x):
            has_grown = here.norm > self._first_norm and not has_search
            return Status.DIVERGED if has_grown else Status.STALLED
        return None

    def decide(
        self, stop: Status | None, nit: int, may_iterate: bool, may_restart: bool
    ) -> Status | None:
        """Decide once the method has stopped. None restarts it, from where this puts the path.

        Nothing else grants success.
        """
        path, end, here, differences = self._path, self.end, self._path.here, self._differences
        stop = Status.STALLED if stop is Status.GRADIENT_MISMATCH and differences else stop
        is_over = stop in (None, Status.CONVERGED, *_STUCK)
        if (is_outside := self.has_left_basin(here)) and is_over:
            if end.f < self._returned_to or (not differences and self._finds_noise(Status.STALLED)):
                self._returned_to = end.f
                return self.start_again()
            if not differences:
                return Status.DIVERGED
            stop = Status.STALLED  # steps that are too long give a wrong gradient
        if stop is None:
            return None
        is_level = here.norm < end.norm and here.f <= end.f + self._rounding_in_f()
        point = here if not is_outside and (here.norm <= self.target or is_level) else end
        passes, is_smooth = point.norm <= self.target, True
        may_be_excused = passes or not differences or differences.is_exhausted
        if differences and (passes or is_over):
            confirmed, is_smooth = self._confirmed(point)
            passes &= is_smooth and max(confirmed.norm, differences.noise) <= self.target
            point = point if passes and not self._certificate else confirmed
            self.end = point
        if self._certificate and is_smooth and (passes or is_over):
            found = self._certificate.examine(point, passes, differences.errors if differences else 0.0)
            if found.has_run_off and (passes or found.is_at_minimum or not differences):
                return Status.UNBOUNDED
            if found.lower is not None:
                self._refusals += bool(differences)
                if self._refusals > _MOST_REFUSALS:
                    return self._stalled()
                if is_over and may_iterate:
                    return self._go_on(found)
                return Status.MAX_ITERATIONS if is_over else stop
            if found.is_at_minimum and may_be_excused:
                limit = "the noise in f" if self._is_noisy() else "rounding"
                self.reason, passes = f"Converged: x is as near a minimum as {limit} allows.", True
        if passes:
            self.end = point
            return Status.CONVERGED
        if differences and is_over:
            return self._refine_differences(stop, is_smooth, nit)
        if (is_over or stop is Status.GRADIENT_MISMATCH) and self._finds_noise(stop):
            return self.start_again()
        if is_over and may_restart and self._has_advanced(nit):
            return path.return_to(end)
        return self._stalled() if stop is Status.STALLED else stop

    def _go_on(self, found: Finding) -> None:
        path = self._path
        if self._may_rescale and found.scaling:
            path.adopt(found.scaling)
        path.start(found.lower)
        self.end, self._refusal = path.here, found._replace(lower=None)
        self.reason, self.has_moved = "", True
        self._watch_for_stagnation()

    def _confirmed(self, point: Point) -> tuple[Point, bool]:
        """The point with its gradient by shorter differences, and whether f is smooth for those."""
        path, f = self._path, point.f - point.penalty
        assert self._differences is not None
        if self._certificate:
            self._differences.find_huge_variables(point.x, f)
        raw, is_smooth = self._differences.confirming_gradient(point.x, f)
        path.objective.njev += 1
        path.return_to(point)
        path.rescale(raw)
        return path.here, is_smooth

    def _refine_differences(self, stop: Status, is_smooth: bool, nit: int) -> Status | None:
        """Go on with the steps that the confirmation has shortened, if there is hope in that."""
        differences, norm = self._differences, self.end.norm
        assert differences is not None
        self._refusals += 1 if stop is Status.CONVERGED else _MOST_REFUSALS // 3
        is_hopeless = differences.noise > max(self.target, norm / 10)
        if is_hopeless or not is_smooth or self._refusals > _MOST_REFUSALS:
            return self._stalled()
        self._set_target(self._first_norm if nit else norm)
        differences.is_exhausted = False
        return self._path.return_to(self.end)

    def _rounding_in_f(self) -> float:
        # The first value stands for the size of the terms, which may cancel near the minimum.
        terms = 100 * self._path.vectors.eps * abs(self._first_f)
        objective = self._path.objective
        return objective.rounding * abs(self.end.f) + terms + objective.noise

    def _finds_noise(self, status: Status) -> bool:
        """Whether f is noisier than the search assumed. If so, the gradients lead on from here."""
        objective = self._path.objective
        assumed = objective.rounding * abs(self.end.f) + objective.noise
        if status is Status.STALLED:  # no search has failed, so only clear noise is the cause
            assumed = self._rounding_in_f()
        noise = measure_noise(self._path, self.end)
        if is_noisier := noise > assumed + objective.noise:
            objective.noise = noise
        return is_noisier

    def _is_noisy(self) -> bool:
        return self._path.objective.noise > self._rounding_in_f() / 2

    def has_left_basin(self, point: Point) -> bool:
        """Whether a point lies higher above the lowest than it could in the same convex basin."""
        gap, vectors = point.f - self.end.f - self._rounding_in_f(), self._path.vectors
        gap -= _NOISE_MARGIN * self._path.objective.noise + point.penalty - self.end.penalty
        if not gap > 0:
            return False
        (slope,) = vectors.reduce(vectors.dots((point.g, point.x - self.end.x)))
        return gap > 2 * abs(slope) / point.scale

    def _has_advanced(self, nit: int) -> bool:
        """Whether the method had learnt anything since its last restart, and that had paid."""
        (earlier, f, norm), end = self._restarted_at, self.end
        self._restarted_at = nit, end.f, end.norm
        return nit > earlier and (end.f < f - self._rounding_in_f() or end.norm < norm / 2)

    def _stalled(self) -> Status:
        """Say why, unless rounding is the cause."""
        rounding, end = self._rounding_in_f(), self.end
        if self._path.inexact_steps:
            self.reason = (
                "Stalled: the prox or projection is too inexact, since its steps lead uphill. If "
                "it iterates, give it more iterations or a tighter tolerance."
            )
        elif self._differences:
            self.reason = (
                "Stalled: finite differences limit the accuracy. Loosen the tolerance, or pass jac."
            )
        elif self._is_noisy():
            self.reason = (
                f"Stalled: f has noise of about {self._path.objective.noise / 10:.0e}, which keeps "
                "the tolerance out of reach. Loosen it, or compute f more accurately."
            )
        elif self._path.here.f - end.f > rounding:
            self.reason = "Stalled: the steps go round without progress. Try another method."
        elif end.norm > self._first_norm / 10 and self._first_f - end.f > 1e3 * rounding:
            self.reason = f"Stalled: f has stopped decreasing, but not its gradient. {KINK}"
        return Status.STALLED
