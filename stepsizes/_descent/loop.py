"""The loop of `minimize`: choose a move, search along it, test."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from stepsizes._descent.convergence import ConvergenceTest
from stepsizes._descent.path import Path, Point
from stepsizes._monitor import Callback, Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array

Moves = Iterator[tuple[Array, float]]

# g.g may drift by this power of the floating range before the gradient is scaled anew. A scaled
# g.g lies within a quarter of the range, so nearly a third is left for the next step.
_DRIFT = 0.44
# After this many steps without a new lowest point, a run is asked whether it has left its basin.
_LONG_IDLE = 200


class Plan(ABC):
    """What the loop needs of a method."""

    name: str
    search: LineSearch | None
    remark = ""

    @property
    @abstractmethod
    def restarts(self) -> bool:
        """As `Direction._restarts`."""

    @abstractmethod
    def moves(self, target: float, is_first: bool) -> Moves:
        """Start the method from the current point."""

    def changes_at(self, here: Point) -> bool:
        """Note a step, and say whether another method takes over."""
        return False


class Onlooker(ABC):
    """Stands in for `callback`, where the drop-in needs more than a callback sees."""

    callback: Callback | None

    @abstractmethod
    def is_content(self, point: Point, passes: bool) -> bool:
        """See the start or an accepted point, and say whether the run ends there."""


class Descent:
    """One run, made of stretches, each of which starts the method and its search afresh."""

    def __init__(
        self,
        path: Path,
        plan: Plan,
        test: ConvergenceTest,
        monitor: Monitor,
        shaped: Callable[[Array], Array],
        onlooker: Onlooker | None,
    ) -> None:
        self._path, self._plan, self._test = path, plan, test
        self._monitor, self._shaped, self._onlooker = monitor, shaped, onlooker
        self.trace, self.nit = monitor.trace(), 0

    def run(self, make_start: Callable[[], Array]) -> Status:
        """Descend. The start is made here, so that no caller keeps it in memory."""
        path, test, status = self._path, self._test, None
        try:
            path.start(make_start())
        except RunEnded as ending:
            status = ending.status
        test.end = path.here
        if self.trace:
            self.trace.add(path.here.norm, path.here.f)
        status = status or test.begin()
        if self._onlooker and not status:
            self._onlooker.is_content(path.here, False)
        while status is None:
            status = test.judge(self._stretch(), self.nit, self._plan.restarts)
        return status

    def _stretch(self) -> Status | None:
        """Take steps until the run seems over, or until it must start afresh, which is None."""
        path, test, line_search = self._path, self._test, self._plan.search
        search = self._take_as_given if line_search is None else line_search._start(path)
        here, moves, idle, differences = path.here, None, 0, path.objective.differences
        drift = path.vectors.huge**_DRIFT
        while not here.norm <= test.target:
            here.raw = None
            if differences and test.is_spent(here):
                return Status.STALLED
            if self.nit >= self._monitor.maxiter:
                return Status.MAX_ITERATIONS
            if here.gg and not here.gMg > 0:
                return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
            if moves is None:
                moves, scaled_gg = self._plan.moves(test.target, not self.nit), here.gg
            path.direction, first_trial = next(moves)
            if not 0 < first_trial < math.inf:
                return Status.STALLED
            path.trials = 0
            try:
                here = path.here = search(first_trial)
            except RunEnded as ending:
                return ending.status
            step, path.direction = here.step * path.unit, None
            if not self.nit:
                test.expect(here.slope * min(first_trial / here.step, 1))
            if line_search and not scaled_gg / drift <= here.gg <= scaled_gg * drift:
                path.rescale(here.raw)
                here, moves = path.here, None
            status = test.note(here, line_search is not None)
            if status := self._report(here, step) or status:
                return status
            idle = 0 if here is test.end else idle + 1
            if idle % _LONG_IDLE == _LONG_IDLE - 1 and line_search and test.is_astray(here):
                return None
            if self._plan.changes_at(here) and not here.norm <= test.target:
                path.here = test.end
                return None
        return Status.CONVERGED

    def _report(self, here: Point, step: float) -> Status | None:
        """Record and show a step, and say whether a watcher ends the run."""
        path, monitor = self._path, self._monitor
        self.nit += 1
        if self.trace:
            self.trace.add(here.norm, here.f, step, path.trials > 1)
        if monitor.is_watching and monitor.stops(
            lambda: self._shaped(path.vectors.copy(here.x)), self.nit, here.norm, step, here.f
        ):
            return Status.CALLBACK
        if self._onlooker and self._onlooker.is_content(here, here.norm <= self._test.target):
            return Status.CALLBACK
        return None

    def _take_as_given(self, step: float) -> Point:
        trial = self._path.at(step)
        if not (trial.is_finite and self._path.complete(trial).is_finite):
            self._test.reason = "Diverged: a step without a line search reached a non-finite value."
            raise RunEnded(Status.DIVERGED)
        return trial
