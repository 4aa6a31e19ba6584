"""The loop of `minimize`: choose a move, search along it, test."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from stepsizes._descent.path import Path, Point
from stepsizes._monitor import Monitor
from stepsizes._nonlinear.stagnation import Stagnation
from stepsizes._status import RunEnded, Status
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array

Moves = Iterator[tuple[Array, float]]

# g.g may drift by this power of the floating range before the gradient is scaled anew. A scaled
# g.g lies within a quarter of the range, so nearly a third is left for the next step.
_DRIFT = 0.44
# A fall of this power of epsilon times what the first move promised is a fall without end: 1e39
# in double precision, beyond any badly scaled problem and yet reached in a few dozen steps.
_ENDLESS_FALL = -2.5


class Tolerances(NamedTuple):
    """The user's `gtol` and `rtol`, either of which may be None."""

    gtol: float | None
    rtol: float | None

    def thresholds(self, start: float, eps: float) -> tuple[float, float]:
        """The norm to reach, and the norm that will do once precision has run out."""
        if self.gtol is None and self.rtol is None:
            default = 1e-6 if eps < 1e-10 else 1e-3
            return default * min(1.0, start), default
        target = max(self.gtol or 0.0, (self.rtol or 0.0) * start)
        return target, target


class Descent:
    """One run. Afterwards `end` is the point to return: the one that passed, or the lowest."""

    def __init__(self, path: Path, monitor: Monitor, shaped: Callable[[Array], Array]) -> None:
        self._path, self._monitor, self._shaped = path, monitor, shaped
        self.trace = monitor.trace()
        self.nit, self.target, self.remark = 0, math.nan, ""

    def run(
        self,
        make_start: Callable[[], Array],
        start_moves: Callable[[float], Moves],
        line_search: LineSearch | None,
        tolerances: Tolerances,
    ) -> Status:
        """Descend. The start is made here, so that no caller keeps it in memory."""
        path, enough = self._path, math.nan
        try:
            try:
                path.start(make_start())
            finally:
                self.end = path.here
                if self.trace:
                    self.trace.add(path.here.norm, path.here.f)
            if not (math.isfinite(path.here.f) and math.isfinite(path.here.norm)):
                culprit = "The gradient" if math.isfinite(path.here.f) else "fun"
                self.remark = f"{culprit} is not finite at x0."
                return Status.NON_FINITE
            self.target, enough = tolerances.thresholds(path.here.norm, path.vectors.eps)
            status = self._iterate(start_moves, line_search)
        except RunEnded as ending:
            status = ending.status
        for point in (path.here, self.end):
            if self._passes(point, enough if status is Status.STALLED else self.target):
                self.end, self.target = point, self.target if point.norm <= self.target else enough
                return Status.CONVERGED
        if status is Status.STALLED and path.objective.is_differenced:
            self.remark = "Finite differences limit the accuracy; pass jac."
        return status

    def _passes(self, point: Point, threshold: float) -> bool:
        return point.norm <= threshold and self._path.objective.noise <= threshold

    def _iterate(
        self, start_moves: Callable[[float], Moves], line_search: LineSearch | None
    ) -> Status:
        path, monitor, vectors, trace = self._path, self._monitor, self._path.vectors, self.trace
        search = self._take_as_given if line_search is None else line_search._start(path)
        here, moves, stagnation = path.here, None, Stagnation(vectors, path.here.norm)
        floor, drift = -math.inf, vectors.huge**_DRIFT
        first_norm = math.inf if line_search else here.norm
        while not self._passes(here, self.target):
            here.raw = None
            if self.nit >= monitor.maxiter:
                return Status.MAX_ITERATIONS
            if here.gg and not here.gMg > 0:
                return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
            if moves is None:
                moves, scaled_gg = start_moves(self.target), here.gg
            path.direction, step = next(moves)
            if not 0 < step < math.inf:
                return Status.STALLED
            path.trials = 0
            here = path.here = search(step)
            step, path.direction = here.step * path.unit, None
            self.nit += 1
            if self.nit == 1:
                promised = abs(self.end.f) - here.slope
                floor = max(-promised * vectors.eps**_ENDLESS_FALL, -vectors.huge * vectors.eps)
            if line_search and not scaled_gg / drift <= here.gg <= scaled_gg * drift:
                path.rescale(here.raw)
                here, moves = path.here, None
            fell = here.f < self.end.f - 4 * vectors.eps * abs(here.f)
            if here.f < self.end.f or (here.f == self.end.f and here.norm < self.end.norm):
                self.end = here
            if trace:
                trace.add(here.norm, here.f, step, path.trials > 1)
            if monitor.is_watching and monitor.stops(
                lambda: self._shaped(vectors.copy(path.here.x)), self.nit, here.norm, step, here.f
            ):
                return Status.CALLBACK
            if here.f < floor < 0:
                return Status.UNBOUNDED
            if stagnation.is_final(here.norm, fell, here.x):
                return Status.STALLED if here.norm <= first_norm else Status.DIVERGED
        return Status.CONVERGED

    def _take_as_given(self, step: float) -> Point:
        trial = self._path.at(step)
        if not (trial.is_finite and self._path.complete(trial).is_finite):
            self.remark = "A step without a line search reached a non-finite value."
            raise RunEnded(Status.DIVERGED)
        return trial
