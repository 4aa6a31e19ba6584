"""The loop of `minimize`: choose a move, search along it, test."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from stepsizes._descent.convergence import ConvergenceTest
from stepsizes._descent.newton import NewtonRun
from stepsizes._descent.path import Move, Path, Point
from stepsizes._monitor import Monitor
from stepsizes._status import RunEnded, Status
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array

Moves = Iterator[Move]

# g.g may drift by this power of the floating range before the gradient is scaled anew. A scaled
# g.g lies within a quarter of the range, so nearly a third is left for the next iteration.
_DRIFT = 0.44
# After this many iterations without a new lowest point, a run is asked whether it has left its
# basin.
_LONG_IDLE = 200
_STUCK = Status.STALLED, Status.LINE_SEARCH_FAILED, Status.GRADIENT_MISMATCH, Status.NON_FINITE


class Plan(ABC):
    """What the loop needs of a method."""

    name: str
    search: LineSearch | None
    remark = ""
    newton: NewtonRun | None = None
    """The run that uses the Hessian, if one does."""

    @property
    def restarts(self) -> bool:
        """As `Direction._restarts`."""
        return True

    @abstractmethod
    def moves(self, target: float, is_first: bool) -> Moves:
        """Start the method from the current point."""

    def has_other_method(self) -> bool:
        """Change to it, now that this one can get no further."""
        return False

    def changes_at(self, here: Point, target: float) -> bool:
        """Note an iteration, and say whether another method takes over."""
        return False


class Observer(ABC):
    """Sees more of a run than a callback does, as the drop-in needs to."""

    @abstractmethod
    def ends_run(self, point: Point, passes: bool) -> bool:
        """See the start or an accepted point, and say whether the run ends there."""


class Descent:
    """One run, in which the method and its search may be restarted several times."""

    def __init__(
        self,
        path: Path,
        plan: Plan,
        test: ConvergenceTest,
        monitor: Monitor,
        shaped: Callable[[Array], Array],
        observer: Observer | None,
    ) -> None:
        self._path, self._plan, self._test = path, plan, test
        self._monitor, self._shaped, self._observer = monitor, shaped, observer
        self.trace, self.nit = monitor.trace(), 0

    def run(self) -> Status:
        """Descend. The feasible start is made here, so that no caller keeps it in memory."""
        path, test, status = self._path, self._test, None
        try:
            path.start(path.region.nearest(path.x0))
        except RunEnded as ending:
            status = ending.status
        test.end = path.here
        if self.trace:
            self.trace.add(path.here.norm, path.here.f)
        status = status or test.begin()
        if self._observer and not status:
            self._observer.ends_run(path.here, False)
        while status is None:
            try:
                stop = self._iterate()
            except RunEnded as ending:
                stop = ending.status
            is_stuck = stop in _STUCK and not test.end.norm <= test.target
            if is_stuck and self._plan.has_other_method():
                test.start_again()
                continue
            try:
                status = test.decide(stop, self.nit, self._plan.restarts)
                if status is None and test.lower is not None:
                    may_go = self.nit < self._monitor.maxiter
                    status = self._report(test.go_lower(), 1.0) if may_go else Status.MAX_ITERATIONS
            except RunEnded as ending:
                status = ending.status
        return status

    def _iterate(self) -> Status | None:
        """Iterate until the run seems over, or until it must start afresh, which is None."""
        path, test, line_search = self._path, self._test, self._plan.search
        search = self._take_as_given if line_search is None else line_search._start(path)
        here, moves, idle, differences = path.here, None, 0, path.objective.differences
        drift = path.vectors.huge**_DRIFT
        while not (here.norm <= test.target and test.has_caught_up(here)):
            here.raw = None
            if differences and test.differences_are_exhausted(here):
                return Status.STALLED
            if self.nit >= self._monitor.maxiter:
                return Status.MAX_ITERATIONS
            if here.gg and not here.gMg > 0:
                return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
            if moves is None:
                moves, scaled_gg = self._plan.moves(test.target, not self.nit), here.gg
            move = next(moves)
            first_trial, unit = move.step, move.unit
            if not 0 < first_trial < math.inf:
                return Status.STALLED
            here = path.advance(move, search)
            step = here.step * unit
            del move  # its direction makes room for the next
            if not self.nit:
                test.expect(here.slope * min(first_trial / here.step, 1))
            if line_search and not scaled_gg / drift <= here.gg <= scaled_gg * drift:
                path.rescale(here.raw)
                here, moves = path.here, None
            status = test.note(here, line_search is not None)
            if status := self._report(here, step) or status:
                return status
            idle = 0 if here is test.end else idle + 1
            if idle % _LONG_IDLE == _LONG_IDLE - 1 and line_search and test.has_left_basin(here):
                return None
            if not here.norm <= test.target and self._plan.changes_at(here, test.target):
                path.return_to(test.end)
                return None
        return Status.CONVERGED

    def _report(self, here: Point, step: float) -> Status | None:
        """Record and show an iteration, and say whether a watcher ends the run."""
        path, monitor = self._path, self._monitor
        self.nit += 1
        if self.trace:
            self.trace.add(here.norm, here.f, step, path.trials > 1)
        if monitor.is_watching and monitor.stops(
            lambda: self._shaped(path.vectors.copy(here.x)), self.nit, here.norm, step, here.f
        ):
            return Status.CALLBACK
        if self._observer and self._observer.ends_run(here, here.norm <= self._test.target):
            return Status.CALLBACK
        return None

    def _take_as_given(self, step: float) -> Point:
        trial = self._path.at(step)
        if not (trial.is_finite and self._path.complete(trial).is_finite):
            self._test.reason = "Diverged: a step without a line search reached a non-finite value."
            raise RunEnded(Status.DIVERGED)
        return trial
