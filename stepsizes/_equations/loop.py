"""The loop of `root`."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from stepsizes._equations.view import EquationRun, Equations, Point
from stepsizes._monitor import Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array

# A run gives way once it has spent this many evaluations without halving its residual.
_PATIENCE = 40
# A step within this many roundings of x suggests that F has reached its own.
_SETTLED = 100


@dataclass
class _Turn:
    name: str
    run: EquationRun
    halved_to: float
    waited: int = 0


class EquationLoop:
    """Iterates one run, or several in turns. Afterwards `best` is the point to return.

    No rule solves every system that the others do, and a run that has moved far from the root
    seldom returns. So a second run from the start is worth more than more iterations of the first.
    """

    def __init__(
        self, equations: Equations, monitor: Monitor, shaped: Callable[[Array], Array]
    ) -> None:
        self._equations, self._monitor, self._shaped = equations, monitor, shaped
        self.best, self.nit, self.trace = equations.start, 0, monitor.trace()

    def run(self, runs: dict[str, EquationRun], tolerance: float, or_rounding: bool) -> Status:
        """Iterate until the residual is within `tolerance`. `method` names the best run."""
        self._examined: Point | None = None
        self._or_rounding, self.is_at_rounding = or_rounding, False
        equations, monitor, here = self._equations, self._monitor, self.best
        turns = deque(_Turn(name, run, here.norm) for name, run in runs.items())
        self.method = turns[0].name
        if self.trace:
            self.trace.add(here.norm, here.norm * here.norm / 2)
        if not math.isfinite(here.norm):
            return Status.NON_FINITE
        while here.norm > tolerance:
            if self.nit >= monitor.maxiter:
                return Status.MAX_ITERATIONS
            turn, spent = turns[0], equations.nfev
            try:
                here = turn.run.move()
            except RunEnded as ending:
                turns.popleft()
                if self._best_is_rounding():
                    return Status.CONVERGED
                if turns and ending.status is not Status.MAX_EVALUATIONS:
                    continue
                return ending.status
            self.nit += 1
            if here.norm < self.best.norm:
                self.best, self.method = here, turn.name
            if self.trace:
                self.trace.add(
                    here.norm, here.norm * here.norm / 2, here.step, equations.nfev > spent + 1
                )
            if monitor.is_watching and monitor.stops(
                partial(self._shown, here.x), self.nit, here.norm, here.step
            ):
                return Status.CONVERGED if here.norm <= tolerance else Status.CALLBACK
            if here is not self.best and self._has_settled(here) and self._best_is_rounding():
                return Status.CONVERGED
            turn.waited += equations.nfev - spent
            if here.norm < turn.halved_to / 2:
                turn.halved_to, turn.waited = here.norm, 0
            elif turn.waited > _PATIENCE:
                turn.waited = 0
                turns.rotate()
        return Status.CONVERGED

    def _has_settled(self, here: Point) -> bool:
        """Whether a step has hardly moved x."""
        vectors = self._equations.vectors
        if not self._or_rounding or self.best is self._examined:
            return False
        return abs(here.step) * self.best.norm <= _SETTLED * vectors.eps * vectors.norm(here.x)

    def _best_is_rounding(self) -> bool:
        if self._or_rounding and self.best is not self._examined:
            self._examined, self.is_at_rounding = self.best, self._equations.is_rounding(self.best)
        return self.is_at_rounding

    def _shown(self, x: Array) -> Array:
        return self._shaped(self._equations.vectors.copy(x))
