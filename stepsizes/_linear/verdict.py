"""The verdict on one right-hand side.

Between verifications the gradient g = A x - b is only recurred, and drifts from the truth. So it
never ends a run: whatever it suggests, good or bad, leads to a recomputed residual, and then to
a verdict or a restart.
"""

import math
from typing import NamedTuple

from stepsizes._linear.course import Course
from stepsizes._linear.diagnosis import asymmetric_operator, met_null_vector
from stepsizes._monitor import Monitor
from stepsizes._status import Status
from stepsizes.operators._arrays import Array

# A norm has made progress when it falls below this share of the best so far.
_PROGRESS = 0.9
# This many verifications in a row without progress end the run.
_STRIKES = 3
# Causes that may be the recurrence's fault, so that a restart can cure them.
_CURABLE = (Status.STALLED, Status.SINGULAR)
# In case the run goes wrong later, its iterate is copied after any progress that took this many
# steps, and after each fall by this factor.
KEEPING_STEPS, _KEEPING_FALL = 64, 32
# A run that has not halved its residual between doublings of this count is probed for asymmetry.
_FIRST_REVIEW = 256
# Healthy nonmonotone runs rise by many orders of magnitude, but not by this power of epsilon.
_HOPELESS_RISE = -3
# Beyond this power of the floating range times |b|, a start's inner products would overflow.
_FARTHEST_START = 1 / 4
# A run that stalls within this many square roots of epsilon has a solution to stall at.
_NEARLY_SOLVED = 100


class Point(NamedTuple):
    """An iterate (None is zero), its residual's norm and, if that is verified, f there."""

    x: Array
    norm: float
    f: float | None = None


class Verdict:
    """Says when to verify, and what follows. Once there is a `status`, `end` is the answer."""

    def __init__(
        self, course: Course, b: Array, x0: Array, tolerances: tuple[float, float], monitor: Monitor
    ) -> None:
        self._course, self._b, self._monitor = course, b, monitor
        vectors = course.engine.system.vectors
        self._b_norm = vectors.norm(b)
        self.tolerance = course.target = max(tolerances[0] * self._b_norm, tolerances[1])
        self.status: Status | None = None
        self.remark = ""
        self.nmatvec = self._strikes = self._kept_at = 0
        self._next_review: float = _FIRST_REVIEW
        self._needs_f = monitor.keeps_history or monitor.was_users_choice(Status.MAX_ITERATIONS)
        self._needs_f |= monitor.has_callback

        g, start = self.measure(x0, exact=False)
        if start.norm <= 2 * self.tolerance and course.engine.system.A.layout:
            g, start = self.measure(x0)
        if self._b_norm and not start.norm < self._b_norm * vectors.huge**_FARTHEST_START:
            g, start = self.measure(None)
        self.start = self.end = self.last_measured = self._kept = start
        self._best = self._reviewed = start.norm
        if start.norm <= self.tolerance:
            self.status = Status.CONVERGED
        elif not math.isfinite(start.norm):
            self.status = Status.NON_FINITE
        elif monitor.maxiter == 0:
            self.status = Status.MAX_ITERATIONS
        else:
            course.restart(start.x, g, start.norm)

    def measure(self, x: Array, exact: bool = True) -> tuple[Array, Point]:
        """The true gradient at `x`, and the point. A success needs the `exact` product."""
        system = self._course.engine.system
        vectors = system.vectors
        if x is None:
            return -self._b, Point(None, self._b_norm, 0.0)
        self.nmatvec += 1
        product = system.A.exact if exact or not system.A.layout else system.A.apply
        (g,) = vectors.settle(vectors.update(product(x), -1.0, self._b))
        if not self._needs_f:
            return g, Point(x, vectors.norm(g), math.nan)
        xg, xb, gg = vectors.reduce(vectors.dots((x, g), (x, self._b), (g, g)))
        return g, Point(x, vectors.norm(g, gg), (xg - xb) / 2)

    @property
    def worth_keeping(self) -> float:
        """The norm below which the iterate is to be copied."""
        is_old = self._course.nit >= self._kept_at + KEEPING_STEPS
        return self._kept.norm * (_PROGRESS if is_old else 1 / _KEEPING_FALL)

    def test(self) -> Status | None:
        """Look at the recurred gradient, and return the cause if it calls for `verify`."""
        course = self._course
        norm, products = course.norm, course.products
        if norm <= course.floor and len(products) > 1:
            return Status.STALLED
        if (
            course.fault
            or norm > course.lowest * course.eps**_HOPELESS_RISE
            or not products[-1][2] > 0
        ):
            return course.fault or Status.DIVERGED
        if norm < self._kept.norm and norm < self.worth_keeping:
            self._kept = self.start  # frees the old copy first
            self._kept = Point(
                course.engine.system.vectors.copy(course.engine.x(course.side)), norm
            )
            self._kept_at = course.nit
        if course.nit >= self._next_review:
            stuck = course.lowest > self._reviewed / 2
            self._reviewed, self._next_review = course.lowest, math.inf if stuck else 2 * course.nit
            if stuck and self._asymmetric_operator():
                return Status.NOT_SYMMETRIC
        return None

    def verify(self, cause: Status, forgive: bool = False) -> None:
        """Recompute the residual, and then end the run or restart it.

        With `forgive`, it goes back to the kept point whatever the cause.
        """
        course, vectors = self._course, self._course.engine.system.vectors
        course.absorb()
        promised = course.norm
        if promised <= self.tolerance and not self._strikes:
            self._kept = self.start  # frees a vector for the product below
        g, here = self.measure(course.engine.x(course.side))
        self.end = self.last_measured = here
        if here.norm <= self.tolerance:
            self.status = Status.CONVERGED
            return None
        if forgive:
            g, here = self.measure(self._kept.x)
        elif cause not in _CURABLE:
            return self._give_up(cause)
        elif here.norm < _PROGRESS * self._best:
            self._strikes = 0
        elif cause is Status.SINGULAR or promised < _PROGRESS * self._best:
            self._strikes += 1
        if self._strikes >= _STRIKES or not math.isfinite(here.norm):
            return self._give_up(cause if math.isfinite(here.norm) else Status.NON_FINITE)
        if here.norm < self._best:
            self._best, self._kept = here.norm, here._replace(x=vectors.copy(here.x))
        # Aim below the tolerance, as the truth lags; after a strike, look again sooner.
        course.target = max(self.tolerance / 2, self._best / 16 if self._strikes else 0.0)
        return course.restart(here.x, g, here.norm)

    @property
    def is_open(self) -> bool:
        """Whether the run has not ended, or has failed in a way that plain steps might not."""
        if self.status is None or self.status is Status.STALLED:
            return self.status is None or not self._is_nearly_solved
        return self.status not in (Status.CONVERGED, Status.CALLBACK, Status.MAX_ITERATIONS)

    @property
    def refuge(self) -> Array:
        """An iterate from before the run went wrong, in memory of its own."""
        return self._kept.x

    def keep_answer(self) -> None:
        """Copy a finished run's answer, as its engine is about to be released."""
        if self.status is not None and self.end.x is not None:
            self.end = self.end._replace(x=self._course.engine.system.vectors.copy(self.end.x))

    def resume(self, x: Array) -> None:
        """Go on from `x` with another system, as if the run began there."""
        course = self._course
        g, here = self.measure(x, exact=False)
        self.status, self.remark, self._strikes = None, "", 0
        self.end = self.last_measured = self.start  # frees the old engine's vectors
        self._best = self._reviewed = here.norm
        self._next_review, course.target = course.nit + _FIRST_REVIEW, self.tolerance
        course.begin_anew(x, g, here.norm)
        if here.norm <= self.tolerance:
            self.verify(Status.STALLED)

    @property
    def _is_nearly_solved(self) -> bool:
        return self.end.norm < _NEARLY_SOLVED * math.sqrt(self._course.eps) * self._b_norm

    def _asymmetric_operator(self) -> str | None:
        system = self._course.engine.system
        self.nmatvec += 0 if system.A.is_symmetric else 2
        return asymmetric_operator(system)

    def _give_up(self, cause: Status) -> None:
        """Choose the point to return, and look for a deeper cause."""
        by_choice, last, kept = self._monitor.was_users_choice(cause), self.end, self._kept
        is_worse = cause is not Status.CALLBACK and not last.norm <= kept.norm
        if is_worse or not math.isfinite(last.norm):
            kept = kept if kept.f is not None else self.measure(kept.x)[1]
            kept = kept if kept.norm <= self.start.norm else self.start
            # Cut short, CG may have a larger residual and yet be nearer to the solution.
            nearer = by_choice and last.f is not None and kept.f is not None and last.f <= kept.f
            if not (last.norm <= kept.norm or (nearer and math.isfinite(last.norm))):
                self.end = kept
        if self.end.norm <= self.tolerance:
            cause = Status.CONVERGED
        elif not by_choice and (name := self._asymmetric_operator()):
            cause, self.remark = Status.NOT_SYMMETRIC, f"{name} is not symmetric."
        elif cause in (Status.STALLED, Status.DIVERGED, Status.MAX_ITERATIONS) and not by_choice:
            cause = self._look_for_null_vector(cause)
        self.status = cause

    def _look_for_null_vector(self, cause: Status) -> Status:
        course = self._course
        if self._is_nearly_solved and cause is Status.STALLED:
            return cause
        if met_null_vector(course):
            return Status.SINGULAR
        if cause is Status.STALLED or _PROGRESS * self._reviewed < course.lowest:
            self.remark = "The residual stopped falling: A looks singular or very ill-conditioned."
        return cause
