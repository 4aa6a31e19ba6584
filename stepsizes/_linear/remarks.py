"""The words for what `diagnosis` finds in an eager run."""

from stepsizes._linear import diagnosis
from stepsizes._linear.convergence import AT_ROUNDING_LEVEL, Criterion, Residuals, RowScales
from stepsizes._status import Status
from stepsizes.operators._engines import System

# The errors of an operator that computes in single precision.
_SINGLE = 1e-8, 1e-5


def on_answer(
    norms: Residuals, is_doubtful: bool, rows: RowScales | None, criterion: Criterion
) -> str:
    """What qualifies a success, if anything."""
    if norms.is_at_rounding_level:
        return AT_ROUNDING_LEVEL
    if not (is_doubtful and rows):
        return ""
    return (
        f"But the rows of A differ in scale by {rows.spread:.0e}, and scaled by the "
        f"diagonal the relative residual is {norms.scaled / criterion.scaled_b_norm:.2g}, "
        "so x may be inaccurate."
    )


def described_flaw(system: System) -> tuple[diagnosis.Flaw, str]:
    """What a probe finds wrong with A or else with M, and the same in words."""
    flaw = diagnosis.flaw_in(system.A, system.vectors)
    if flaw.is_asymmetric:
        return flaw, "A is not symmetric."
    if flaw.rounding:
        hint = ", as in single precision" if _SINGLE[0] < flaw.rounding < _SINGLE[1] else ""
        return flaw, f"Matvecs with A are only precise to {flaw.rounding:.0e}{hint}."
    is_asymmetric = diagnosis.flaw_in(system.M, system.vectors).is_asymmetric
    return diagnosis.Flaw(is_asymmetric), "M is not symmetric." * is_asymmetric


def on_failure(
    status: Status,
    on_flaw: str,
    spread: float,
    *,
    looks_singular: bool,
    has_solution: bool,
    has_stagnated: bool,
) -> str:
    """What to say before the status. `on_flaw` comes from `described_flaw`."""
    if on_flaw:
        return "" if status is Status.NOT_POSITIVE_DEFINITE else on_flaw
    if status is Status.STALLED and looks_singular:
        return f"The rows of A differ in scale by {spread:.0e}."
    has_stopped = status is Status.STALLED or (
        status in (Status.DIVERGED, Status.MAX_ITERATIONS) and has_stagnated
    )
    if has_stopped and not has_solution:
        return "The residual stagnated: A looks singular or very ill-conditioned."
    return ""
