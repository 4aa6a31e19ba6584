"""The verdict on one right-hand side.

Between verifications the gradient g = A x - b is only recurred, and drifts from the truth. So it
never ends a run: whatever it suggests, good or bad, leads to a recomputed residual, and then to
a verdict or a restart.
"""

import math
from typing import NamedTuple

from stepsizes._linear.aim import Aim
from stepsizes._linear.course import Course
from stepsizes._linear.diagnosis import PROBE_PRODUCTS, flaw_in_operators, met_null_vector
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

    def __init__(self, course: Course, b: Array, x0: Array, aim: Aim, monitor: Monitor) -> None:
        self._course, self._b, self._aim, self._monitor = course, b, aim, monitor
        vectors, set_dirichlet = course.engine.system.vectors, course.engine.system.A.set_dirichlet
        self.status: Status | None = None
        self.remark = self.doubt = ""
        self.nmatvec = self._strikes = self._kept_at = 0
        self._next_review: float = _FIRST_REVIEW
        self._needs_f = monitor.keeps_history or monitor.was_users_choice(Status.MAX_ITERATIONS)
        self._needs_f |= monitor.has_callback
        self._passed: Point | None = None
        """The best point so far that passes the test, while the run goes on towards its aim."""
        self._shortfall = math.inf

        cold = None
        if set_dirichlet is not None:
            aim.from_known_unknowns(self.measure(cold := set_dirichlet(None, b))[1].norm)
        g, start = self.measure(
            cold if x0 is None else set_dirichlet(x0, b) if set_dirichlet else x0, exact=False
        )
        if start.norm <= 2 * aim.tolerance and course.engine.system.A.layout:
            g, start = self.measure(start.x)
        if aim.b_norm and not start.norm < aim.b_norm * vectors.huge**_FARTHEST_START:
            g, start = self.measure(cold)
        elif x0 is not None:
            aim.from_warm_start(start.norm)
        self.start = self.end = self.last_measured = self._kept = start
        self._best = self._reviewed = start.norm
        self.tolerance, course.target = aim.tolerance, aim.first_target
        if start.norm <= self.tolerance:
            self._go_beyond(g, start, Status.STALLED if monitor.maxiter else Status.MAX_ITERATIONS)
            if self.status and start.norm and x0 is not None and not self.doubt:
                self.doubt = "x0 already passed the test, so no step was taken."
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
            return -self._b, Point(None, self._aim.b_norm, 0.0)
        self.nmatvec += 1
        product = (
            system.A.exact
            if exact or system.A.set_dirichlet or not system.A.layout
            else system.A.apply
        )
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
            if stuck and (flaw := self._flaw()) and flaw[0] is Status.NOT_SYMMETRIC:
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
        if here.norm <= self.tolerance or self._passed:
            return self._go_beyond(g, here, cause)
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
            self._best = here.norm
            if self._kept.f is None and self._kept.norm < here.norm:  # it may only have drifted
                self._kept = self.measure(self._kept.x)[1]
            if here.norm < self._kept.norm:
                self._kept = here._replace(x=vectors.copy(here.x))
        # Aim below the tolerance, as the truth lags; after a strike, look again sooner.
        course.target = max(self._aim.norm / 2, self._best / 16 if self._strikes else 0.0)
        return course.restart(here.x, g, here.norm)

    def _go_beyond(self, g: Array, here: Point, cause: Status) -> None:
        """Once the test has held, end at the aim, or at the best point when progress ends."""
        aim, vectors = self._aim, self._course.engine.system.vectors
        shortfall, before = aim.shortfall(g, here.norm), self._shortfall
        if here.norm <= self.tolerance and (shortfall < before or not self._passed):
            self._passed = (
                here._replace(x=vectors.copy(here.x))
                if shortfall > 1 and here.x is not None
                else here
            )
            self._shortfall, self.doubt = shortfall, aim.doubt()
        if self._shortfall > 1 and cause in _CURABLE:
            norm = vectors.norm(g := aim.without_rounding(g))
            if norm and (shortfall < before / 2 or norm < self._best / 2):
                self._best, self._course.target = norm, norm / shortfall / 2
                return self._course.restart(here.x, g, norm)
        assert self._passed is not None
        self.status, self.end = Status.CONVERGED, self._passed
        return None

    @property
    def is_open(self) -> bool:
        """Whether the run has not ended, or has failed in a way that plain steps might not."""
        if self.status is None or self.status is Status.STALLED:
            return self.status is None or not self._is_nearly_solved
        return self.status not in (Status.CONVERGED, Status.CALLBACK, Status.MAX_ITERATIONS)

    @property
    def refuge(self) -> Array:
        """An iterate from before the run went wrong, in memory of its own."""
        return (self._passed or self._kept).x

    def offer(self, x: Array) -> None:
        """Make `x` the answer of a run that has failed, if it is better."""
        if (there := self.measure(x)[1]).norm < self.end.norm:
            self.end = there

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
        self._next_review, course.target = course.nit + _FIRST_REVIEW, self._aim.first_target
        course.begin_anew(x, g, here.norm)
        if here.norm <= self.tolerance:
            self._best = math.inf
            self.verify(Status.STALLED)

    @property
    def _is_nearly_solved(self) -> bool:
        return self.end.norm < _NEARLY_SOLVED * math.sqrt(self._course.eps) * self._aim.b_norm

    def _flaw(self) -> tuple[Status, str] | None:
        system = self._course.engine.system
        self.nmatvec += 0 if system.A.is_symmetric else PROBE_PRODUCTS
        return flaw_in_operators(system)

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
        elif not by_choice and (flaw := self._flaw()):
            # Rounding explains a stall, but not a direction of negative curvature.
            if flaw[0] is Status.NOT_SYMMETRIC or cause is not Status.NOT_POSITIVE_DEFINITE:
                cause, self.remark = flaw
        elif cause in (Status.STALLED, Status.DIVERGED, Status.MAX_ITERATIONS) and not by_choice:
            cause = self._look_for_null_vector(cause)
        rows = self._aim.rows
        if rows and cause is Status.SINGULAR and rows.spread * self._course.eps**2 > 1:
            cause, self.remark = (
                Status.STALLED,
                f"The rows of A differ in scale by {rows.spread:.0e}.",
            )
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
