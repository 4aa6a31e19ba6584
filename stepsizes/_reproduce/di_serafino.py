"""Di Serafino, Ruggiero, Toraldo and Zanni (2018): step rules that follow the spectrum."""

from collections.abc import Iterable, Iterator
from functools import partial
from statistics import median
from typing import Any, cast

import numpy as np

import stepsizes as ss
from stepsizes._reproduce._tables import (
    FAILED,
    Band,
    Cell,
    Row,
    Table,
    beside,
    between,
    published,
    within,
)
from stepsizes.line_searches import GLL, Sweep
from stepsizes.rules import BB1, GA, LMSD, SDC, ABBmin, Rule, Run

QUADRATIC_RULES = {
    "BB1": BB1(),
    "ABBmin": ABBmin(0.8, 5),
    "LMSD": LMSD(6, interrupt=False),
    "SDC": SDC(3, 4),
    "GA": GA(),
}
GENERAL_RULES = {"BB1": BB1(), "ABBmin": ABBmin(0.5, 5), "LMSD(3)": LMSD(3), "LMSD(5)": LMSD(5)}

_SEARCH: dict[str, Any] = {"shrink": 0.5, "rounding": 0, "min_step": 1e-10, "max_step": 1e5}
_STEP_RANGES = {
    ("nqp3", "BB1"): between(90, 400),
    ("nqp3", "ABBmin"): between(85, 150),
    ("nqp3", "LMSD(3)"): between(100, 300),
    ("nqp3", "LMSD(5)"): between(75, 200),
    ("nqp4a", "ABBmin"): between(200, 700),
    ("nqp4a", "LMSD(5)"): between(200, 700),
}
_LARGEST_ERRORS = {"nqp3": 1e-5, "nqp4a": 1.0, "nqp4b": 1.0}
_QUICK_SIZES = {100_000: 1000, 1_000_000: 20**3}


def tables(quick: bool) -> list[Table]:
    """Tables 1-3, and the gradient norms in the headings of Tables 2 and 3."""
    return [
        Table(
            "di-serafino-1",
            "Table 1: quadratics, n = 1000",
            "Iterations to |g| < 1e-6: the median over 10 problems, failed if above 1000. Band: a "
            "factor 1.6 on qp1, and 1.3 on qp2 and qp3.",
            [partial(_quadratic, quick, *row) for row in published("di-serafino-1")],
        ),
        Table(
            "di-serafino-starts",
            "Tables 2 and 3: the gradient's norm at the start",
            "It shows whether the problem is the paper's. Band: 0.5%, and 25% on the random nqp1.",
            [partial(_start, *row) for row in published("di-serafino-starts")],
        ),
        Table(
            "di-serafino-2",
            "Table 2: general functions",
            "H counts backtracked steps; a run fails after 5000 iterations. For nqp1, medians "
            "over 10 problems. Band on the steps: a factor 2; on nqp3, 90-400, 85-150, 100-300 "
            "and 75-200 for the four methods. Band on err_x: up to 10 times the published "
            "value; 1e-5 on nqp3.",
            [partial(_general, quick, *row) for row in published("di-serafino-2")],
        ),
        Table(
            "di-serafino-3",
            "Table 3: Laplace2, " + ("scaled down from " if quick else "") + "a million variables",
            "One random start. Band on the steps: a factor 2; 200-700 for ABBmin and LMSD(5) on "
            "nqp4a. Band on err_x: up to 1.",
            [partial(_general, quick, *row) for row in published("di-serafino-3")],
        ),
    ]


def run_quadratic(problem: Any, rule: Rule) -> ss.Result:
    """A run of section 2.

    It goes through `minimize` because the printed counts need the gradient recomputed as A x - b,
    whereas `solve` updates it.
    """
    gradient = problem.jac(problem.x0)
    cauchy = float(gradient @ gradient / (gradient @ (problem.A @ gradient)))
    return ss.minimize(
        problem.fun_and_jac, problem.x0, jac=True, hess=problem.hess, method=rule,
        line_search=None, first_step=cauchy, gtol=1e-6, norm=2, maxiter=1000, history=True,
    )  # fmt: skip


def run_general(problem: Any, rule: Rule, **options: Any) -> ss.Result:
    """Algorithms 1 and 2, or Algorithm 3 if the rule keeps gradients."""
    if rule.gradients_kept:
        search: Sweep | GLL = Sweep(nonconvex_step=1, **_SEARCH)
    else:
        search = GLL(10, nonconvex_step=1e5, **_SEARCH)
    eps = 1e-6 if problem.name.startswith("nqp4") else 1e-7
    return ss.minimize(
        problem.fun_and_jac, problem.x0, jac=True, method=rule, line_search=search, first_step=1,
        rtol=eps, norm=2, maxiter=5000, history=True, **options,
    )  # fmt: skip


class _SweepCounter(Rule):
    """Stands between a rule and its run, and counts the sweeps that the rule begins."""

    def __init__(self, rule: Rule) -> None:
        self._rule, self.sweeps = rule, 0

    @property
    def gradients_kept(self) -> int:
        return self._rule.gradients_kept

    def steps(self, run: Run) -> Iterator[float]:
        self._run = run
        return self._rule.steps(cast(Run, self))

    def sweep(self, steps: Iterable[float], interrupt: bool) -> Iterator[float]:
        self.sweeps += 1
        return self._run.sweep(steps, interrupt)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_run"), name)


def _steps(result: ss.Result) -> float:
    return result.nit if result.success else FAILED


def _quadratic(quick: bool, name: str, *printed: int | None) -> Row:
    is_scaled = quick and name == "qp2"
    problems = [ss.problems.get(name, seed=seed) for seed in range(1 if is_scaled else 10)]
    band, cells = within(factor=1.6 if name == "qp1" else 1.3), {}
    for (method, rule), count in zip(QUADRATIC_RULES.items(), printed, strict=True):
        ours = median(_steps(run_quadratic(problem, rule)) for problem in problems)
        cells[method] = Cell(ours, count or FAILED, band)
    return Row(name, cells, "1 problem" if is_scaled else "")


def _start(name: str, n: int, printed: float | list[float]) -> Row:
    problem: Any = ss.problems.get(name, n)
    norm = float(np.linalg.norm(problem.jac(problem.x0)))
    band = within(share=0.25 if name == "nqp1" else 0.005)
    return Row(f"{name}, n = {n}", {"|g|": beside(norm, printed, band)})


def _measure(problem: Any, rule: Rule) -> dict[str, float]:
    counter = _SweepCounter(rule)
    result: Any = run_general(problem, counter)
    return {
        "steps": _steps(result),
        "sweeps": counter.sweeps,
        "H": int(result.history.backtracked.sum()),
        "err_x": float(np.linalg.norm(result.x - problem.x_min)),
        "err_f": result.fun - problem.f_min,
    }


def _general(quick: bool, name: str, n: int, method: str, steps: int | None, *rest: Any) -> Row:
    size, draws, scaled_down = n, 10 if name == "nqp1" else 1, ""
    if quick and draws > 1:
        draws, scaled_down = 1, "1 problem"
    elif quick and n in _QUICK_SIZES:
        size, scaled_down = _QUICK_SIZES[n], f"n = {_QUICK_SIZES[n]}"
    drawn = (ss.problems.get(name, size, seed=seed) for seed in range(draws))
    runs = [_measure(problem, GENERAL_RULES[method]) for problem in drawn]
    printed = dict(zip(runs[0], (steps or FAILED, *rest), strict=True))
    bands: dict[str, Band] = {
        "steps": _STEP_RANGES.get((name, method), within(factor=2)),
        "err_x": between(0, _LARGEST_ERRORS.get(name, 10 * printed["err_x"])),
    }
    cells = {
        column: Cell(median(run[column] for run in runs), value, bands.get(column))
        for column, value in printed.items()
        if value is not None
    }
    in_print = f" (published: {n})" if size != n else ""
    return Row(f"{name}, n = {size}{in_print}, {method}", cells, scaled_down)
