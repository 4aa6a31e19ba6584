"""What `auto` sets up, and when. The functions are pure, and count instead of reading a clock.

Start with CG, and with Jacobi if the diagonal varies. Review on moving to the kernels, after 5 to
12 iterations, and whenever the iterations, counted across solves, have grown by half. Forecast from
the observed rate: at most nine times the iterations so far, and at least the mesh's bound. Switch,
by a restart, to the candidate with the largest gain that fits in memory; a solver that is kept
counts that gain for four solves. After an update, always refactorise, and keep a multigrid until
its extra iterations have cost a refresh. After a breakdown, try once without the set-up.
"""

import math
import operator
from typing import NamedTuple

from stepsizes.operators import _preconditioners as registry
from stepsizes.operators._preconditioners import CPU, REDUCTION, Cost, MatrixInfo

# The rate of the first iterations says little, since CG removes the largest eigenvalues first. So
# a small system, whose review costs three iterations, waits for a dozen.
FIRST_REVIEW, GROWTH = 12, 1.5
# A slow start may end suddenly, so a forecast counts up to this many times the iterations so far.
# Of 45 systems, four were slower at 6 and none was faster. At 14, three with a smooth b took twice
# as long.
# Multigrid's slow starts are short: at 6, elasticity left it for a factor that took thrice as long.
TRUST, TRUST_IN_SET_UP = 9, 2
# Once a set-up is due, a solver that is kept takes the one that is best for so many solves. With 1,
# three of the benchmarks' jobs set up multigrid, only to leave it for a factor.
FEWEST_SOLVES = 4
# Laying a matrix out for the kernels takes as long as so many plain iterations, and recovering it
# first as so many. The Python of each step has the fixed cost. `cost_table` measures the first.
LAYOUT_ITERATIONS, _PROBING_ITERATIONS, _FIXED = 12, 40, 1e6


class Work(NamedTuple):
    """What solves have taken."""

    columns: int = 0
    iterations: int = 0
    reduction: float = 0.0
    """Of their residuals, as a sum of natural logarithms."""
    updates: int = 0
    """The new matrices."""
    renewals: float = 0.0
    """The cost of following them with the preconditioner."""

    @property
    def rate(self) -> float:
        """The iterations for a reduction by the factor e."""
        return self.iterations / self.reduction if self.reduction > 0 else self.iterations * 1e9

    def __add__(self, other: "Work") -> "Work":  # type: ignore[override]
        return Work._make(map(operator.add, self, other))

    def __sub__(self, other: "Work") -> "Work":
        return Work._make(map(operator.sub, self, other))


class Forecast(NamedTuple):
    """The rest of a solve, if it goes on as it is."""

    columns: int
    iterations: float
    """For each column."""
    iteration: float
    """The cost of one."""
    reduction: float
    """The residual reduction that is still needed, as a natural logarithm."""
    solves: int = 1
    """How many like it a set-up is taken to serve, once one is due."""


def rate(work: Work, earlier: Work) -> float:
    """The geometric mean of that of all the `work`, and of its part since it was the `earlier`.

    CG starts fast and often has a plateau, so the first is too hopeful and the second too gloomy.
    """
    return math.sqrt(work.rate * (work - earlier).rate) or work.rate


def gain(forecast: Forecast, cost: Cost, past: Work) -> float:
    """What a candidate saves, less its set-up: in this solve, and in as many as there have been."""
    now = forecast.iterations * forecast.iteration - cost.solve(forecast.reduction)
    spent = past.iterations * forecast.iteration + past.renewals
    instead = past.columns * cost.solve(past.reduction / max(past.columns, 1))
    later = max(spent - instead - past.updates * cost.refresh, 0)
    return forecast.columns * now + later - cost.setup


def choose(forecast: Forecast, candidates: dict[str, Cost], past: Work) -> str | None:
    """The candidate that gains most in spite of its risk, once any gains at all.

    A matrix on which one does badly is slow without it too, so a dearer and surer one is then due.
    """
    if not any(gain(forecast, own, past) > 0 for own in candidates.values()):
        return None
    forecast = forecast._replace(columns=forecast.columns * forecast.solves)
    # Such a matrix has plateaus, so half the risk is there however small the remaining reduction.
    share = forecast.columns * max(forecast.reduction / REDUCTION, 0.5)
    at_risk = {k: share * own.risk * own.iteration for k, own in candidates.items()}
    return max(candidates, key=lambda name: gain(forecast, candidates[name], past) - at_risk[name])


def first_review(size: int) -> int:
    """When to review first: after five iterations, or more if those are cheap beside a review."""
    return min(5 + 20_000 // (size or 1), FIRST_REVIEW)


def kernels_review(size: int) -> int:
    """When to ask `kernels_pay` first: after one iteration, and some twenty times its own cost."""
    return 1 + 80_000 // size


def kernels_pay(to_come: float, so_far: float, info: MatrixInfo) -> bool:
    """Whether to move to the kernels, given the iterations of all columns and solves."""
    plain = CPU.plain_iteration(info)
    if info.is_large:  # a program with such a matrix is taken to repay the loading
        return to_come > LAYOUT_ITERATIONS + _FIXED / plain
    return so_far * plain >= registry.LOADING_KERNELS


def iterations_that_repay_the_host(iteration: float, info: MatrixInfo) -> float:
    """How many iterations at this cost take as long as having the matrix on the host would.

    The host gains by its kernels, or by a set-up. Before a look at the matrix the costs of that
    are mere bounds, so the greatest counts.
    """
    entries = info.entries or registry.USUAL_ROW * info.size * (not info.is_dense)
    is_fused = info.is_large and entries > 0
    there = info._replace(entries=entries, is_fused=is_fused, may_factorise=True, is_opaque=False)
    moving = _PROBING_ITERATIONS * CPU.plain_iteration(there) + 2 * _FIXED
    candidates = registry.estimates(there, CPU).values()
    set_up = max(own.setup + own.solve(REDUCTION) for own in candidates)
    saving = iteration - CPU.iteration(there)
    return min((moving + set_up) / iteration, moving / saving if saving > 0 else math.inf)
