"""Spectral residual steps, with the derivative-free search of La Cruz, Martinez and Raydan."""

import math
from collections import deque

from stepsizes._equations.system import Equations, Point
from stepsizes._nonlinear.stagnation import Stagnation
from stepsizes._status import RunEnded, Status
from stepsizes.rules import Curvature, Rule, Run
from stepsizes.rules._base import in_units, next_step, no_previous_step

_MEMORY = 10
_DECREASE = 1e-4
_MOST_TRIALS = 200
# With no objective to vouch for them, runs that do converge can go this long without a record.
_PATIENCE = 2000


class EquationRun(Run):
    """One rule's run from the start. It owns the signs, so the rule sees positive curvature."""

    first_step = math.nan

    def __init__(
        self, equations: Equations, rule: Rule, first_step: float | None, tolerance: float
    ) -> None:
        self._equations, self._rule, self._tolerance = equations, rule, tolerance
        self._here = here = equations.start
        self.first_step = first_step or equations.first_step()
        self._last: Curvature | None = None
        self._steps, self._sign = iter(rule.steps(self)), 1.0
        self._recent = deque([here.merit], maxlen=_MEMORY)
        self._stagnation = Stagnation(equations.vectors, here.norm, _PATIENCE)
        self._count = self._flat_moves = 0
        self._has_stalled = False

    @property
    def last(self) -> Curvature:
        if self._last is None:
            raise no_previous_step()
        return self._last

    @property
    def reduction(self) -> float:
        return max(self._tolerance / self._here.norm, self._equations.vectors.eps)

    def _unavailable(self, what: str) -> Exception:
        return ValueError(f"This method needs {what}; root takes secant rules, such as 'abbmin'.")

    def move(self) -> Point:
        """Do one iteration."""
        if self._has_stalled:
            raise RunEnded(Status.STALLED)
        self._count += 1
        here = self._here = self._search(self._sign * next_step(self._steps, self._rule))
        self._recent.append(here.merit)
        self._has_stalled = self._stagnation.is_final(here.norm, False, here.x)
        self.last_step, self._sign = abs(here.step), -1.0 if here.sy < 0 else 1.0
        changed = here.ss > 0 and 0 < here.yy < math.inf
        self._flat_moves = 0 if changed else self._flat_moves + 1
        if changed and here.sy:
            self._last = in_units(here.ss, abs(here.sy), here.yy, here.unit)
            self._observe(1 / self._last.long, 1 / self._last.short)
            return here
        # On a plateau every step passes the search, so steps grow slowly, and not at once.
        onward = self.last_step * min(self._flat_moves, 2)
        self.first_step = math.sqrt(here.ss / here.yy) * here.unit if changed else onward
        self._steps = iter(self._rule.steps(self))
        return here

    def _search(self, step: float) -> Point:
        """Try both ways along F, since either may lower |F|^2."""
        here, fractions = self._here, [1.0, 1.0]
        # A slack that shrinks with the count lets any short enough step pass.
        slack = self._equations.start.merit / self._count
        allowed = math.hypot(max(self._recent), slack) / here.merit
        for trial in range(_MOST_TRIALS):
            side, t = trial % 2, fractions[trial % 2]
            point = self._equations.at(here, -t * step if side else t * step, here.MF)
            ratio = point.merit / here.merit
            merit = ratio * ratio
            if merit <= allowed * allowed - _DECREASE * t * t and merit < math.inf:
                return point
            # The minimum of the parabola that has the slope of a Newton step.
            divisor = merit + 2 * t - 1
            fractions[side] *= min(max(t / divisor, 0.1), 0.5) if divisor > 0 else 0.1
        raise RunEnded(Status.LINE_SEARCH_FAILED if math.isfinite(merit) else Status.NON_FINITE)
