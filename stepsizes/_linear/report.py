"""The words for how a run has ended, and the result of a plain one."""

import math
from enum import Enum
from typing import Any

from stepsizes._linear.check import Goal, Verdict
from stepsizes._linear.column import Column
from stepsizes._linear.system import times
from stepsizes._result import Result
from stepsizes._status import Status, sentences
from stepsizes.operators._arrays import Control

# The errors of an operator that computes in single precision.
_SINGLE = 1e-8, 1e-5


class Remark(Enum):
    """What a message adds to the status. Pickles of traced results hold their places."""

    NONE = ""
    ROUNDING = (
        "Rounding keeps the residual above the tolerance, but the backward error is at rounding "
        "level: x is as good as this precision allows."
    )
    DOUBT = "But the rows of A differ in scale, and x may be inaccurate."
    NO_SET_UP = "The set-up on the host failed, so the solve went on with plain iterations."
    UNPROVEN = "A small residual does not make x accurate. To ask only for that, pass rtol."


def remark_on(verdict: Verdict, goal: Goal, control: Control) -> Any:
    """The one that qualifies the status, if any."""
    best, where = verdict.best, control.where
    is_doubtful = best.scaled > control.maximum(goal.relative, math.sqrt(goal.eps))
    is_small = best.norm <= goal.tolerance
    succeeds = control.is_among(verdict.status, Status.CONVERGED)
    on_success = where(is_small, where(is_doubtful, Remark.DOUBT, Remark.NONE), Remark.ROUNDING)
    return where(succeeds, on_success, where(is_small, Remark.UNPROVEN, Remark.NONE))


def result_of(column: Column, method: str, remarks: list[str]) -> Result:
    """`remarks` are on the set-up."""
    system, vectors, scale, goal = column.system, column.vectors, column.scale, column.goal
    status, best = column.status or Status.CALLBACK, column.verdict.best
    x = column.unscaled(column.best)
    norm, error, cause = best.norm, best.error, _cause(column) if column.flaw else ""
    if column.best is not None and scale != system.A_scale:
        # Near the ends of the floating range, undoing the scale is no longer exact.
        rounded = times(x, scale, system.A_scale)
        was_rounded = vectors.peak(rounded - column.best)
        if not math.isfinite(vectors.peak(x)):
            x, status, norm, error = vectors.zeros(), Status.NON_FINITE, column.b_norm, 1.0
            cause = "The solution overflows its floating type; rescale A or b."
        elif was_rounded and (norm := column.residual(rounded)[1]) > goal.tolerance:
            status, error = Status.STALLED if status is Status.CONVERGED else status, 1.0
            cause = "The solution underflows its floating type; rescale A or b."
    sizes = f"The residual is {norm / scale:.2g}, for a tolerance of {goal.tolerance / scale:.2g}."
    if status is Status.STALLED and best.backward < math.inf:
        sizes += f" The backward error of x is {best.backward:.1e}."
    if status is Status.CONVERGED and norm and not (column.recurrence.nit or remarks):
        sizes += " x0 already passed the test, so there was no iteration."
    remark, record = remark_on(column.verdict, goal, column.control), column.recurrence.record
    ends = record.extreme_eigenvalues(system) if record else None
    return Result(
        x=x,
        success=status is Status.CONVERGED,
        status=status,
        message=sentences(cause, status.message, sizes, remark.value, *remarks),
        method=method,
        preconditioner=system.preconditioner.name if system.preconditioner else None,
        nit=column.recurrence.nit,
        residual_norm=norm / scale,
        error_estimate=None if column.is_bare else error,
        nmatvec=column.nmatvec,
        history=record.history(system, scale) if record else None,
        extreme_eigenvalues=ends,
        condition_number=ends and ends[1] / ends[0],
    )


def _cause(column: Column) -> str:
    """What to say before the status of a run that was probed for a flaw."""
    flaw, status, scales = column.flaw, column.status, column.system.scales
    if flaw is None or status in (Status.CONVERGED, Status.NOT_POSITIVE_DEFINITE):
        return ""
    if flaw.is_asymmetric:
        return f"{'M' if flaw.is_of_M else 'A'} is not symmetric."
    if flaw.rounding:
        hint = ", as in single precision" if _SINGLE[0] < flaw.rounding < _SINGLE[1] else ""
        return f"Matvecs with A are only precise to {flaw.rounding:.0e}{hint}."
    if scales and (column.has_broken_down or column.verdict.best.norm <= column.goal.tolerance):
        return f"The rows of A differ in scale by {scales.spread:.0e}."
    is_stuck = column.has_broken_down and status in (Status.STALLED, Status.DIVERGED)
    return "The residual stagnated: A looks singular or very ill-conditioned." if is_stuck else ""
