"""The solvers against published results."""

import math
from collections import Counter
from statistics import median

import numpy as np
import pytest

import stepsizes as ss
from stepsizes._reproduce import dai_yuan, di_serafino, farid
from stepsizes._reproduce._tables import Verdict, published
from stepsizes.directions import TMDGrad
from stepsizes.line_searches import Shortened

TWO_POINT_TABLES = [(1, "sd", None, 182), (2, "bb2", 1.0, 25), (3, "bb1", 1.0, 24)]
WINDOWS = {"sd": ((0, 0.1),), "ss1": ((0.2, 0.15),), "ss2": ((0, 0.1), (0.25, 0.2))}


def corrected(entry):
    return entry[1] if isinstance(entry, list) else entry


def jobs(paper, name):
    (table,) = (table for table in paper.tables(False) if table.name == name)
    return table.jobs


@pytest.mark.parametrize(("table", "method", "first_step", "iterations"), TWO_POINT_TABLES)
def test_barzilai_borwein_row_by_row(table, method, first_step, iterations):
    A, b = np.diag([20.0, 10, 2, 1]), np.ones(4)
    settings = {"method": method, "first_step": first_step, "rtol": 0}
    result = ss.solve(A, b, atol=1e-8, **settings)
    assert (result.success, result.nit) == (True, iterations)

    history = ss.solve(A, b, maxiter=iterations + 2, history=True, **settings).history
    rows = published(f"barzilai-borwein-{table}")
    assert rows[-1][0] - rows[0][0] == iterations
    for k, *entries in rows:
        taken = k - rows[0][0]
        norm, next_norm = history.grad_norm[taken : taken + 2]
        np.testing.assert_allclose(
            [norm, history.step[taken], (next_norm / norm) ** 2],
            list(map(corrected, entries)),
            rtol=1e-9 if norm > 1e-3 else 1e-5,
            err_msg=f"k = {k}",
        )


def plane_history(method, iterations):
    A, b, x0 = np.diag([0.2, 2]), np.zeros(2), np.full(2, 1000.0)
    return ss.solve(A, b, x0, method=method, atol=1e-30, maxiter=iterations, history=True).history


def test_dai_yuan_table_4_1():
    _, values, inverse_steps = zip(*published("dai-yuan-4.1"), strict=True)
    history = plane_history("am", 6)
    np.testing.assert_allclose(history.fun, values, rtol=1e-7)
    np.testing.assert_allclose(1 / history.step, [*map(corrected, inverse_steps[:6])], rtol=1e-7)


@pytest.mark.parametrize(("method", "iterations"), [("sd", 20), ("bb1", 8), ("as", 7)])
def test_dai_yuan_iterations_in_the_plane(method, iterations):
    before, after = plane_history(method, iterations).fun[-2:]
    assert before > 1e-16 >= after


def test_dai_yuan_table_4_2_for_am():
    row = jobs(dai_yuan, "dai-yuan-4.2")[-1]()
    assert (row.label, row.verdict) == ("AM", Verdict.AGREES)


def test_dai_yuan_table_4_3_at_condition_10():
    for job in jobs(dai_yuan, "dai-yuan-4.3")[:4]:
        assert job().verdict is Verdict.AGREES


def shortened_steps(name, n, method):
    search = Shortened(WINDOWS[method], first_trial=1.0)
    result = dai_yuan.descend(ss.problems.get(name, n), 1e-3, method=method, line_search=search)
    return result.nit if result.status is ss.Status.CALLBACK else math.inf


@pytest.mark.parametrize("n", [1000, 10000])
def test_strictly_convex_1_takes_the_printed_iterations(n):
    assert [shortened_steps("strictly_convex1", n, method) for method in WINDOWS] == [3, 5, 3]


@pytest.mark.parametrize(("method", "printed"), [("sd", 3), ("ss1", 5), ("ss2", 3)])
def test_strictly_convex_1_with_the_default_first_trial(method, printed):
    # Another first trial lands elsewhere in the window, so Table 5.1's general band applies.
    result = dai_yuan.descend(ss.problems.get("strictly_convex1", 1000), 1e-3, method=method)
    assert result.status is ss.Status.CALLBACK
    assert printed / 2 <= result.nit <= printed * 2


@pytest.mark.parametrize(("name", "n"), [("mgh22", 16), ("mgh21", 1000)])
def test_shortened_steps_beat_steepest_descent_in_valleys(name, n):
    sd, ss1, ss2 = (shortened_steps(name, n, method) for method in WINDOWS)
    assert 2 * max(ss1, ss2) < sd


def test_di_serafino_table_1_on_qp1():
    assert jobs(di_serafino, "di-serafino-1")[0]().verdict is Verdict.AGREES


@pytest.mark.parametrize("n", [100, 200])
@pytest.mark.parametrize(
    ("method", "fewest", "most"),
    [("BB1", 90, 400), ("ABBmin", 85, 150), ("LMSD(3)", 100, 300), ("LMSD(5)", 75, 200)],
)
def test_di_serafino_nqp3(n, method, fewest, most):
    # Noise in the last place moves every count, so equality would not be portable.
    result = di_serafino.run_general(ss.problems.get("nqp3", n), di_serafino.GENERAL_RULES[method])
    assert result.success
    assert fewest <= result.nit <= most
    assert np.linalg.norm(result.x - 1) < 1e-5


@pytest.mark.parametrize(
    ("method", "typical"), [("BB1", 593), ("ABBmin", 345), ("LMSD(3)", 475), ("LMSD(5)", 388)]
)
def test_di_serafino_nqp2_as_it_is_defined(method, typical):
    # The printed rows belong to another problem; these medians are a separate implementation's.
    problem = ss.problems.get("nqp2", 10_000)
    result = di_serafino.run_general(problem, di_serafino.GENERAL_RULES[method])
    assert result.success
    assert typical / 2 <= result.nit <= typical * 2


def test_di_serafino_nqp1_favours_abbmin():
    problems = [ss.problems.get("nqp1", 100, seed=seed) for seed in range(10)]
    abbmin, bb1 = (
        [di_serafino.run_general(p, di_serafino.GENERAL_RULES[method]) for p in problems]
        for method in ("ABBmin", "BB1")
    )
    assert sum(run.success for run in abbmin) >= 8
    assert median(run.nit for run in abbmin) < median(run.nit for run in bb1)


def test_printed_tmdgrad_is_not_monotone_on_a_convex_quadratic():
    problem = ss.problems.Quadratic(np.diag([5.0, 6.0]), np.zeros(2), np.ones(2))
    result = ss.minimize(
        problem.fun_and_jac, problem.x0, jac=True, method=TMDGrad("printed"), gtol=1e-4, norm=2,
        history=True,
    )  # fmt: skip
    in_60_digits = [5.5, 0.4848, 9.208, 1.078, 1009, 5.586e5]
    np.testing.assert_allclose(result.history.fun[:6], in_60_digits, rtol=5e-4)
    assert (result.success, result.nit) == (True, 20)


def test_printed_tmdgrad_solves_far_less_than_bb1():
    runs = farid.comparison(True, "printed").rows
    solved = Counter(run["method"] for run in runs if run["status"] == "converged")
    assert 0 < 2 * solved["TMDGrad"] < solved["BB1"]
