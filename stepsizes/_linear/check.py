"""The one test of success, for plain, traced and differentiated solves.

Between checks the residual is only updated recursively, and drifts from the true one. So it never
ends a run: whatever it suggests leads to a recomputed residual, on which `check` decides.

Numbers may be traced, so nothing here branches on one; see `Control`.
"""

import math
from typing import Any, NamedTuple

from stepsizes._linear.probing import ROUNDING_EPS
from stepsizes._status import Status
from stepsizes.operators._arrays import Control, Vectors

# With no tolerance given, the residual aims at this power of epsilon, since the square root can
# leave x half wrong. In single precision even that is too little, so there it aims at epsilon.
_DEPTH, _SHALLOWEST = 0.75, 2.0**-23
# A warm start then also cuts its own residual by this factor, so that a time loop loses at most a
# hundredth of each time step's change.
_WARM_REDUCTION = 100
# A norm has made progress when it is below this fraction of the least so far. This many checks in a
# row without any end the run; one or two happen in healthy runs.
_PROGRESS, _MOST_FAILURES = 0.9, 3
# After such a check, or near a null vector, the next comes when the residual claims to be this much
# smaller.
_EARLY_CHECK = 16
NEAR_ROUNDING_EPS = 100
"""A backward error of so many epsilons passes if no restart reduces it, and x has any accuracy."""


class Tolerances(NamedTuple):
    """What the user asked for."""

    rtol: float
    atol: float
    is_default: bool
    """Whether neither was given."""
    accepts_rounding: bool
    """Whether an x at rounding level is a success, whatever its residual."""
    is_auto: bool
    aim: float
    """The relative residual to aim at. With only `atol` given it is epsilon, so that decides."""


class Goal(NamedTuple):
    """What one right-hand side must reach, and what it aims at."""

    asked: Tolerances
    eps: float
    tolerance: Any
    """The stopping test's bound on the norm of the residual."""
    target: Any
    """The norm to aim at, which is no higher."""
    relative: Any
    """The fraction of b that the scaled residual aims at."""
    heeds_scales: Any = True


def goal_for(asked: Tolerances, norms: tuple[Any, Any], warm: Any, vectors: Vectors) -> Goal:
    """`norms` are b's with and without the Dirichlet unknowns, and `warm` is x0's residual."""
    control, eps = vectors.control, vectors.eps
    least, maximum = control.minimum(*norms), control.maximum
    tolerance = maximum(asked.rtol * maximum(*norms), asked.atol)
    if not asked.is_default:
        target = maximum(asked.aim * least, asked.atol)
        return Goal(asked, eps, tolerance, target, control.ratio(target, least))
    deep = min(eps**_DEPTH, _SHALLOWEST) * least
    target = control.minimum(deep, maximum(eps * least, warm / _WARM_REDUCTION))
    return Goal(asked, eps, tolerance, target, eps**_DEPTH)


class Evidence(NamedTuple):
    """What a recomputed residual shows of an iterate."""

    norm: Any
    reducible: Any = math.inf
    """The norm without the parts that no iteration can improve."""
    updated: Any = math.inf
    """That of the recursively updated residual, which has no rounding errors to stop at."""
    scaled: Any = 0.0
    """The relative residual with the rows scaled alike; 0 unless they are badly scaled."""
    error: Any = 1.0
    """An estimate of the iterate's relative error."""
    backward: Any = math.inf
    """By what fraction the entries of A and b would have to change for it to be exact."""
    has_run_off: Any = False
    """Whether it is the result of dividing by a rounding error, along a null vector."""

    def shortfalls(self, goal: Goal, control: Control) -> tuple[Any, Any]:
        """The factor by which the residual misses its targets; and the same with the error's."""
        ratio, maximum = control.ratio, control.maximum
        of_depth = ratio(control.minimum(self.reducible, self.updated), goal.target)
        of_norms = maximum(ratio(self.norm, goal.tolerance), of_depth)
        of_residual = maximum(of_norms, ratio(self.scaled * goal.heeds_scales, goal.relative))
        of_error = self.error / goal.asked.rtol if goal.asked.is_default else 0.0
        return of_residual, maximum(of_residual, of_error)


class Verdict(NamedTuple):
    """What the checks so far have shown, and what follows from the last."""

    best: Evidence
    """That of the iterate to return."""
    target: Any
    """The norm of the recursively updated residual at which to check next."""
    status: Any = Status.MAX_ITERATIONS
    """That of the run, if it ends here."""
    is_best: Any = False
    """Whether the last iterate is the one to return."""
    restarts: Any = False
    goes_back: Any = False
    """Whether to repeat the iterations since the best iterate, and stop before they ran off."""
    has_gone_back: Any = False
    has_passed: Any = False
    """Whether the best iterate passes the stopping test."""
    shortfall: Any = math.inf
    reducible: Any = math.inf
    """These two are the least so far."""
    failures: Any = 0
    """The checks in a row that have shown no progress."""


def check(
    before: Verdict, new: Evidence, goal: Goal, reason: Any, keeps_last: Any, control: Control
) -> Verdict:
    """Judge an iterate, at which the iterations have stopped for this `reason`.

    A run goes on towards its targets for as long as that brings progress. With a given tolerance,
    it succeeds if the stopping test holds. With none, it must meet its targets, or be at rounding
    level, or pass the test when rounding or a null space prevents both.

    With `keeps_last`, a run that fails returns this iterate even if its residual is not the least.
    """
    where, negate, is_among, asked = control.where, control.negate, control.is_among, goal.asked
    shortfall, in_all = new.shortfalls(goal, control)
    is_sound = (new.norm < math.inf) & negate(new.has_run_off)
    level = where(new.error < 1, NEAR_ROUNDING_EPS, ROUNDING_EPS) * goal.eps
    is_rounded = is_sound & (new.backward <= level)
    is_even = new.scaled <= asked.rtol if asked.is_default else True
    is_small = is_sound & is_even & (new.norm <= goal.tolerance)
    passes = is_small | (is_rounded & asked.accepts_rounding)
    has_drifted = _EARLY_CHECK * new.updated <= new.reducible
    is_noise = has_drifted & (new.backward <= ROUNDING_EPS * goal.eps)
    is_done, has_passed = passes & ((in_all <= 1) | is_noise), before.has_passed | passes

    has_settled = is_among(reason, Status.CONVERGED, Status.STALLED) & negate(new.has_run_off)
    cause = where(has_settled, where(before.has_gone_back, Status.SINGULAR, Status.STALLED), reason)
    cause = where(new.has_run_off, Status.SINGULAR, cause)
    # After the targets of the residual, a breakdown is the work of rounding too.
    is_cut_short = is_among(cause, Status.MAX_ITERATIONS, Status.CALLBACK)
    is_prevented = is_among(cause, Status.STALLED, Status.SINGULAR)
    is_prevented |= (before.shortfall <= 1) & negate(is_cut_short)
    succeeds = is_done | (has_passed & (is_prevented | (not asked.is_default)))
    is_better = is_done | (passes & (shortfall < before.shortfall))
    goes_back = is_among(cause, Status.SINGULAR) & negate(is_done | before.has_gone_back)
    is_lower = is_sound & (new.norm < before.best.norm) & negate(goes_back)
    is_best = where(before.has_passed, is_better, passes | is_lower)
    is_best |= keeps_last & is_sound & negate(succeeds)

    # A run that has little left to gain must halve its residual, and has one chance to.
    is_late = has_passed | is_rounded | before.has_gone_back
    enough, chances = where(is_late, (0.5, 1), (_PROGRESS, _MOST_FAILURES))
    gains = (new.reducible < enough * before.reducible) & negate(before.has_gone_back)
    gains |= shortfall < enough * before.shortfall
    failures = where(gains, 0, before.failures + 1)
    may_gain = is_sound & (new.reducible > 0) & (failures < chances) & negate(is_done)
    # The target is halved, since the true residual lags behind.
    target, early = control.ratio(new.reducible, 2 * in_all), new.reducible / _EARLY_CHECK
    return Verdict(
        where(is_best, new, before.best),
        where(gains & negate(before.has_gone_back), target, control.maximum(target, early)),
        where(succeeds, Status.CONVERGED, cause),
        is_best,
        may_gain & has_settled,
        goes_back,
        goes_back | before.has_gone_back,
        has_passed,
        where(is_sound & (shortfall < before.shortfall), shortfall, before.shortfall),
        control.minimum(before.reducible, new.reducible),
        failures,
    )
