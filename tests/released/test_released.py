"""What each release offered still stands, and what it stored still opens.

Each folder here was written by the commit that it is named for. Never regenerate one.
`surface.json` lists only the names that its user docs showed, as `surface.documented` finds them.
"""

import copyreg
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import stepsizes as ss
from stepsizes.cli import main
from tests.released import surface
from tests.support import relative_residual, run_python

RELEASES = [Path(__file__).with_name(commit) for commit in ("5dc041f", "7847dca", "30bdfbb")]
D, X = np.diag([1.0, 2, 4]), [1, 0.5, 0.25]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def since(commit):
    later = RELEASES[[folder.name for folder in RELEASES].index(commit) :]
    return pytest.mark.parametrize("release", later, ids=lambda folder: folder.name)


@pytest.fixture
def offered(release):
    return json.loads((release / "surface.json").read_text())


@pytest.fixture(autouse=True)
def scipy_opens_its_own_operators(monkeypatch):
    """A stored solver holds a LinearOperator, which SciPy 1.18 expects to name its library."""
    if restore := getattr(LinearOperator, "__setstate__", None):
        monkeypatch.setattr(
            LinearOperator, "__setstate__", lambda A, state: restore(A, {"_xp": D} | state)
        )


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def positional(parameters):
    return [p for p in parameters if p.split()[1].startswith("POSITIONAL")]


def test_every_name_keeps_its_arguments_their_order_and_their_defaults(offered):
    now = surface.names()
    assert not set(offered["names"]) - set(now)
    for name, released in offered["names"].items():
        assert set(released) <= set(now[name]), name
        assert positional(now[name])[: len(positional(released))] == positional(released), name
        assert not [p for p in set(now[name]) - set(released) if p.endswith("required")], name


def test_every_flag_keeps_its_choices(offered):
    now = surface.flags()
    for flag, choices in offered["flags"].items():
        assert set(choices) <= set(now[flag]), flag


def test_methods_problems_and_statuses_keep_their_names(offered):
    for solver, names in offered["methods"].items():
        assert set(names) <= set(ss.methods(solver))
    assert set(offered["problems"]) <= set(ss.problems.names())
    assert offered["statuses"].items() <= {s.name: s.value for s in ss.Status}.items()


@pytest.mark.parametrize(
    ("command", "problem"), [("solve", "dai_yuan_2d"), ("minimize", "obstacle")]
)
def test_summaries_keep_their_fields(command, problem, capsys, release):
    released = json.loads((release / f"{command}.json").read_text())
    assert main([command, problem, "--json"]) == 0
    now = json.loads(capsys.readouterr().out)
    assert {key: type(now[key]) for key in released} == {k: type(v) for k, v in released.items()}
    assert now["version"] == 1


def test_results_open_whole(release):
    stored = unpickled(release, "results")
    solved = stored["solve"]
    assert (solved.status, solved.nit, solved.history.step.size) == (ss.Status.CONVERGED, 3, 3)
    np.testing.assert_allclose([solved.x, stored["root"].x], [X, X], rtol=1e-7)
    np.testing.assert_allclose(solved.extreme_eigenvalues, (1, 4))
    np.testing.assert_allclose(stored["columns"].columns[1].x, [0, 0.5, 0])
    assert stored["minimize"].history.fun[0] == 7
    assert (stored["state"].nit, stored["gradient"].matches) == (3, True)
    assert stored["operator"].symmetric
    assert all(map(repr, stored.values()))


def test_rules_open_and_run(release):
    stored = unpickled(release, "rules")
    assert stored["tuned"] == ss.rules.ABBmin(0.5, 3)
    assert stored["searches"][0] == ss.line_searches.GLL()
    for name, method in stored["methods"].items():
        if name in ss.methods("solve"):
            result = ss.solve(D, np.ones(3), method=method)
        else:
            result = ss.minimize(lambda x: (x @ D @ x, 2 * D @ x), X, jac=True, method=method)
        assert (result.success, result.method) == (True, name)


def test_operators_open_with_the_layouts_that_they_held(either_path, release):
    for operator, product in unpickled(release, "operators").values():
        x = np.arange(1.0, product.size + 1)
        np.testing.assert_allclose(operator @ x, product, atol=1e-12)
        np.testing.assert_allclose(ss.solve(operator, product, rtol=1e-13).x, x, rtol=1e-7)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(operator)) @ x, operator @ x)


def test_functions_open_before_the_package_is_imported(release):
    printed = run_python(f"""
        import pickle
        with open({str(release / "functions.pickle")!r}, "rb") as file:
            print(pickle.load(file)[0]([[2.0]], [1.0]).x)
    """)
    assert printed.strip() == "[0.5]"


def test_a_comparison_opens_and_writes_the_same_files(tmp_path, release):
    comparison = unpickled(release, "comparison")
    assert "Ranking on 1 linear system" in repr(comparison)
    comparison.to_json(tmp_path / "comparison.json")
    comparison.to_csv(tmp_path / "comparison.csv")
    for path in tmp_path.iterdir():
        assert path.read_text() == (release / path.name).read_text()


@pytest.mark.parametrize("suffix", ["npy", "mtx", "txt", "csv"])
def test_vector_files_open(suffix):
    assert ss.problems.read_vector(RELEASES[0] / f"vector.{suffix}").tolist() == [1, -0.1, 1e-300]


@since("7847dca")
def test_preconditioners_open_and_do_what_they_did(release):
    for name, (A, M, image, nit) in unpickled(release, "preconditioners").items():
        b = np.arange(1.0, image.size + 1)
        if name == "near null":  # a pickle holds A and these vectors; their cycle is now stronger
            assert M._near_null.shape == (100, 2)
            assert ss.solve(A, b, M=M, rtol=2**-26).nit < nit
            image = ss.operators.Multigrid(A, M._near_null) @ b
        np.testing.assert_allclose(M @ b, image, rtol=1e-4)
        assert ss.solve(A, b, M=M, rtol=2**-26).nit <= nit + 1
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(M)) @ b, M @ b)


@since("30bdfbb")
def test_solvers_open_with_their_matrix_their_settings_and_their_choice(release):
    for A, solver, method, preconditioner in unpickled(release, "solvers").values():
        b = np.cos(np.arange(A.shape[0]))
        for own in (pickle.loads(pickle.dumps(solver)), solver):
            result = own.solve(b, rtol=1e-9)
            assert relative_residual(A, result.x, b) <= 1e-9
            if method:
                assert (result.method, result.preconditioner) == (method, preconditioner)
            if preconditioner:
                assert result.nit < 20


@since("30bdfbb")
def test_factors_keep_their_determinant(release):
    for name, (A, M, *_) in unpickled(release, "preconditioners").items():
        if "cholesky" in name:
            assert M.logdet == pytest.approx(np.linalg.slogdet(A @ np.eye(A.shape[0]))[1])


@since("7847dca")
def test_results_of_jitted_solves_keep_their_status(release):
    pytest.importorskip("jax")
    stored = unpickled(release, "traced")
    assert [result.status.name for result in stored.values()] == list(stored)
    np.testing.assert_allclose(stored["CONVERGED"].x, X)


@pytest.mark.parametrize(
    "name",
    ["results", "rules", "operators", "preconditioners", "solvers", "comparison", "functions"],
)
def test_new_pickles_name_no_private_module_but_their_loader(name):
    stored = pickle.dumps(unpickled(RELEASES[-1], name))
    assert set(re.findall(rb"stepsizes[\w.]*\._\w+", stored)) <= {b"stepsizes._pickles"}
    assert type(pickle.loads(stored)) is type(unpickled(RELEASES[-1], name))


def test_a_pickle_of_a_later_format_says_so():
    load, (name, version, arguments), _ = copyreg.dispatch_table[ss.rules.BB1](ss.rules.BB1())
    with pytest.raises(ValueError, match="needs a newer stepsizes"):
        load(name, version + 1, arguments)
