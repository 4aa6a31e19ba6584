"""The loop of `root`."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from stepsizes._equations.convergence import ConvergenceTest
from stepsizes._equations.jacobian import JacobianPreconditioner
from stepsizes._equations.system import Equations, Point
from stepsizes._monitor import Watch
from stepsizes._nonlinear.start import Start
from stepsizes._result import Result
from stepsizes._status import RunEnded, Status, sentences

# A run gives way once it has spent this many evaluations without halving its residual.
_PATIENCE = 40
# A step within this many roundings of x suggests that F has reached its own.
_SETTLED = 100
_STALL_REMARK = (
    "The residual stopped decreasing. There may be no root nearby, or the Jacobian may need "
    "another solver, such as SciPy's newton_krylov."
)
_UNSOLVED_REMARK = (
    ". That is small beside the start, but some equation is not shown to be solved: scale the "
    "equations and the variables to similar sizes, or start nearer."
)


@dataclass
class Turn:
    """A run, whose `move` does one iteration."""

    name: str
    move: Callable[[], Point]
    halved_to: float = math.inf
    waited: int = 0


class EquationLoop:
    """Iterates one run, or several in turns.

    No rule solves every system that the others do, and a run that has moved far from the root
    seldom returns. So a second run from the start is worth more than more iterations of the first.
    """

    def __init__(self, equations: Equations, test: ConvergenceTest, watch: Watch, runs: list[Turn]):
        self._equations, self._test, self._watch = equations, test, watch
        self._turns, self.best, self._method = deque(runs), equations.start, runs[0].name

    def result(self, start: Start, jacobian: JacobianPreconditioner | None) -> Result:
        """Run, and report on the best point and on the run that found it."""
        try:
            status = self._iterate()
        except RunEnded as ending:  # the test ran out of evaluations
            status = ending.status
        best, tolerance, success = self.best, self._test.tolerance, status is Status.CONVERGED
        remark = _STALL_REMARK if status is Status.STALLED else ""
        sizes = f", for a tolerance of {tolerance:.2g}."
        if success != (best.norm <= tolerance):
            sizes = ", which is as small as rounding x allows." if success else _UNSOLVED_REMARK
        sizes = f"The residual is {best.norm:.2g}{sizes}"
        if not math.isfinite(best.norm):
            remark, sizes = "fun is not finite at x0.", ""
        jacobian = jacobian if self._method == "anderson" else None
        return Result(
            x=start.shaped(best.x),
            success=success,
            status=status,
            message=sentences(remark, status.message, jacobian.remark if jacobian else "", sizes),
            method=self._method,
            preconditioner=jacobian.name if jacobian else None,
            nit=self._watch.nit,
            fun=start.shaped(best.F),
            residual_norm=best.norm,
            nfev=self._equations.nfev,
            history=self._watch.history(),
        )

    def _iterate(self) -> Status:
        equations, test, watch, turns = self._equations, self._test, self._watch, self._turns
        watch.record(first := self.best.norm, None)
        if not math.isfinite(first):
            return Status.NON_FINITE
        if first and not 0 < self.best.merit < math.inf:
            raise ValueError("M times F(x0) is zero or not finite, so M is singular or broken.")
        while not test.passes(self.best):
            if watch.nit >= watch.maxiter:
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
            if here.norm < self.best.norm:
                self.best, self._method = here, turn.name
            if watch.stops_at(here.x, here.norm, None, here.step, equations.trials - spent):
                return Status.CONVERGED if test.passes(self.best) else Status.CALLBACK
            turn.waited += equations.trials - spent
            has_stalled = here is not self.best and self._has_settled(here)
            if here.norm < min(turn.halved_to, first) / 2:
                turn.halved_to, turn.waited = here.norm, 0
            elif turn.waited > _PATIENCE:
                has_stalled, turn.waited = has_stalled or self.best.norm <= test.tolerance, 0
                turns.rotate()
            if has_stalled and test.passes(self.best, has_stalled):
                return Status.CONVERGED
        return Status.CONVERGED

    def _has_settled(self, here: Point) -> bool:
        """Whether a step has hardly moved x. The first is a guess, and says nothing."""
        vectors, nit = self._equations.vectors, self._watch.nit
        return nit > 1 and math.sqrt(here.ss) <= _SETTLED * vectors.eps * vectors.norm(here.x)
