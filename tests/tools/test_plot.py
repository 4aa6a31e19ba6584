import io
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import stepsizes as ss
from stepsizes.cli import main
from stepsizes.cli._pictures import new_figure, save_figure, save_history

matplotlib = pytest.importorskip("matplotlib")

SCALES = np.array([1.0, 2.0, 10.0, 20.0])
A, b = np.diag(SCALES), np.ones(4)


@pytest.fixture
def ax():
    return new_figure(8, 5).add_subplot()


@pytest.fixture(scope="module")
def valley():
    xs = [np.array([-1.2, 1.0])]
    watch = {"history": True, "callback": lambda state: xs.append(state.x)}
    return ss.minimize(optimize.rosen, xs[0], jac=optimize.rosen_der, method="bb1", **watch), xs


def drawn(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_convergence_draws_norms_or_errors(ax):
    xs = [np.zeros(4)]
    run = ss.solve(A, b, method="sd", maxiter=9, history=True, callback=lambda s: xs.append(s.x))
    assert ss.plot.convergence({"norm": run}, ax=ax) is ax
    ss.plot.convergence({"error": run}, f_min=-np.sum(1 / SCALES) / 2, ax=ax)
    gradients = np.array(xs) * SCALES - b
    assert_allclose(drawn(ax)["norm"], [range(10), np.linalg.norm(gradients, axis=1)])
    assert_allclose(drawn(ax)["error"][1], np.sum(gradients**2 / SCALES, axis=1) / 2)
    assert ax.get_yscale() == "log"


def test_many_right_hand_sides_share_a_label(ax):
    ss.plot.convergence(ss.solve(A, np.c_[b, 3 * b], history=True), ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines] == [2, 6]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["cg"]


def test_thirty_methods_look_different(ax):
    run = ss.solve(A, b, history=True)
    ss.plot.convergence({f"_{k}": run for k in range(30)}, ax=ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 30
    assert len(ax.get_legend().get_texts()) == 30


def test_steps_on_a_quadratic_show_twenty_eigenvalues(ax):
    scales = np.arange(39.0, 0, -1)
    run = ss.solve(np.diag(scales), np.ones(39), method="sd", maxiter=1, history=True)
    ss.plot.steps(run, scales, ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines[:-1]] == list(range(1, 40, 2))
    assert_allclose(drawn(ax)["step"], [[0], [scales.mean()]])


def test_steps_fall_back_on_the_estimates(ax):
    ss.plot.steps(ss.solve(A, b, method="cg", history=True), ax=ax)
    assert_allclose([line.get_ydata()[0] for line in ax.lines[:-1]], [1, 20])


def test_backtracked_steps_are_marked(ax, valley):
    history = valley[0].history
    ss.plot.steps(valley[0], ax=ax)
    assert [line.get_marker() for line in ax.lines] == ["x", "o"]
    for label, chosen in ("step", ~history.backtracked), ("backtracked step", history.backtracked):
        assert_array_equal(drawn(ax)[label], [np.flatnonzero(chosen), 1 / history.step[chosen]])


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("source", ["table", "function", "hess", "hessp"])
def test_the_spectrum_along_a_run(ax, valley, source, first):
    run, xs = valley[0], valley[1][first:]
    table = np.linalg.eigvalsh([optimize.rosen_hess(x) for x in xs])
    hess = {
        "function": optimize.rosen_hess,
        "hess": SimpleNamespace(x0=xs[0], hess=optimize.rosen_hess),
        "hessp": SimpleNamespace(x0=xs[0], hessp=optimize.rosen_hess_prod),
    }.get(source)
    given = {"hess": hess, "iterates": xs} if hess else {"eigenvalues": table}
    at, values = drawn(ss.plot.steps(run, ax=ax, **given))["eigenvalues"]
    assert_array_equal(at, np.arange(first, run.nit + 1).repeat(2))
    assert_allclose(values, np.where(table > 0, table, np.nan).ravel())


@pytest.mark.parametrize(
    "options", [{"method": "cg"}, {"method": "bb1", "M": np.diag(b / 2 + [1, 0, 0, 0])}]
)
def test_eigencomponents_are_those_of_the_true_gradients(ax, options):
    Q = np.linalg.qr(np.random.default_rng(0).random((4, 4)))[0]
    problem, xs = ss.problems.Quadratic(Q @ A @ Q.T, b), []
    run = ss.solve(problem.A, b, maxiter=3, callback=lambda s: xs.append(s.x), **options)
    lines = drawn(ss.plot.eigencomponents(run, problem, xs, ax=ax))
    for label, vector in zip(["1", "2", "10", "20"], Q.T, strict=True):
        assert_allclose(lines[label], [[1, 2, 3], [abs(vector @ problem.jac(x)) for x in xs]])


def test_bands_of_eigencomponents_add_up_to_the_gradient(ax):
    problem = ss.problems.get("laplace2d", 36)
    xs = [problem.x0]
    run = ss.solve(problem.A, problem.b, maxiter=5, history=True, callback=lambda s: xs.append(s.x))
    ss.plot.eigencomponents(run, problem, xs, ax=ax)
    assert len(ax.lines) == 8
    total = np.nansum([line.get_ydata() ** 2 for line in ax.lines], axis=0)
    assert_allclose(np.sqrt(total), run.history.grad_norm)


def test_profile_by_hand(ax):
    costs = [("p", "slow", 30), ("p", "fast", 10), ("q", "slow", 7), ("q", "fast", 7)]
    rows = [{"problem": p, "method": m, "steps": k, "status": "converged"} for p, m, k in costs]
    lines = drawn(ss.plot.profile(ss.Comparison(rows), "steps", ax=ax))
    assert list(lines) == ["fast", "slow"]
    assert_array_equal(lines["slow"][:, :2], [[1, 3], [0.5, 1]])
    assert_array_equal(lines["fast"][1], 1)


def test_bad_input(valley):
    run, xs = valley
    for draw in (ss.plot.convergence, ss.plot.steps):
        with pytest.raises(ValueError, match="history=True"):
            draw(ss.solve(A, b))
    with pytest.raises(ValueError, match="together with iterates"):
        ss.plot.steps(run, hess=optimize.rosen_hess)
    with pytest.raises(ValueError, match="its length is 2"):
        ss.plot.steps(run, np.ones((2, 2)))
    with pytest.raises(ValueError, match="neither hess nor hessp"):
        ss.plot.steps(run, hess=ss.problems.get("mgh21", 2), iterates=xs)
    with pytest.raises(TypeError, match="Quadratic"):
        ss.plot.eigencomponents(run, A, xs)


def test_without_axes_each_call_makes_a_figure(valley):
    from matplotlib import pyplot

    first, second = (ss.plot.convergence(valley[0]).figure for _ in range(2))
    pyplot.close(first)
    pyplot.close(second)
    assert first is not second


def test_a_missing_matplotlib_names_the_extra(valley, monkeypatch, tmp_path, capsys):
    for name in ("matplotlib.pyplot", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"stepsizes\[plot\]"):
        ss.plot.convergence(valley[0])
    assert main(["solve", "nothing.mtx", "--plot", str(tmp_path / "out.png")]) == 2
    assert "stepsizes[plot]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "name", "mark"),
    [
        ("solve laplace2d", "out.PNG", b"\x89PNG"),
        ("minimize mgh21", "out.pdf", b"%PDF"),
        ("compare laplace2d --methods cg bbq", "out.svg", b"fraction of the problems solved"),
    ],
)
def test_commands_draw_without_pyplot(command, name, mark, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert main([*command.split(), "--plot", str(tmp_path / name)]) == 0
    assert mark in (tmp_path / name).read_bytes()


def test_a_run_of_no_iterations_can_be_drawn(tmp_path):
    save_history(ss.solve(A, 0 * b, history=True), tmp_path / "out.svg")
    assert "residual norm" in (tmp_path / "out.svg").read_text(encoding="utf-8")


def test_a_failed_save_keeps_the_old_file(ax, tmp_path):
    (path := tmp_path / "out.svg").write_text("old")
    ax.set_title(r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        save_figure(ax.figure, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("label", "is_math"), [("$a^$", False), (r"$\nonsense$", False), (r"$\alpha_k$", True)]
)
def test_a_label_that_is_no_formula_stays_text(ax, tmp_path, label, is_math):
    ss.plot.convergence({label: ss.solve(np.eye(2), np.ones(2), history=True)}, ax=ax)
    save_figure(ax.figure, tmp_path / "out.png")
    (text,) = ax.get_legend().get_texts()
    assert (text.get_text(), text.get_parse_math()) == (label, is_math)


def test_a_control_character_in_a_label_leaves_valid_svg():
    run = ss.solve(np.diag([1.0, 2.0]), np.ones(2), history=True)
    ss.plot.convergence({"\x1b[1mbold": run}).figure.savefig(svg := io.BytesIO(), format="svg")
    assert ElementTree.fromstring(svg.getvalue()).tag.endswith("svg")
    assert b"x1b[1mbold" in svg.getvalue()
