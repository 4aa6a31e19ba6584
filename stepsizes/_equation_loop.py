"""The loop of `root`: spectral residual steps with a derivative-free search."""

import math
from collections import deque
from typing import NamedTuple

from stepsizes._monitor import Monitor
from stepsizes._stagnation import Stagnation
from stepsizes._start import Start
from stepsizes._status import RunEnded, Status
from stepsizes.operators._functions import UserFunction
from stepsizes.operators._types import Array
from stepsizes.rules import Curvature, Rule, Run
from stepsizes.rules._base import in_units, next_step, no_previous_step

_MEMORY = 10
_DECREASE = 1e-4
_MOST_TRIALS = 200


class _Point(NamedTuple):
    """A point, and the move s to it; y is the change in F, scaled if F is extreme."""

    x: Array
    F: Array
    norm: float
    step: float = math.nan
    ss: float = math.nan
    sy: float = math.nan
    yy: float = math.nan


class EquationRun(Run):
    """The loop of `root`. It owns the sign of each step, so the rule sees positive curvature."""

    def __init__(
        self,
        function: UserFunction,
        start: Start,
        monitor: Monitor,
        maxfev: float,
        first_step: float | None,
    ) -> None:
        self._function, self._start, self._vectors = function, start, start.vectors
        self._monitor, self._maxfev, self.trace = monitor, maxfev, monitor.trace()
        self.nit, self.nfev = 0, 1
        vectors = self._vectors
        x = vectors.copy(start.x)
        F = function.image(x)
        self._here = self.best = _Point(x, F, vectors.norm(F))
        peak, size = vectors.peak(F), vectors.peak(x)
        self._first_step = first_step or max(1.0, math.sqrt(vectors.eps) * size) / (peak or 1.0)
        self._last: Curvature | None = None
        self._tolerance = 0.0

    @property
    def first_step(self) -> float:
        return self._first_step

    @property
    def last(self) -> Curvature:
        if self._last is None:
            raise no_previous_step()
        return self._last

    @property
    def reduction(self) -> float:
        return max(self._tolerance / self._here.norm, self._vectors.eps)

    def _unavailable(self, what: str) -> Exception:
        return ValueError(f"This method needs {what}; root takes secant rules, such as 'bb2'.")

    def iterate(self, rule: Rule, tolerance: float) -> Status:
        """Step until the residual is within `tolerance`; `best` is then the point to return."""
        here, monitor, self._tolerance = self._here, self._monitor, tolerance
        if self.trace:
            self.trace.add(here.norm, here.norm * here.norm / 2)
        if not math.isfinite(here.norm):
            return Status.NON_FINITE
        first_norm, recent = here.norm, deque([here.norm], maxlen=_MEMORY)
        steps, sign, stagnation = iter(rule.steps(self)), 1.0, Stagnation(self._vectors, here.norm)
        while here.norm > tolerance:
            if self.nit >= monitor.maxiter:
                return Status.MAX_ITERATIONS
            # A slack that shrinks with the count lets any short enough step pass.
            allowed = math.hypot(max(recent), first_norm / (1 + self.nit)) / here.norm
            spent, unit = self.nfev, self._scale()
            try:
                here = self._here = self._search(sign * next_step(steps, rule), allowed * allowed)
            except RunEnded as ending:
                return ending.status
            self.nit += 1
            recent.append(here.norm)
            self.best = here if here.norm < self.best.norm else self.best
            if self.trace:
                self.trace.add(
                    here.norm, here.norm * here.norm / 2, here.step, self.nfev > spent + 1
                )
            if monitor.is_watching and monitor.stops(self._shown, self.nit, here.norm, here.step):
                return Status.CONVERGED if here.norm <= tolerance else Status.CALLBACK
            if stagnation.is_final(here.norm, False, here.x) and here.norm > tolerance:
                return Status.STALLED
            self.last_step, sign = abs(here.step), -1.0 if here.sy < 0 else 1.0
            if here.ss > 0 and 0 < here.yy < math.inf and abs(here.sy) > 0:
                self._last = in_units(here.ss, abs(here.sy), here.yy, unit)
                self._observe(1 / self._last.long, 1 / self._last.short)
            else:
                moved = here.ss > 0 and 0 < here.yy < math.inf
                self._first_step = (
                    math.sqrt(here.ss / here.yy) * unit if moved else 10 * self.last_step
                )
                steps = iter(rule.steps(self))
        return Status.CONVERGED

    def _shown(self) -> Array:
        return self._start.shaped(self._vectors.copy(self._here.x))

    def _scale(self) -> float:
        norm = self._here.norm
        return 1.0 if self._vectors.is_moderate(norm) else self._vectors.normaliser(norm)

    def _search(self, step: float, allowed: float) -> _Point:
        """Try both ways along F, since either may lower |F|^2; `allowed` is relative to it."""
        shares = [1.0, 1.0]
        for trial in range(_MOST_TRIALS):
            side, t = trial % 2, shares[trial % 2]
            point = self._at(-t * step if side else t * step)
            ratio = point.norm / self._here.norm
            merit = ratio * ratio
            if merit <= allowed - _DECREASE * t * t:
                return point
            # The minimum of the parabola that has the slope of a Newton step.
            divisor = merit + 2 * t - 1
            shares[side] *= min(max(t / divisor, 0.1), 0.5) if divisor > 0 else 0.1
        raise RunEnded(Status.LINE_SEARCH_FAILED if math.isfinite(merit) else Status.NON_FINITE)

    def _at(self, step: float) -> _Point:
        if self.nfev >= self._maxfev:
            raise RunEnded(Status.MAX_EVALUATIONS)
        self.nfev += 1
        vectors, here, scale = self._vectors, self._here, self._scale()
        (x,) = vectors.settle(here.x - step * here.F)
        (F,) = vectors.settle(self._function.image(x))
        s, y, scaled = x - here.x, F - here.F, F
        if scale != 1:
            y, scaled = scale * y, scale * F
        FF, ss, sy, yy = vectors.reduce(vectors.dots((scaled, scaled), (s, s), (s, y), (y, y)))
        norm = math.sqrt(FF) / scale if vectors.tiny / vectors.eps < FF else vectors.norm(F)
        return _Point(x, F, norm if math.isfinite(ss) else math.nan, step, ss, sy, yy)
