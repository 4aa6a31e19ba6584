"""Farid, Leong and Hassan (2010): the performance profile of TMDGrad on 30 functions."""

from functools import cache, partial
from typing import Any, Literal

import numpy as np

import stepsizes as ss
from stepsizes._monitor import silenced
from stepsizes._reproduce._tables import Cell, Row, Table, within
from stepsizes.directions import MDGrad, TMDGrad

Reading = Literal["printed", "best-reading"]

READINGS: dict[Reading, str] = {"printed": "as printed", "best-reading": "in its best reading"}
_METHODS = ("TMDGrad", "MDGrad", "BB1")
_UP_TO_10000 = (
    "ext_trigonometric", "penalty1", "penalty2", "quadratic_qf2", "diagonal4", "diagonal5",
    "gen_tridiagonal1", "gen_rosenbrock", "gen_psc1", "ext_himmelblau", "ext_three_exp", "ext_bd1",
    "ext_psc1", "raydan2", "ext_tridiagonal2",
)  # fmt: skip
_UP_TO_1000 = (
    "ext_beale", "broyden_tridiagonal", "quad_diag_perturbed", "perturbed_quadratic",
    "quadratic_qf1", "diagonal1", "diagonal2", "hager", "diagonal3", "gen_tridiagonal2",
    "almost_perturbed_quadratic", "tridiag_perturbed_quadratic", "full_hessian_fh1",
    "full_hessian_fh2", "raydan1",
)  # fmt: skip


def tables(quick: bool) -> list[Table]:
    """Figure 1 in numbers, for each reading of the algorithm."""
    notes = (
        f"Steps to |g| <= 1e-4 on {len(_instances(quick))} instances of Table 1's functions, with "
        "no line search and at most 1000 steps. The paper gives no counts, so its two claims are "
        "judged, exactly: TMDGrad ranks first (here, by how often it takes the fewest steps), and "
        "f never rises. MDGrad is our reconstruction, with the same safeguard."
    )
    return [
        Table(
            f"farid-{reading}",
            f"Figure 1: TMDGrad {words}",
            notes,
            [partial(_standing, quick, reading, method) for method in _METHODS],
        )
        for reading, words in READINGS.items()
    ]


def comparison(quick: bool, reading: Reading) -> ss.Comparison:
    """The runs behind the profile. `compare` would give BB1 a line search, so they are our own."""
    methods = dict(zip(_METHODS, (TMDGrad(reading), MDGrad(reading), "bb1"), strict=True))
    return ss.Comparison(
        [
            {"problem": f"{name}, n = {n}", "method": label, **_run(name, n, method)}
            for name, n in _instances(quick)
            for label, method in methods.items()
        ]
    )


def _instances(quick: bool) -> list[tuple[str, int]]:
    sizes = (10,) if quick else (10, 100, 1000)
    small = [(name, n) for name in _UP_TO_10000 + _UP_TO_1000 for n in sizes]
    # The paper lists Penalty 2 at this size too, but its value overflows there.
    large = [(name, 10_000) for name in _UP_TO_10000 if name != "penalty2"]
    return small if quick else small + large


@cache  # every row, and then the figure, draws on the same runs
def _run(name: str, n: int, method: Any) -> dict[str, Any]:
    problem: Any = ss.problems.get(name, n)
    with silenced(), np.errstate(all="ignore"):  # many runs diverge
        first_step = 1 / float(np.linalg.norm(problem.jac(problem.x0)))
        result: Any = ss.minimize(
            problem.fun_and_jac, problem.x0, jac=True, method=method, line_search=None,
            first_step=first_step, gtol=1e-4, norm=2, maxiter=1000, history=True,
        )  # fmt: skip
        f = result.history.fun
        rose = np.any(np.diff(f) > 1e-12 * np.maximum(1, np.abs(f[:-1])))
    return {"status": result.status.value, "steps": result.nit, "rose": bool(rose)}


def _standing(quick: bool, reading: Reading, method: str) -> Row:
    compared = comparison(quick, reading)
    runs = [run for run in compared.rows if run["method"] == method]
    factors, shares = compared.profile("steps")
    cells = {"solved": Cell(sum(run["status"] == "converged" for run in runs))}
    for column, factor in (("% fewest", 1), ("% within 2x", 2), ("% within 4x", 4)):
        cells[column] = Cell(round(100 * shares[method][factors <= factor][-1]))
    rank = 1 + sum(bool(other[0] > shares[method][0]) for other in shares.values())
    rises = sum(run["rose"] for run in runs)
    is_claimed = method == "TMDGrad"
    cells["rank"] = Cell(rank, 1 if is_claimed else None, within())
    cells["runs where f rose"] = Cell(rises, 0 if is_claimed else None, within())
    return Row(method, cells, "n = 10 only" if quick else "")
