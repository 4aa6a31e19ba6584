"""The loop of `root`."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from stepsizes._equations.view import EquationRun, Equations
from stepsizes._monitor import Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array

# A run gives way once it has spent this many evaluations without halving its residual.
_PATIENCE = 40


@dataclass
class _Turn:
    name: str
    run: EquationRun
    halved_to: float
    waited: int = 0


class EquationLoop:
    """Steps one run, or several in turns. Afterwards `best` is the point to return.

    No rule solves every system that the others do, and a run that has strayed seldom finds its
    way back. So a second run from the start is worth more than more steps of the first.
    """

    def __init__(
        self, equations: Equations, monitor: Monitor, shaped: Callable[[Array], Array]
    ) -> None:
        self._equations, self._monitor, self._shaped = equations, monitor, shaped
        self.best, self.nit, self.trace = equations.start, 0, monitor.trace()

    def run(self, runs: dict[str, EquationRun], tolerance: float) -> Status:
        """Step until the residual is within `tolerance`. `method` names the run that did best."""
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
            turn.waited += equations.nfev - spent
            if here.norm < turn.halved_to / 2:
                turn.halved_to, turn.waited = here.norm, 0
            elif turn.waited > _PATIENCE:
                turn.waited = 0
                turns.rotate()
        return Status.CONVERGED

    def _shown(self, x: Array) -> Array:
        return self._shaped(self._equations.vectors.copy(x))
