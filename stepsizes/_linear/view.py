"""What a step rule sees of a run of `solve`."""

import math
from collections.abc import Iterator
from typing import Any

from stepsizes._linear.column import Column
from stepsizes._linear.options import Method
from stepsizes._linear.spectrum import gram_from_moments
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array
from stepsizes.rules import Curvature, Rule
from stepsizes.rules._base import in_units, next_step, no_previous_step
from stepsizes.rules._safeguarded import RewindableRun


class RuleRun(RewindableRun):
    """Asks the rule for the steps of one right-hand side.

    Reading a curvature tests the iterations so far, which may leave the rule's generator for a
    check.
    """

    def __init__(self, column: Column, method: Method) -> None:
        self._column, self._recurrence = column, column.recurrence
        self._maxiter = column.monitor.maxiter
        self._method, self._first_step = method.rule, method.first_step
        self._check_every, self._unit = method.check_every, column.system.unit
        self._steps: Iterator[float] = iter(())

    def next_step(self) -> float | None:
        """The step to take, in the rescaled system; None once the run has ended."""
        recurrence = self._recurrence
        while self._column.status is None:
            try:
                if not recurrence.products:
                    self._begin()
                elif len(recurrence.pending) >= self._check_every:
                    self._test()
                if recurrence.nit >= self._maxiter:
                    raise RunEnded(Status.MAX_ITERATIONS)
                self.last_step = next_step(self._steps, self._method)
            except RunEnded as ending:
                self._check(ending.status)
            else:
                recurrence.nit += 1
                recurrence.pending.append(step := self.last_step / self._unit)
                return step
        return None

    def _begin(self) -> None:
        self._test()
        method = self._method
        assert method is not None
        self._steps = iter(method.steps(self)) if isinstance(method, Rule) else method._steps(self)

    def _test(self) -> None:
        recurrence, is_new = self._recurrence, not self._recurrence.products
        recurrence.absorb()
        self.spectrum = recurrence.spectrum[0] / self._unit, recurrence.spectrum[1] / self._unit
        if cause := recurrence.breakdown if is_new else self._column.reason_to_check():
            raise RunEnded(cause)

    def _check(self, cause: Status) -> None:
        # A rule that could not see the growth in time gets another go, watching every iteration.
        blew_up = cause in (Status.NON_FINITE, Status.DIVERGED)
        if blew_up and self._check_every > 1 and self._recurrence.nit < self._maxiter:
            self._check_every = 1
            self._recurrence.absorb()
            self._column.go_back(self._recurrence.target)
        else:
            self._column.check(cause)

    def _curvature(self, age: int) -> Curvature:
        recurrence = self._recurrence
        if recurrence.pending:
            self._test()
        if len(recurrence.products) <= age:
            raise no_previous_step()
        _, gMg, dq, qMq = recurrence.products[-1 - age]
        return in_units(gMg, dq, qMq, self._unit)

    @property
    def first_step(self) -> float:
        return self._first_step if self._first_step and not self._recurrence.nit else self.now.long

    @property
    def now(self) -> Curvature:
        return self._curvature(0)

    @property
    def last(self) -> Curvature:
        return self._curvature(1)

    @property
    def reduction(self) -> float:
        self._curvature(0)
        return self._recurrence.floor / self._recurrence.norm

    @property
    def gradient_norm(self) -> float:
        column = self._column
        return math.sqrt(self.now.dd * column.system.A_scale) / self._unit / column.scale

    def probe(self) -> float:
        recurrence, system = self._recurrence, self._recurrence.engine.system
        qMq = self.now.HdHd * self._unit
        w = system.precondition(recurrence.engine.vector("q", recurrence.index))
        wAw = system.vectors.inner(w, self._column.matvec(w))
        return qMq / wAw * self._unit if 0 < wAw < math.inf else self.now.short

    def gram(self, count: int) -> tuple[Any, list[float]]:
        self._curvature(0)
        recurrence = self._recurrence
        count = min(count, len(recurrence.products) - 1)
        steps = list(recurrence.steps)[len(recurrence.steps) - count :]
        gram = gram_from_moments(list(recurrence.products)[-count - 1 :], steps)
        return gram, [step * self._unit for step in steps]

    def _had_setback(self) -> bool:
        return self._check_every == 1 and self.now.dd >= self.last.dd

    def save(self) -> tuple[Array, int]:
        return self._column.vectors.copy(self._recurrence.x), self._recurrence.nit

    def go_back(self, saved: tuple[Array, int]) -> None:
        recurrence, (g, norm) = self._recurrence, self._column.residual(saved[0])
        recurrence.note_return(saved[1])
        recurrence.reset(norm, recurrence.target, self._column.null_fraction)
        recurrence.engine.restart(recurrence.index, saved[0], g)
        self._test()
