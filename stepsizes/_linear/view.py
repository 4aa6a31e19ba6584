"""What a step rule sees of a run of `solve`."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from stepsizes._linear.course import Course
from stepsizes._linear.spectrum import gram_from_moments
from stepsizes._linear.verdict import Verdict
from stepsizes._monitor import Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array
from stepsizes.rules import Curvature, Rule, SafeguardedBB
from stepsizes.rules._base import in_units, next_step, no_previous_step
from stepsizes.rules._safeguarded import RewindableRun


class Settings(NamedTuple):
    """What the runs of one solve share."""

    method: Rule | SafeguardedBB | None
    """None is CG."""
    first_step: float | None
    check_every: int


class RuleRun(RewindableRun):
    """Asks the rule for the steps of one right-hand side.

    Reading a curvature tests the steps so far, which may leave the rule's generator for a verdict.
    """

    def __init__(
        self, course: Course, verdict: Verdict, monitor: Monitor, settings: Settings
    ) -> None:
        self.course, self.verdict, self._maxiter = course, verdict, monitor.maxiter
        self._method, self._first_step, self._check_every = settings
        self._steps: Iterator[float] = iter(())

    def next_step(self) -> float | None:
        """The step to take, in the rescaled system; None once the run has ended."""
        course = self.course
        while self.verdict.status is None:
            try:
                if not course.products:
                    self._begin()
                elif len(course.untested) >= self._check_every:
                    self._test()
                if course.nit >= self._maxiter:
                    raise RunEnded(Status.MAX_ITERATIONS)
                self.last_step = next_step(self._steps, self._method)
            except RunEnded as ending:
                self._verify(ending.status)
            else:
                course.nit += 1
                course.untested.append(step := self.last_step / course.unit)
                return step
        return None

    @staticmethod
    def step(runs: list["RuleRun"], max_iterations: float) -> list[int]:
        """Take one step on all runs that have not ended, and return their sides."""
        steps = {}
        for side, run in enumerate(runs):
            if (step := run.next_step()) is not None:
                steps[side] = step
        if steps:
            runs[0].course.engine.advance(steps)
        return list(steps)

    def _begin(self) -> None:
        self._test()
        method = self._method
        assert method is not None
        self._steps = iter(method.steps(self)) if isinstance(method, Rule) else method._steps(self)

    def _test(self) -> None:
        self.course.absorb()
        self.spectrum = self.course.spectrum
        if cause := self.verdict.test():
            raise RunEnded(cause)

    def _verify(self, cause: Status) -> None:
        # A rule that could not see the growth in time gets another go, watching every step.
        blew_up = cause in (Status.NON_FINITE, Status.DIVERGED)
        forgive = blew_up and self._check_every > 1 and self.course.nit < self._maxiter
        self._check_every = 1 if forgive else self._check_every
        self.verdict.verify(cause, forgive)

    def _curvature(self, age: int) -> Curvature:
        course = self.course
        if course.untested:
            self._test()
        if len(course.products) <= age:
            raise no_previous_step()
        _, gMg, dq, qMq = course.products[-1 - age]
        return in_units(gMg, dq, qMq, course.unit)

    @property
    def first_step(self) -> float:
        return self._first_step if self._first_step and not self.course.nit else self.now.long

    @property
    def now(self) -> Curvature:
        return self._curvature(0)

    @property
    def last(self) -> Curvature:
        return self._curvature(1)

    @property
    def reduction(self) -> float:
        self._curvature(0)
        return self.course.floor / self.course.norm

    def probe(self) -> float:
        course, system = self.course, self.course.engine.system
        qMq = self.now.HdHd * course.unit
        w = system.precondition(course.engine.q(course.side))
        self.verdict.nmatvec += 1
        (wAw,) = system.vectors.reduce([system.vectors.dot(w, system.A.apply(w))])
        return qMq / wAw * course.unit if 0 < wAw < math.inf else self.now.short

    def gram(self, count: int) -> tuple[Any, list[float]]:
        self._curvature(0)
        course = self.course
        count = min(count, len(course.products) - 1)
        steps = list(course.taken)[len(course.taken) - count :]
        gram = gram_from_moments(list(course.products)[-count - 1 :], steps)
        return gram, [step * course.unit for step in steps]

    def _had_setback(self) -> bool:
        return self._check_every == 1 and self.now.dd >= self.last.dd

    def save(self) -> tuple[Array, int]:
        course = self.course
        return course.engine.system.vectors.copy(course.engine.x(course.side)), course.nit

    def go_back(self, saved: tuple[Array, int]) -> None:
        (x, nit), course = saved, self.course
        g, there = self.verdict.measure(x)
        if course.record:
            course.record.returns[course.nit] = nit
        course.restart(x, g, there.norm)
        self._test()
