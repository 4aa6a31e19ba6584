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
        self._column, self._state, self._maxiter = column, column.state, column.maxiter
        self._method, self._first_step = method.rule, method.first_step
        self._check_every = method.check_every
        self._steps: Iterator[float] = iter(())

    def _next_step(self) -> float | None:
        """The step to take, in the rescaled system; None once the run has ended."""
        state = self._state
        while self._column.status is None:
            try:
                if not state.products:
                    self._begin()
                elif len(state.pending) >= self._check_every:
                    self._test()
                if state.nit >= self._maxiter:
                    raise RunEnded(Status.MAX_ITERATIONS)
                self.last_step = next_step(self._steps, self._method)
            except RunEnded as ending:
                self._check(ending.status)
            else:
                state.note_step(step := self.last_step / state.unit)
                return step
        return None

    @staticmethod
    def advance(runs: list["RuleRun"], max_iterations: float) -> list[int]:
        """Take one iteration on all runs that have not ended, and return their indices."""
        steps = {}
        for index, run in enumerate(runs):
            if (step := run._next_step()) is not None:
                steps[index] = step
        if steps:
            runs[0]._state.engine.advance(steps)
        return list(steps)

    def _begin(self) -> None:
        self._test()
        method = self._method
        assert method is not None
        self._steps = iter(method.steps(self)) if isinstance(method, Rule) else method._steps(self)

    def _test(self) -> None:
        self._state.absorb()
        self.spectrum = self._state.spectrum
        if cause := self._column.reason_to_check():
            raise RunEnded(cause)

    def _check(self, cause: Status) -> None:
        # A rule that could not see the growth in time gets another go, watching every iteration.
        blew_up = cause in (Status.NON_FINITE, Status.DIVERGED)
        goes_back = blew_up and self._check_every > 1 and self._state.nit < self._maxiter
        self._check_every = 1 if goes_back else self._check_every
        self._column.check(cause, goes_back)

    def _curvature(self, age: int) -> Curvature:
        state = self._state
        if state.pending:
            self._test()
        if len(state.products) <= age:
            raise no_previous_step()
        _, gMg, dq, qMq = state.products[-1 - age]
        return in_units(gMg, dq, qMq, state.unit)

    @property
    def first_step(self) -> float:
        return self._first_step if self._first_step and not self._state.nit else self.now.long

    @property
    def now(self) -> Curvature:
        return self._curvature(0)

    @property
    def last(self) -> Curvature:
        return self._curvature(1)

    @property
    def reduction(self) -> float:
        self._curvature(0)
        return self._state.floor / self._state.norm

    def probe(self) -> float:
        state, system = self._state, self._state.engine.system
        qMq = self.now.HdHd * state.unit
        w = system.precondition(state.engine.q(state.index))
        self._column.count(1)
        (wAw,) = system.vectors.reduce([system.vectors.dot(w, system.A.apply(w))])
        return qMq / wAw * state.unit if 0 < wAw < math.inf else self.now.short

    def gram(self, count: int) -> tuple[Any, list[float]]:
        self._curvature(0)
        state = self._state
        count = min(count, len(state.products) - 1)
        steps = list(state.steps)[len(state.steps) - count :]
        gram = gram_from_moments(list(state.products)[-count - 1 :], steps)
        return gram, [step * state.unit for step in steps]

    def _had_setback(self) -> bool:
        return self._check_every == 1 and self.now.dd >= self.last.dd

    def save(self) -> tuple[Array, int]:
        state = self._state
        return state.engine.system.vectors.copy(state.x), state.nit

    def go_back(self, saved: tuple[Array, int]) -> None:
        (x, nit), state = saved, self._state
        g, there = self._column.measure(x)
        if state.record:
            state.record.note_return(state.nit, nit)
        state.restart(x, g, there.norm)
        self._test()
