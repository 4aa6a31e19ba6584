import csv
import json
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import io, optimize, sparse
from scipy.sparse import linalg

import stepsizes as ss
from stepsizes.cli import main

SCALES = np.geomspace(1, 50, 12)
A = np.diag(SCALES)
ROSENBROCK = SimpleNamespace(fun=optimize.rosen, jac=optimize.rosen_der, x0=np.array([-1.2, 1.0]))


class Broken(ss.rules.Rule):
    def steps(self, run):
        yield run.first_step
        raise KeyError("no idea")


def column(comparison, name):
    return [row[name] for row in comparison.rows]


def by_hand(costs):
    """A comparison from {problem: {method: work, or None for a failure}}."""
    template = ss.compare(A, "cg").rows[0]
    return ss.Comparison(
        [
            template
            | {"problem": problem, "method": method, "work": 1 if work is None else work}
            | {"status": "stalled" if work is None else "converged"}
            for problem, runs in costs.items()
            for method, work in runs.items()
        ]
    )


def test_rows_agree_with_direct_calls():
    equations = ss.problems.get("eq_trigexp")
    linear, function, system = ss.compare([A, ROSENBROCK, equations], "BB2", rtol=1e-7).rows
    direct = ss.solve(A, SCALES, method="bb2", rtol=1e-7)
    assert (linear["steps"], linear["work"]) == (direct.nit, direct.nmatvec)
    assert linear["tolerance"] == pytest.approx(1e-7 * np.linalg.norm(SCALES))
    direct = ss.minimize(
        optimize.rosen, ROSENBROCK.x0, jac=optimize.rosen_der, method="bb2", rtol=1e-7, norm=2
    )
    assert (function["steps"], function["work"]) == (direct.nit, direct.nfev)
    direct = ss.root(equations.residual, equations.x0, method="bb2", rtol=1e-7)
    assert (system["steps"], system["work"]) == (direct.nit, direct.nfev)


def test_scipy_cg_agrees_with_a_direct_call():
    problem, xs = ss.problems.get("laplace2d", 64), []
    matrix = problem.A @ np.eye(64)
    linalg.cg(matrix, problem.b, rtol=1e-6, callback=xs.append)
    (row,) = ss.compare(problem, "SciPy-CG").rows
    assert (row["status"], row["steps"], row["work"]) == ("converged", len(xs), len(xs))


def test_lbfgsb_stops_at_the_first_iterate_that_passes():
    norms = []
    direct = {"jac": optimize.rosen_der, "method": "L-BFGS-B"}
    optimize.minimize(
        optimize.rosen,
        ROSENBROCK.x0,
        callback=lambda x: norms.append(np.linalg.norm(optimize.rosen_der(x))),
        **direct,
    )
    iterations = 1 + int(np.argmax(np.array(norms) <= 0.05))
    cut = optimize.minimize(
        optimize.rosen, ROSENBROCK.x0, options={"maxiter": iterations}, **direct
    )
    (row,) = ss.compare(ROSENBROCK, "L-BFGS-B", rtol=0, atol=0.05).rows
    assert iterations < len(norms)
    assert (row["method"], row["steps"], row["work"]) == ("scipy-lbfgsb", iterations, cut.nfev)


def test_df_sane_agrees_with_a_direct_call():
    problem = ss.problems.get("eq_trigexp")
    direct = optimize.root(problem.residual, problem.x0, method="df-sane", options={"ftol": 1e-6})
    (row,) = ss.compare(problem, "df-sane").rows
    assert (row["status"], row["steps"], row["work"]) == ("converged", direct.nit, direct.nfev)


def test_a_false_success_of_scipy_is_a_failure():
    problem = ss.problems.get("laplace1d")
    b = np.random.default_rng(0).random(100)
    assert linalg.cg(problem.A, b, rtol=1e-17)[1] == 0
    (row,) = ss.compare(ss.problems.Quadratic(problem.A, b), "scipy-cg", rtol=1e-17).rows
    assert row["status"] == "false_success"
    assert row["norm"] > row["tolerance"]


def test_baselines_start_from_x0_even_when_b_is_zero():
    problem = ss.problems.Quadratic(np.diag([1.0, 2.0, 3.0]), np.zeros(3), np.ones(3))
    assert column(ss.compare(problem, ["cg", "scipy-cg", "minres"]), "steps") == [3, 3, 3]


@pytest.mark.parametrize("name", ["laplace1d", "mgh21", "obstacle", "eq_bratu"])
def test_all_runs_what_applies_and_keeps_the_limit(name):
    comparison = ss.compare(name, maxiter=2)
    assert set(column(comparison, "status")) == {"max_iterations"}
    assert set(column(comparison, "steps")) == {2}
    present, absent = {
        "laplace1d": ({*ss.methods("solve"), "scipy-cg", "scipy-minres"}, {"lbfgs"}),
        "mgh21": ({"lmsd", "lbfgs", "scipy-lbfgsb"}, {"sdc", "cg"}),
        "obstacle": ({"sdc", "lbfgs", "scipy-lbfgsb"}, {"cg"}),
        "eq_bratu": ({*ss.methods("root"), "scipy-df-sane"}, {"lmsd"}),
    }[name]
    assert set(column(comparison, "method")) & (present | absent) == present


def test_all_goes_beside_other_methods():
    methods = column(ss.compare("eq_trigexp", [Broken(), "bbq", "all"], maxiter=1), "method")
    assert methods[:3] == ["Broken", "bbq", "bb1"]
    assert len(methods) == len(ss.methods("root")) + 2


def test_bounds_hold_for_every_method():
    bowl = SimpleNamespace(
        fun=lambda x: np.sum(x * x), jac=lambda x: 2 * x, x0=np.full((2, 3), 5.0), bounds=(1, 4)
    )
    comparison = ss.compare(bowl, ["bbq", "scipy-lbfgsb"])
    assert column(comparison, "norm") == [0, 0]
    assert column(comparison, "tolerance") == pytest.approx([1e-6 * 3 * 6**0.5] * 2)


def test_hessian_products_are_work():
    (row,) = ss.compare(A, "sd", solver="minimize", maxiter=7).rows
    assert row["work"] == 8 + 7


def test_a_system_goes_to_minimize_for_a_method_that_solve_lacks():
    assert column(ss.compare(A, ["cg", "lbfgs"]), "status") == ["converged"] * 2
    assert column(ss.compare(A, "cg", solver="minimize"), "status") == ["not_applicable"]


def test_the_data_of_an_objective_are_not_taken_for_a_system():
    problem = SimpleNamespace(**vars(ROSENBROCK), A=np.eye(2), b=np.ones(2))
    assert column(ss.compare(problem, "bb1"), "kind") == ["objective"]
    assert column(ss.compare(problem, "bb1", solver="solve"), "kind") == ["linear"]


def test_every_form_of_a_matrix_gives_the_same_run(tmp_path):
    io.mmwrite(tmp_path / "a.mtx", sparse.coo_array(A))
    grid = SCALES.reshape(3, 4)
    forms = [
        A,
        sparse.dok_array(A),
        linalg.aslinearoperator(A),
        ss.operators.Diagonal(SCALES),
        tmp_path / "a.mtx",
        SimpleNamespace(A=lambda x: grid * x, b=grid, x0=None),
        SimpleNamespace(A=A.tolist(), b=SCALES[:, None].tolist(), x0=[0] * 12),
    ]
    iterations = ss.solve(A, SCALES, method="cg", rtol=1e-3).nit
    for form in forms:
        assert column(ss.compare(form, ["cg", "scipy-cg"], rtol=1e-3), "steps") == [iterations] * 2


def test_another_backend():
    xp = pytest.importorskip("array_api_strict")
    methods = ["bb1", "scipy-cg", "scipy-lbfgsb"]
    own, usual = (ss.problems.get("barzilai_borwein", xp=module) for module in (xp, np))
    assert column(ss.compare(own, methods), "work") == column(ss.compare(usual, methods), "work")


def test_an_exception_is_a_row():
    comparison = ss.compare(A, [Broken(), "cg"])
    assert column(comparison, "status") == ["error", "converged"]
    assert "error (KeyError: 'no idea')" in str(comparison)


def test_a_slow_first_call_is_not_timed():
    delays = [0.3]

    class Compiling(ss.rules.BB1):
        def steps(self, run):
            time.sleep(delays.pop() if delays else 0)
            return super().steps(run)

    assert ss.compare(A, Compiling()).rows[0]["seconds"] < 0.3
    assert not delays


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"problems": []}, ValueError, "empty"),
        ({"problems": "laplace2"}, FileNotFoundError, "Did you mean 'laplace2d'"),
        ({"problems": 3}, TypeError, "A problem must be"),
        ({"problems": {"upper": np.triu(np.ones((3, 3)))}}, ValueError, "'upper'.*not symmetric"),
        ({"problems": ss.problems.Quadratic(A, A)}, ValueError, "many right-hand sides"),
        ({"problems": np.diag([1, np.nan])}, ValueError, "not finite"),
        ({"methods": "abbmn"}, ValueError, "Did you mean 'abbmin'"),
        ({"methods": Broken}, TypeError, r"Broken\(\)"),
        ({"solver": "root"}, ValueError, "solver"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"n": 5}, ValueError, "built-in"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        ss.compare(**{"problems": A} | arguments)


def test_repeated_labels_are_told_apart():
    comparison = ss.compare([A, A], ["bb1", ss.rules.BB1()])
    assert column(comparison, "problem") == ["matrix", "matrix", "matrix (2)", "matrix (2)"]
    assert column(comparison, "method") == ["bb1", "bb1 (2)"] * 2


def test_profile_and_ranking_by_hand():
    comparison = by_hand(
        {
            "p": {"c": None, "b": 20, "a": 10},
            "q": {"c": 5, "b": 10, "a": 40},
            "r": {"c": None, "b": None, "a": None},
            "s": {"c": None, "b": 0, "a": 0},
        }
    )
    factors, fractions = comparison.profile()
    assert factors.tolist() == [1, 2, 8]
    assert {name: (4 * solved).tolist() for name, solved in fractions.items()} == {
        "a": [2, 2, 3],
        "b": [1, 3, 3],
        "c": [1, 1, 1],
    }
    assert [line.split()[:4] for line in str(comparison).splitlines()[-4:-1]] == [
        ["1", "b", "3/4", "1.59x"],
        ["2", "a", "3/4", "2.00x"],
        ["3", "c", "1/4", "1.00x"],
    ]
    with pytest.raises(ValueError, match="measure"):
        comparison.profile("time")


def test_exports_keep_names_as_text(tmp_path):
    plain, risky = ["1e5", "007", 'a,"b"\nc', "é"], ["=1+1", "@A1", "-2", "\t+3", "'x"]
    comparison = ss.compare(dict.fromkeys(plain + risky, A), {"0": Broken(), "1": "cg"})
    comparison.to_csv(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["problem"] for row in rows[::2]] == plain + [f"'{name}" for name in risky]
    assert rows[1] == comparison.rows[1]
    comparison.to_json(tmp_path / "out.json")
    saved = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert saved == {"version": 1, "rows": comparison.rows}


def test_progress_is_shown_only_on_request_off_a_terminal(capsys):
    ss.compare(A, "cg")
    assert capsys.readouterr() == ("", "")
    ss.compare(A, "cg", progress=True)
    assert "cg on matrix" in capsys.readouterr().err


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, stepsizes; print({'matplotlib', 'numba', 'scipy.optimize'} & {*sys.modules})"
    )
    root = Path(ss.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"set()"


def test_the_command_needs_no_problem_and_succeeds_if_runs_fail(capsys):
    assert main(["compare", "--maxiter", "1", "-n", "10"]) == 0
    assert "Ranking on 4 linear systems" in capsys.readouterr().out


@pytest.mark.parametrize("source", ["my_study.py", "my_study"])
def test_the_command_takes_the_users_own(source, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("my_study.py").write_text(
        "import numpy as np, stepsizes as ss\n"
        "print('loading')\n"
        "class Mine(ss.rules.BB2): pass\n"
        "bowl = ss.problems.Quadratic(np.diag([1.0, 3.0, 9.0]), np.ones(3), name='bowl')\n"
    )
    methods = ["--methods", f"{source}:Mine", "bb2"]
    assert main(["compare", f"{source}:bowl", *methods, "--json", "-o", "out.CSV"]) == 0
    mine, built_in = json.loads(capsys.readouterr().out)["rows"]
    assert (mine["problem"], mine["method"], mine["steps"]) == ("bowl", "Mine", built_in["steps"])
    assert Path("out.CSV").read_text().startswith('"problem","kind"')


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nothing.mtx"], "neither a file"),
        (["--methods", "absent.py:Rule"], "cannot load absent.py:Rule"),
        (["--methods", "math:Rule"], "no attribute"),
        # The problem is wrong too, but outputs are checked first.
        (["nothing.mtx", "-o", "out.xls"], "unknown output format"),
        (["nothing.mtx", "--plot", "absent/out.png"], "folder does not exist"),
    ],
)
def test_the_command_refuses_bad_input(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert main(["compare", *arguments]) == 2
    assert words in capsys.readouterr().err
