"""The loop of `minimize`: choose a move, search along it, test."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from stepsizes._descent.path import Path, Point
from stepsizes._monitor import Callback, Monitor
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
# After this many steps without a new lowest point, a run is asked whether it has left its basin.
_LONG_IDLE = 200
# How often a second difference step may refuse a success before the run gives up.
_MOST_DOUBTS = 12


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


class Plan(ABC):
    """What the loop needs of a method."""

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
    """One run. Afterwards `end` is the point to return: the one that passed, or the lowest.

    It is made of stretches, each of which starts the method and its search afresh.
    """

    def __init__(
        self,
        path: Path,
        plan: Plan,
        tolerances: Tolerances,
        monitor: Monitor,
        shaped: Callable[[Array], Array],
        onlooker: Onlooker | None,
    ) -> None:
        self._path, self._plan, self._tolerances = path, plan, tolerances
        self._monitor, self._shaped, self._onlooker = monitor, shaped, onlooker
        self._differences = path.objective.differences
        self.trace = monitor.trace()
        self.nit, self.target, self._enough = 0, math.nan, math.nan
        self.reason = ""
        """Why the run ended, where its status alone would mislead."""
        self._floor, self._doubts, self._restarted_at = -math.inf, 0, (0, math.inf, math.inf)
        self._returned_to = math.inf

    def run(self, make_start: Callable[[], Array]) -> Status:
        """Descend. The start is made here, so that no caller keeps it in memory."""
        path, status = self._path, None
        try:
            self._aim(1.0)
            try:
                path.start(make_start())
            finally:
                self.end = path.here
                if self.trace:
                    self.trace.add(path.here.norm, path.here.f)
            if not (math.isfinite(path.here.f) and math.isfinite(path.here.norm)):
                culprit = "The gradient" if math.isfinite(path.here.f) else "fun"
                self.reason = f"{culprit} is not finite at x0. {Status.NON_FINITE.message}"
                return Status.NON_FINITE
            self._first_f, self._first_norm = path.here.f, path.here.norm
            self._stagnation = Stagnation(path.vectors, path.here.norm)
            self._aim(path.here.norm)
            if self._onlooker:
                self._onlooker.is_content(path.here, False)
            while status is None:
                status = self._judge(self._stretch())
        except RunEnded as ending:
            status = ending.status
        return status

    def _aim(self, first_norm: float) -> None:
        eps = self._differences.precision if self._differences else self._path.vectors.eps
        self.target, self._enough = self._tolerances.thresholds(first_norm, eps)
        if self._differences:
            self._differences.target = self.target

    def _stretch(self) -> Status | None:
        """Take steps until the run seems over, or until it must start afresh, which is None."""
        path, line_search = self._path, self._plan.search
        search = self._take_as_given if line_search is None else line_search._start(path)
        here, moves, idle = path.here, None, 0
        drift = path.vectors.huge**_DRIFT
        while not here.norm <= self.target:
            here.raw = None
            if here.norm <= self._enough and self._differences and self._differences.is_exhausted:
                return Status.STALLED
            if self.nit >= self._monitor.maxiter:
                return Status.MAX_ITERATIONS
            if here.gg and not here.gMg > 0:
                return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
            if moves is None:
                moves, scaled_gg = self._plan.moves(self.target, not self.nit), here.gg
            path.direction, step = next(moves)
            if not 0 < step < math.inf:
                return Status.STALLED
            path.trials = 0
            try:
                here = path.here = search(step)
            except RunEnded as ending:
                return ending.status
            step, path.direction = here.step * path.unit, None
            if line_search and not scaled_gg / drift <= here.gg <= scaled_gg * drift:
                slope = here.slope
                path.rescale(here.raw)
                here, moves, path.here.slope = path.here, None, slope
            if status := self._note(here, step):
                return status
            idle = 0 if here is self.end else idle + 1
            if idle % _LONG_IDLE == _LONG_IDLE - 1 and line_search and self._is_astray(here):
                return None
            if self._plan.changes_at(here) and not here.norm <= self.target:
                path.here = self.end
                return None
        return Status.CONVERGED

    def _note(self, here: Point, step: float) -> Status | None:
        """Record and report a step, and say whether it ends the run."""
        path, monitor, vectors, lowest = self._path, self._monitor, self._path.vectors, self.end
        self.nit += 1
        if self.nit == 1:
            promised = abs(lowest.f) - here.slope
            self._floor = max(-promised * vectors.eps**_ENDLESS_FALL, -vectors.huge * vectors.eps)
        if here.f < lowest.f or (here.f == lowest.f and here.norm < lowest.norm):
            self.end = here
        if self.trace:
            self.trace.add(here.norm, here.f, step, path.trials > 1)
        if monitor.is_watching and monitor.stops(
            lambda: self._shaped(vectors.copy(here.x)), self.nit, here.norm, step, here.f
        ):
            return Status.CALLBACK
        if here.f < self._floor < 0:
            return Status.UNBOUNDED
        if self._onlooker and self._onlooker.is_content(here, here.norm <= self.target):
            return Status.CALLBACK
        fell = here.f < lowest.f - 4 * vectors.eps * abs(here.f)
        if self._stagnation.is_final(here.norm, fell, here.x):
            has_grown = here.norm > self._first_norm and not self._plan.search
            return Status.DIVERGED if has_grown else Status.STALLED
        return None

    def _judge(self, status: Status | None) -> Status | None:
        """The verdict on a stretch. None has the run go on, from where this puts the path."""
        path, end = self._path, self.end
        if status is Status.GRADIENT_MISMATCH and self._differences:
            status = Status.STALLED
        is_stuck = status in (Status.STALLED, Status.LINE_SEARCH_FAILED)
        is_astray = self._is_astray(path.here)
        if is_astray and (is_stuck or status in (None, Status.CONVERGED)):
            if not end.f < self._returned_to:  # only steps without a search can leave it again
                return Status.DIVERGED
            path.here, self._returned_to = end, end.f
            self._stagnation = Stagnation(path.vectors, end.norm)
            return None
        if status is None:
            return None
        threshold = self._enough if status is Status.STALLED else self.target
        for point in (end,) if is_astray else (path.here, end):
            if point.norm <= threshold:
                return self._confirm(point, threshold, status)
        if is_stuck and self._differences:  # its steps may be too long
            self._doubts += _MOST_DOUBTS // 3
            return self._confirm(end, threshold, Status.STALLED)
        if is_stuck and self._plan.restarts and self._has_advanced():
            path.here = end
            return None
        return self._explained(status) if status is Status.STALLED else status

    def _rounding_in_f(self) -> float:
        # The first value stands for the size of the terms, which may cancel near the minimum.
        terms = 100 * self._path.vectors.eps * abs(self._first_f)
        return self._path.objective.rounding * abs(self.end.f) + terms

    def _is_astray(self, point: Point) -> bool:
        """Whether a point lies higher above the lowest than it could in the same convex basin."""
        gap, vectors = point.f - self.end.f - self._rounding_in_f(), self._path.vectors
        if not gap > 0:
            return False
        (slope,) = vectors.reduce(vectors.dots((point.g, point.x - self.end.x)))
        return gap > 2 * abs(slope) / point.scale

    def _has_advanced(self) -> bool:
        """Whether the method had learnt anything since its last restart, and that had paid."""
        (nit, f, norm), end = self._restarted_at, self.end
        self._restarted_at = self.nit, end.f, end.norm
        return self.nit > nit and (end.f < f - self._rounding_in_f() or end.norm < norm / 2)

    def _confirm(self, point: Point, threshold: float, status: Status) -> Status | None:
        """Accept a point that passes. With differences, it must pass at a second step size too."""
        path, differences = self._path, self._differences
        if differences:
            differences.target = threshold
            raw, is_smooth = differences.second_opinion(point.x, point.f)
            path.objective.njev += 1
            path.here = point
            path.rescale(raw)
            threshold = max(threshold, min(differences.noise, self._enough))
            if not (is_smooth and max(path.here.norm, point.norm, differences.noise) <= threshold):
                self.end, self._doubts = path.here, self._doubts + 1
                if status not in (Status.CONVERGED, Status.STALLED):
                    return status
                is_hopeless = differences.noise > max(self._enough, path.here.norm / 10)
                if is_hopeless or not is_smooth or self._doubts > _MOST_DOUBTS:
                    return self._explained(Status.STALLED)
                self._first_norm = self._first_norm if self.nit else path.here.norm
                self._aim(self._first_norm)
                differences.is_exhausted = False
                return None
        self.end, self.target = point, self.target if point.norm <= self.target else threshold
        return Status.CONVERGED

    def _explained(self, status: Status) -> Status:
        """Say why a run has stalled, unless rounding is the cause."""
        if self._differences:
            self.reason = (
                "Stalled: finite differences limit the accuracy. Loosen the tolerance, or pass jac."
            )
        elif self._path.here.f - self.end.f > self._rounding_in_f():
            self.reason = "Stalled: the steps go round without progress. Try another method."
        elif (
            self.end.norm > self._first_norm / 10
            and self._first_f - self.end.f > 1e3 * self._rounding_in_f()
        ):
            self.reason = "Stalled: f has stopped falling, but not its gradient. Is it smooth here?"
        return status

    def _take_as_given(self, step: float) -> Point:
        trial = self._path.at(step)
        if not (trial.is_finite and self._path.complete(trial).is_finite):
            self.reason = "Diverged: a step without a line search reached a non-finite value."
            raise RunEnded(Status.DIVERGED)
        return trial
