"""The loop of `root`."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from stepsizes._equations.convergence import ConvergenceTest
from stepsizes._equations.system import Equations, Point
from stepsizes._monitor import Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array

Move = Callable[[], Point]
"""Does one iteration of a run."""

# A run gives way once it has spent this many evaluations without halving its residual.
_PATIENCE = 40
# A step within this many roundings of x suggests that F has reached its own.
_SETTLED = 100


@dataclass
class _Turn:
    name: str
    move: Move
    halved_to: float
    waited: int = 0


class EquationLoop:
    """Iterates one run, or several in turns. Afterwards `best` is the point to return.

    No rule solves every system that the others do, and a run that has moved far from the root
    seldom returns. So a second run from the start is worth more than more iterations of the first.
    """

    def __init__(
        self,
        equations: Equations,
        test: ConvergenceTest,
        monitor: Monitor,
        shaped: Callable[[Array], Array],
    ) -> None:
        self._equations, self._test, self._monitor, self._shaped = equations, test, monitor, shaped
        self.best, self.nit, self.trace = equations.start, 0, monitor.trace()

    def run(self, runs: list[tuple[str, Move]]) -> Status:
        """Iterate until the test holds. `method` names the run that did best."""
        norm = self.best.norm
        turns = deque(_Turn(name, run, norm) for name, run in runs)
        self.method = turns[0].name
        if self.trace:
            self.trace.add(norm, norm * norm / 2)
        if not math.isfinite(norm):
            return Status.NON_FINITE
        if norm and not 0 < self.best.merit < math.inf:
            raise ValueError("M times F(x0) is zero or not finite, so M is singular or broken.")
        try:
            return self._iterate(turns)
        except RunEnded as ending:  # the test ran out of evaluations
            return ending.status

    def _iterate(self, turns: deque[_Turn]) -> Status:
        equations, test, monitor = self._equations, self._test, self._monitor
        while not test.passes(self.best):
            if self.nit >= monitor.maxiter:
                return Status.MAX_ITERATIONS
            if not self.best.norm:
                return Status.STALLED
            turn, spent = turns[0], equations.trials
            try:
                here = turn.move()
            except RunEnded as ending:
                turns.popleft()
                if test.passes(self.best, has_stalled=True):
                    return Status.CONVERGED
                if not turns or ending.status is Status.MAX_EVALUATIONS:
                    return ending.status
                continue
            self.nit += 1
            if here.norm < self.best.norm:
                self.best, self.method = here, turn.name
            if self.trace:
                self.trace.add(
                    here.norm, here.norm * here.norm / 2, here.step, equations.trials > spent + 1
                )
            if monitor.is_watching and monitor.stops(
                partial(self._shown, here.x), self.nit, here.norm, here.step
            ):
                return Status.CONVERGED if test.passes(self.best) else Status.CALLBACK
            turn.waited += equations.trials - spent
            has_stalled = here is not self.best and self._has_settled(here)
            if here.norm < turn.halved_to / 2:
                turn.halved_to, turn.waited = here.norm, 0
            elif turn.waited > _PATIENCE:
                has_stalled, turn.waited = has_stalled or self.best.norm <= test.tolerance, 0
                turns.rotate()
            if has_stalled and test.passes(self.best, has_stalled):
                return Status.CONVERGED
        return Status.CONVERGED

    def _has_settled(self, here: Point) -> bool:
        """Whether a step has hardly moved x. The first is a guess, and says nothing."""
        vectors = self._equations.vectors
        return self.nit > 1 and math.sqrt(here.ss) <= _SETTLED * vectors.eps * vectors.norm(here.x)

    def _shown(self, x: Array) -> Array:
        return self._shaped(self._equations.vectors.copy(x))
