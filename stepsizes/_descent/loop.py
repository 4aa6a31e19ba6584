"""The loop of `minimize`: choose a move, search along it, test."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from stepsizes._descent.convergence import ConvergenceTest
from stepsizes._descent.feasible import Scaling
from stepsizes._descent.path import Path, Point
from stepsizes._descent.plan import Plan
from stepsizes._monitor import Callback, Watch
from stepsizes._nonlinear.start import Start
from stepsizes._result import Result
from stepsizes._status import RunEnded, Status, sentences

# g.g may drift by this power of the floating range before the gradient is scaled anew. A scaled
# g.g lies within a quarter of the range, so nearly a third is left for the next iteration.
_DRIFT = 0.44
# After this many iterations without a new lowest point, a run is asked whether it has left its
# basin.
_LONG_IDLE = 200
_STUCK = Status.STALLED, Status.LINE_SEARCH_FAILED, Status.GRADIENT_MISMATCH, Status.NON_FINITE


class Observer(ABC):
    """A drop-in passes one as its callback, to see more of a run than the user's own does."""

    callback: Callback | None = None

    @abstractmethod
    def ends_run(self, point: Point, passes: bool) -> bool:
        """See the start or an accepted point, and say whether the run ends there."""


@dataclass
class Descent:
    """One run, in which the method and its search may be restarted several times."""

    _path: Path
    _plan: Plan
    _test: ConvergenceTest
    _watch: Watch
    _observer: Observer | None

    def result(self, start: Start) -> Result:
        """Run, and report."""
        status, plan, test, objective = self._run(), self._plan, self._test, self._path.objective
        end, rescaled = test.end, "The variables were rescaled." * isinstance(self._path.M, Scaling)
        sizes = f"The gradient's norm is {end.norm:.2g}, for a tolerance of {test.target:.2g}."
        remarks = plan.remark, rescaled, sizes * math.isfinite(end.norm)
        return Result(
            x=start.shaped(end.x),
            success=status is Status.CONVERGED,
            status=status,
            message=sentences(test.reason or status.message, *remarks),
            method=plan.name,
            preconditioner=plan.newton.curvature.model.preconditioner if plan.newton else None,
            nit=self._watch.nit,
            fun=end.f,
            jac=None if end.g is None else start.shaped(end.g / end.scale),
            grad_norm=end.norm,
            nfev=objective.nfev,
            njev=objective.njev,
            nhev=plan.hessian.count if plan.hessian else None,
            history=self._watch.history(),
        )

    def _run(self) -> Status:
        """The feasible start is made here, so that no caller keeps it in memory."""
        path, test, status = self._path, self._test, None
        try:
            path.start(path.region.nearest(path.x0))
        except RunEnded as ending:
            status = ending.status
        test.end = path.here
        self._watch.record(path.here.norm, path.here.f)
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
                status = test.decide(stop, self._watch.nit, self._plan.restarts)
                if status is None and test.lower is not None:
                    may_go = self._watch.nit < self._watch.maxiter
                    status = self._report(test.go_lower(), 1.0) if may_go else Status.MAX_ITERATIONS
            except RunEnded as ending:
                status = ending.status
        return status

    def _iterate(self) -> Status | None:
        """Iterate until the run seems over, or until it must start afresh, which is None."""
        path, test, line_search = self._path, self._test, self._plan.search
        search = self._take_as_given if line_search is None else line_search._start(path)
        here, moves, idle, drift = path.here, None, 0, path.vectors.huge**_DRIFT
        while not (here.norm <= test.target and test.has_caught_up(here)):
            here.raw = None
            if test.differences_are_exhausted(here):
                return Status.STALLED
            if self._watch.nit >= self._watch.maxiter:
                return Status.MAX_ITERATIONS
            if here.gg and not here.gMg > 0:
                return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
            if moves is None:
                moves, scaled_gg = self._plan.moves(test.target, not self._watch.nit), here.gg
            move = next(moves)
            first_trial, unit = move.step, move.unit
            if not 0 < first_trial < math.inf:
                return Status.STALLED
            here = path.advance(move, search)
            step = here.step * unit
            del move  # its direction makes room for the next
            if not self._watch.nit:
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
        ends = self._watch.stops_at(here.x, here.norm, here.f, step, self._path.trials)
        if self._observer and not ends:
            ends = self._observer.ends_run(here, here.norm <= self._test.target)
        return Status.CALLBACK if ends else None

    def _take_as_given(self, step: float) -> Point:
        trial = self._path.at(step)
        if not (trial.is_finite and self._path.complete(trial).is_finite):
            self._test.reason = "Diverged: a step without a line search reached a non-finite value."
            raise RunEnded(Status.DIVERGED)
        return trial
