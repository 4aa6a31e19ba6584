"""Set-up is done when the iterations that it saves will repay it. This is the whole policy.

Its functions are pure, and name no preconditioner. They count and never read a clock, so a program
gives the same bits on every run.
"""

import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

from stepsizes.operators._preconditioners import (
    REDUCTION,
    Cost,
    CostTable,
    MatrixInfo,
    estimates,
    iterations_for,
)

# The earliest iterations at which the kernels, and a preconditioner, are considered. The rate of
# the first dozen says little, since CG removes the largest eigenvalues first.
FIRST_REVIEW, FIRST_SWITCH = 2, 12
# A slow start may end suddenly, so a forecast counts up to this many times the iterations so far.
TRUST = 6
# Reviewing is itself work, so this many times as much is done between reviews.
_WORK_PER_REVIEW = 12
# An eigenvalue is an outlier if the next one is this many times as large.
_OUTLIER = 20
# The entries in a row of a function's matrix, before probing has shown them.
_USUAL_ROW = 5


class Forecast(NamedTuple):
    """The rest of a solve, if it goes on as it is."""

    columns: int
    iterations: float
    """For each column."""
    iteration: float
    """The cost of one."""
    reduction: float
    """The residual reduction that is still needed, as a natural logarithm."""


class Usage(NamedTuple):
    """What earlier solves have cost. The policy assumes that as many solves are still to come."""

    columns: int = 0
    iterations: int = 0
    reduction: float = 0.0
    updates: int = 0
    """The new matrices."""
    overhead: float = 0.0
    """The cost of following them, and of projecting on earlier solutions."""

    def plus(self, other: "Usage") -> "Usage":
        """Both together."""
        return Usage._make(map(operator.add, self, other))

    @property
    def rate(self) -> float:
        """The iterations for a `REDUCTION`."""
        return REDUCTION * self.iterations / self.reduction if self.reduction else 0.0


class Candidate(NamedTuple):
    """Another way to go on."""

    name: str | None
    """None is plain iterations."""
    cost: Cost
    is_refresh: bool = False
    """Whether only the values of the present preconditioner would be renewed."""


class Keep(NamedTuple):
    """Go on as before."""


class Switch(NamedTuple):
    """Set up this candidate, and go on with it."""

    to: Candidate


class Drop(NamedTuple):
    """Go on without the preconditioner."""


def gain(forecast: Forecast, cost: Cost, usage: Usage) -> float:
    """What a candidate saves, less its set-up: in this solve, and in as many as there have been."""
    now = forecast.iterations * forecast.iteration - cost.solve(forecast.reduction)
    spent = usage.iterations * forecast.iteration + usage.overhead
    instead = usage.columns * cost.solve(usage.reduction / max(usage.columns, 1))
    later = max(spent - instead - usage.updates * cost.refresh, 0)
    return forecast.columns * now + later - cost.setup


def any_gains(forecast: Forecast, candidates: Iterable[Candidate], usage: Usage) -> bool:
    """Whether some candidate gains, even if `choose` would rather wait for a safer one."""
    return any(gain(forecast, own.cost, usage) > 0 for own in candidates)


def choose(
    forecast: Forecast, candidates: Iterable[Candidate], usage: Usage
) -> Keep | Switch | Drop:
    """The candidate that gains most in spite of its risk, once it gains at all.

    The risk only ranks the candidates. A matrix on which one does badly is slow without it too.
    """
    best, most = None, -math.inf
    for candidate in candidates:
        cost = candidate.cost
        if (
            own := gain(forecast, cost._replace(iterations=cost.iterations + cost.risk), usage)
        ) > most:
            best, most = candidate, own
    if best is None or not gain(forecast, best.cost, usage) > 0:
        return Keep()
    return Drop() if best.name is None else Switch(best)


def forecast_with(cost: Cost, forecast: Forecast) -> Forecast:
    """The rest of a solve with a candidate, whose set-up counts as so many iterations."""
    whole = cost.solve(forecast.reduction) + cost.setup / forecast.columns
    return forecast._replace(iterations=whole / cost.iteration, iteration=cost.iteration)


def kernels_pay(to_come: float, so_far: float, info: MatrixInfo, table: CostTable) -> bool:
    """Whether to move to the kernels, given the iterations of all columns and solves."""
    plain = table.plain_iteration(info)
    if info.is_large:  # a program with such a matrix is taken to repay the loading
        return to_come > table.layout_iterations + table.layout / plain
    return so_far * plain >= table.load_kernels


def recovery_pays(iterations: float, info: MatrixInfo, table: CostTable) -> bool:
    """Whether to probe an operator for its matrix, given the iterations that it would serve."""
    if info.is_compiled:
        stencil = info._replace(entries=_USUAL_ROW * info.size, is_fused=info.is_large)
        compiled, costs = table.compiled_entry * stencil.entries, estimates(stencil, table).values()
        return iterations >= iterations_that_repay_the_host(compiled, stencil, table, costs)
    fixed = 2 * table.layout + table.probe_unknown * info.size
    may_gain = table.is_host or info.is_large
    return may_gain and iterations >= table.probe_iterations + fixed / table.plain_iteration(info)


def iterations_that_repay_the_host(
    compiled: float, info: MatrixInfo, host: CostTable, costs: Iterable[Cost]
) -> float:
    """How many iterations of a compiled loop, at this cost each, take as long as the host would.

    Before a look at the matrix the `costs` are mere bounds, so the greatest counts.
    """
    moving = host.probe_iterations * host.plain_iteration(info) + 2 * host.layout
    set_up = max((own.setup + own.solve(REDUCTION) for own in costs), default=math.inf)
    saving = compiled - host.iteration(info)
    return min((moving + set_up) / compiled, moving / saving if saving > 0 else math.inf)


def unreviewed_iterations(info: MatrixInfo, table: CostTable) -> int:
    """How many iterations are too cheap to interrupt."""
    return int(_WORK_PER_REVIEW * table.review / table.plain_iteration(info))


def next_review(nit: int, to_come: float, may_switch: bool) -> int:
    """The iteration of the next review. A run that expects to end soon is left to do so."""
    if may_switch and nit >= FIRST_SWITCH:
        return nit + max(FIRST_SWITCH // 2, nit // (4 if to_come > 2 * nit else 1))
    later = nit + max(nit, min(math.ceil(to_come), 3 * nit))
    return min(later, FIRST_SWITCH) if may_switch else later


def iterations_by_spectrum(least: float, second: float, reduction: float) -> float:
    """CG's iterations, from the two least eigenvalues. An outlier only adds to the reduction."""
    if least > 0 and second > _OUTLIER * least:
        return iterations_for(second, reduction + math.log(second / least))
    return iterations_for(least, reduction)


def likely_iterations(by_rate: float, by_spectrum: float, info: MatrixInfo) -> float:
    """A geometric mean of two forecasts.

    CG speeds up once it has found the least eigenvalues, so its rate forecasts too many iterations.
    Until then, its estimates of them forecast too few. A solid, which has large positive
    connections, meets plateaus where the rate says nothing.
    """
    weight = max(1 - info.positive, 0) / 2
    return float(by_rate**weight * by_spectrum ** (1 - weight))


def rate_after_drift(rate: float, drift: float) -> float:
    """CG's iterations for a `REDUCTION`, once the condition number has grown `drift` times."""
    inverse_root = (math.tanh(REDUCTION / rate / 2) if rate else 1.0) / math.sqrt(drift)
    if not 0 < inverse_root < 1:
        return rate if inverse_root else math.inf
    return REDUCTION / math.atanh(inverse_root) / 2
