"""Whether a run of `minimize` has succeeded, has failed, or goes on."""

import math

from stepsizes._descent.certificate import Certificate, Finding
from stepsizes._descent.path import Path, Point
from stepsizes._nonlinear.stagnation import Stagnation
from stepsizes._status import KINK, Status
from stepsizes.operators._arrays import Array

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
# The method has stopped by itself, and not at a limit.
_OVER = Status.CONVERGED, Status.STALLED, Status.LINE_SEARCH_FAILED


class ConvergenceTest:
    """Follows the accepted points. `end` is the one to return: that which passed, or the lowest."""

    end: Point

    def __init__(
        self,
        path: Path,
        gtol: float | None,
        rtol: float | None,
        may_rescale: bool,
        is_patient: bool,
    ) -> None:
        self._path, self._gtol, self._rtol = path, gtol, rtol
        self._may_rescale, self._is_patient = may_rescale, is_patient
        self._certificate: Certificate | None = None
        self._differences, self._refusal = path.objective.differences, Finding()
        self.reason = ""
        """Why the run ended, where its status alone would mislead."""
        self._floor, self._refusals, self._returned_to = -math.inf, 0, math.inf
        self._restarted_at = 0, math.inf, math.inf
        self._set_target(1.0)

    def _set_target(self, first_norm: float) -> None:
        self._first_norm = first_norm
        self.target = max(self._gtol or 0.0, (self._rtol or 0.0) * first_norm)
        if self._gtol is self._rtol is None:
            tolerance = 1e-6 if self._path.objective.precision < 1e-10 else 1e-3
            self.target = tolerance * min(1.0, first_norm)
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
        if self._gtol is self._rtol is None:
            self._certificate = Certificate(self._path)
        return None

    def has_caught_up(self, here: Point) -> bool:
        """Whether a point whose norm is within the target is worth a decision."""
        path, scaling = self._path, self._refusal.scaling
        if scaling is None:
            return True
        landing = path.region.landing(here.x - scaling.apply(here.g / here.scale), scaling, 1.0)
        return path.vectors.inner(s := landing - here.x, s / scaling.entries) <= self._refusal.limit

    def _watch_for_stagnation(self) -> None:
        patience = [_DIFFERENCED_PATIENCE] if self._differences else [math.inf] * self._is_patient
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
        least = 4 * self._path.vectors.eps * abs(here.f)
        has_decreased = here.f < lowest.f - (self._rounding_in_f() if self._differences else least)
        if self._stagnation.is_final(here.norm, has_decreased, here.x):
            has_grown = here.norm > self._first_norm and not has_search
            return Status.DIVERGED if has_grown else Status.STALLED
        return None

    def decide(self, stop: Status | None, nit: int, may_restart: bool) -> Status | None:
        """Decide once the method has stopped. None restarts it, from where this puts the path."""
        end, here, differences = self.end, self._path.here, self._differences
        stop = Status.STALLED if stop is Status.GRADIENT_MISMATCH and differences else stop
        if (is_outside := self.has_left_basin(here)) and stop in (None, *_OVER):
            if end.f < self._returned_to or (not differences and self._finds_noise(Status.STALLED)):
                self._returned_to = end.f
                self.start_again()
                return None
            if not differences:
                return Status.DIVERGED
            stop = Status.STALLED  # steps that are too long give a wrong gradient
        if stop is None:
            return None
        is_level = here.norm < end.norm and here.f <= end.f + self._rounding_in_f()
        point = here if not is_outside and (here.norm <= self.target or is_level) else end
        if point.norm <= self.target or stop in _OVER:
            if verdict := self._verdict(point):
                return verdict
            if self.lower is not None:
                return None if stop in _OVER else stop
        if self._has_remedy(stop, nit, may_restart):
            return None
        if stop is Status.STALLED or (differences and stop in _OVER):
            self.reason = self._cause_of_stall()
            return Status.STALLED
        return stop

    def _verdict(self, point: Point) -> Status | None:
        """Success, which nothing else grants; or running off; or None, perhaps with a `lower` x."""
        differences, passes, errors = self._differences, point.norm <= self.target, 0.0
        # Differences that could still place the minimum better are no excuse.
        has_excuse = passes or not differences or differences.is_exhausted
        if differences:
            self.end, is_smooth = self._confirmed(point)
            self._refusals += 0 if is_smooth else _MOST_REFUSALS
            if not is_smooth:
                return None
            passes &= max(self.end.norm, differences.noise) <= self.target
            point, errors = self.end if self._certificate else point, differences.errors
        if self._certificate:
            found = self._certificate.examine(point, passes, errors)
            if found.has_run_off and (passes or found.is_at_minimum or not differences):
                return Status.UNBOUNDED
            if found.lower is not None:
                self._refusals += bool(differences)
                self._refusal = found if self._refusals <= _MOST_REFUSALS else Finding()
                return None
            if found.is_at_minimum and has_excuse:
                limit = "the noise in f" if self._is_noisy() else "rounding"
                self.reason, passes = f"Converged: x is as near a minimum as {limit} allows.", True
        self.end = point if passes else self.end
        return Status.CONVERGED if passes else None

    @property
    def lower(self) -> Array:
        """A lower point that the certificate has found, and that the run has yet to go to."""
        return self._refusal.lower

    def go_lower(self) -> Point:
        """Put the path there."""
        path, found = self._path, self._refusal
        if self._may_rescale and found.scaling:
            path.adopt(found.scaling)
        path.start(found.lower)
        self.end, self._refusal, self.reason = path.here, found._replace(lower=None), ""
        self._watch_for_stagnation()
        return self.end

    def _has_remedy(self, stop: Status, nit: int, may_restart: bool) -> bool:
        """Prepare another try: with better differences, allowing for noise, or just afresh."""
        if (differences := self._differences) and stop in _OVER:
            self._refusals += 1 if stop is Status.CONVERGED else _MOST_REFUSALS // 3
            is_hopeless = differences.noise > max(self.target, self.end.norm / 10)
            if is_hopeless or self._refusals > _MOST_REFUSALS:
                return False
            self._set_target(self._first_norm if nit else self.end.norm)
            differences.is_exhausted = False
        elif stop in (*_OVER, Status.GRADIENT_MISMATCH) and self._finds_noise(stop):
            self._watch_for_stagnation()
        elif not (stop in _OVER and may_restart and self._has_advanced(nit)):
            return False
        self._path.return_to(self.end)
        return True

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
        noise = self._path.noise_near(self.end.x)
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

    def _cause_of_stall(self) -> str:
        """Nothing if it is rounding."""
        rounding, end = self._rounding_in_f(), self.end
        if self._path.inexact_steps:
            return (
                "Stalled: the prox or projection is too inexact, since its steps lead uphill. If "
                "it iterates, give it more iterations or a tighter tolerance."
            )
        if self._differences:
            return "Stalled: finite differences limit the accuracy. Loosen gtol, or pass jac."
        if self._is_noisy():
            return (
                f"Stalled: f has noise of about {self._path.objective.noise / 10:.0e}, which keeps "
                "the tolerance out of reach. Loosen it, or compute f more accurately."
            )
        if self._path.here.f - end.f > rounding:
            return "Stalled: the steps go round without progress. Try another method."
        if end.norm > self._first_norm / 10 and self._first_f - end.f > 1e3 * rounding:
            return f"Stalled: f has stopped decreasing, but not its gradient. {KINK}"
        return ""
