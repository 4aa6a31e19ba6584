import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import stepsizes as ss
from stepsizes import Status, line_searches
from tests.support import GRADIENT_ONLY, SECANT_METHODS, Counted, rotated

START = np.array([-1.2, 1.0])
A, b = rotated(np.geomspace(1, 50, 20))
SEARCHES = ["dai-fletcher", "gll", "zhang-hager", "armijo", "shortened", "wolfe"]


def convex(x):
    return x @ A @ x / 2 - b @ x + (x**4).sum() / 4, A @ x - b + x**3


def convex_hessian(x):
    return A + np.diag(3 * x * x)


def by_lbfgsb(fun, x0, **options):
    tight = {"ftol": 0, "gtol": 1e-10}
    return optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=tight, **options).x


@pytest.mark.parametrize("method", ss.methods("minimize"))
@pytest.mark.parametrize("bounds", [None, optimize.Bounds(-0.05, np.linspace(0, 1, 20))])
@pytest.mark.parametrize("M", [None, ss.operators.Diagonal(1 / A.diagonal())])
def test_every_method_agrees_with_lbfgsb(either_path, method, bounds, M):
    options = {"jac": True, "method": method, "bounds": bounds, "M": M, "gtol": 1e-7}
    options["hess"] = None if method in GRADIENT_ONLY else convex_hessian
    learns_scaling = method in ("tmdgrad", "mdgrad", "quasi-cauchy", "quotient", "diagonal-lbfgs")
    if learns_scaling and M:
        with pytest.raises(ValueError, match="does not take"):
            ss.minimize(convex, np.ones(20), **options)
    else:
        result = ss.minimize(convex, np.ones(20), **options)
        assert result.success
        np.testing.assert_allclose(
            result.x, by_lbfgsb(convex, np.ones(20), bounds=bounds), atol=1e-6
        )


@pytest.mark.parametrize("method", [m for m in ss.methods("minimize") if m in ss.methods("solve")])
def test_on_a_quadratic_a_rule_takes_the_steps_of_solve(method):
    problem, M = ss.problems.Quadratic(A, b), np.linalg.inv(A + 20 * np.eye(20))
    options = {"method": method, "M": M, "first_step": 0.7, "maxiter": 8, "history": True}
    result = ss.minimize(
        problem.fun,
        np.zeros(20),
        jac=problem.jac,
        hessp=lambda x, v: A @ v,
        line_search=None,
        **options,
    )
    np.testing.assert_allclose(
        result.history.step, ss.solve(A, b, **options).history.step, rtol=1e-6
    )


@pytest.mark.parametrize("method", sorted(set(ss.methods("minimize")) - {*GRADIENT_ONLY, "newton"}))
def test_rules_that_need_a_hessian_say_so(method):
    with pytest.raises(ValueError, match="pass hess or hessp"):
        ss.minimize(convex, np.ones(20), jac=True, method=method)


@pytest.mark.parametrize("method", [*SECANT_METHODS, "lbfgs", "diagonal-lbfgs", "tmdgrad"])
@pytest.mark.parametrize("line_search", SEARCHES)
def test_every_search_solves_rosenbrock(method, line_search):
    result = ss.minimize(rosen, START, jac=rosen_der, method=method, line_search=line_search)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def reference_values(search, f):
    if search == "armijo":
        return f
    if search == "gll":
        return [f[max(k - 9, 0) : k + 1].max() for k in range(f.size)]
    return [np.average(f[: k + 1], weights=0.85 ** np.arange(k, -1, -1)) for k in range(f.size)]


@pytest.mark.parametrize("search", ["armijo", "gll", "zhang-hager"])
def test_a_search_accepts_exactly_what_its_reference_value_allows(search):
    values, counts = [], [1]

    def fun(x):
        values.append(rosen(x))
        return values[-1]

    result = ss.minimize(
        fun, np.tile(START, 3), jac=rosen_der, method="bb1", line_search=search, norm=2,
        maxiter=150, history=True, callback=lambda _: counts.append(len(values)),
    )  # fmt: skip
    history = result.history
    references = np.array(reference_values(search, history.fun))[:-1]
    assert (history.fun[1:] <= references - 1e-4 * history.step * history.grad_norm[:-1] ** 2).all()
    np.testing.assert_array_equal(history.backtracked, np.diff(counts) > 1)
    first_trials = np.array(values)[counts[:-1]]
    assert (first_trials > 0.99 * references)[history.backtracked].all()
    assert history.backtracked.any()
    assert (np.diff(history.fun) > 0).any() == (search != "armijo")


@pytest.mark.parametrize(
    ("method", "windows"),
    [("sd", [(-0.1, 0.1)]), ("ss1", [(0.05, 0.35)]), ("ss2", [(-0.1, 0.1), (0.05, 0.45)])],
)
def test_the_shortened_search_meets_dai_and_yuans_conditions(method, windows):
    g = [rosen_der(START)]
    ss.minimize(
        rosen,
        START,
        jac=rosen_der,
        method=method,
        maxiter=40,
        callback=lambda s: g.append(rosen_der(s.x)),
    )
    for k in range(40):
        low, high = windows[k % len(windows)]
        assert low <= g[k + 1] @ g[k] / (g[k] @ g[k]) <= high


def test_lbfgs_matches_dense_bfgs():
    x = [np.ones(20)]
    search = line_searches.GLL(100)
    result = ss.minimize(
        convex,
        x[0],
        jac=True,
        method=ss.directions.LBFGS(3),
        line_search=search,
        maxiter=8,
        history=True,
        callback=lambda s: x.append(s.x),
    )
    s, y = np.diff(x, axis=0), np.diff([convex(point)[1] for point in x], axis=0)
    H = np.eye(20) * (s[6] @ y[6]) / (y[6] @ y[6])
    for k in (4, 5, 6):
        V = np.eye(20) - np.outer(y[k], s[k]) / (s[k] @ y[k])
        H = V.T @ H @ V + np.outer(s[k], s[k]) / (s[k] @ y[k])
    np.testing.assert_allclose(s[7], -result.history.step[7] * H @ convex(x[7])[1], rtol=1e-7)


def test_the_printed_tmdgrad_is_not_monotone():
    d = np.array([5.0, 6.0])
    method = ss.directions.TMDGrad("printed")
    result = ss.minimize(
        lambda x: (d @ x**2 / 2, d * x),
        [1, 1],
        jac=True,
        method=method,
        gtol=1e-4,
        norm=2,
        history=True,
    )
    np.testing.assert_allclose(
        result.history.fun[:6], [5.5, 0.4848, 9.208, 1.078, 1009, 5.586e5], rtol=1e-3
    )
    assert result.nit == 20


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (0, None)],
        ((-np.inf, 0.5), (0, 0.4)),
        np.array([[-np.inf, 0.5], [0, np.inf]]),
        optimize.Bounds([-np.inf, 0], [0.5, np.inf]),
        (np.array([0, -np.inf]), np.array([0.5, np.inf])),
        (None, 0.5),
        [(0, 0.5)],
    ],
)
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_bounds_in_every_form(bounds, jac):
    np.testing.assert_allclose(
        ss.minimize(rosen, START, jac=jac, bounds=bounds).x, [0.5, 0.25], atol=1e-6
    )


@pytest.mark.parametrize("method", [*SECANT_METHODS, "lmsd"])
def test_projection_on_a_ball(either_path, method):
    def project(x):
        x /= max(1, 10 * np.linalg.norm(x))
        return x

    result = ss.minimize(convex, np.ones(20), jac=True, project=project, method=method)
    ball = {"type": "ineq", "fun": lambda x: 0.01 - x @ x, "jac": lambda x: -2 * x}
    theirs = optimize.minimize(
        convex, np.zeros(20), jac=True, method="SLSQP", constraints=ball, tol=1e-14
    )
    assert result.success
    np.testing.assert_allclose(result.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "bbq"])
def test_counts_are_true_and_watching_changes_nothing(capsys, method):
    fun, jac, states = Counted(rosen), Counted(rosen_der), []
    result = ss.minimize(
        fun, START, jac=jac, method=method, callback=states.append, history=True, progress=True
    )
    assert (result.nfev, result.njev) == (fun.calls, jac.calls)
    assert result.nit + 1 <= result.njev < result.nfev
    given = ss.minimize(rosen, START, jac=rosen_der, method=method, gtol=1e-6)  # it needs no probe
    assert given.njev == given.nit + 1 or method == "auto"  # Wolfe's search also rejects slopes
    np.testing.assert_array_equal(
        result.x, ss.minimize(rosen, START, jac=rosen_der, method=method).x
    )
    np.testing.assert_array_equal(result.history.fun[1:], [rosen(state.x) for state in states])
    assert f"{result.nit} iterations" in capsys.readouterr().err
    stopped = ss.minimize(rosen, START, jac=rosen_der, callback=lambda state: state.nit == 4)
    assert (stopped.status, stopped.nit) == (Status.CALLBACK, 4)


@pytest.mark.parametrize("norm", [1, 2, 3.5, np.inf])
def test_tolerances_apply_to_the_chosen_norm(either_path, norm):
    start = np.linalg.norm(convex(np.ones(20))[1], norm)
    result = ss.minimize(
        convex, np.ones(20), jac=True, rtol=1e-3, gtol=1e-9, norm=norm, history=True
    )
    assert result.grad_norm == pytest.approx(np.linalg.norm(result.jac, norm))
    assert result.grad_norm <= 1e-3 * start < result.history.grad_norm[:-1].min()


def test_finite_differences_are_counted_and_limited_to_small_problems():
    fun = Counted(lambda x, shift: rosen(x - shift))
    result = ss.minimize(fun, START, 2.0)
    assert (result.success, result.nfev) == (True, fun.calls)
    np.testing.assert_allclose(result.x, 3, atol=1e-4)
    with pytest.raises(ValueError, match="jac is needed"):
        ss.minimize(rosen, np.zeros(10_000))


def test_the_gradient_checker():
    x = np.linspace(-1, 2, 30)
    assert ss.check_gradient(rosen, x, jac=rosen_der)
    assert ss.check_gradient(lambda x, a: a * x @ x, x, 2.0, jac=lambda x, a: 2 * a * x)
    assert ss.check_gradient(convex, np.zeros(20), jac=True).error < 1e-8
    assert not ss.check_gradient(rosen, x, jac=lambda x: 1.001 * rosen_der(x))
    assert not ss.check_gradient(rosen, x, jac=lambda x: np.append(rosen_der(x)[:-1], 0))


def test_as_a_method_of_scipys_minimize():
    def run(**options):
        return optimize.minimize(rosen, START, jac=rosen_der, method=ss.compat.minimizer, **options)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    seen = []
    result = run(tol=1e-9, callback=lambda x: seen.append(x) or True, options={"method": "abbmin"})
    assert (result.success, result.status, len(seen)) == (True, 0, result.nit)
    assert np.abs(result.jac).max() <= 1e-9
    assert (run(callback=stop).status, run(options={"maxiter": 2}).status) == (99, 1)
    np.testing.assert_allclose(run(bounds=((None, 0.5), (0, 1))).x, [0.5, 0.25], atol=1e-6)
    with pytest.raises(ValueError, match="constraints"):
        run(constraints={"type": "eq", "fun": np.sum})
    with pytest.warns(optimize.OptimizeWarning, match="xtol"):
        run(options={"xtol": 0})


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"tol": 1}, TypeError, "gtol"),
        ({"line_search": "armjo"}, ValueError, "Did you mean 'armijo'"),
        ({"method": "cg"}, ValueError, "is for solve"),
        ({"jac": True}, TypeError, "must return a pair"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, TypeError, "jac=True"),
        ({"fun": rosen_der}, ValueError, "one number"),
        ({"x0": [1, np.nan]}, ValueError, "x0 is not finite"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "each of the 2"),
        ({"bounds": (0, 1), "project": abs}, ValueError, "not both"),
        ({"bounds": (0, 1), "M": [[2, 1], [1, 2]]}, ValueError, "must be diagonal"),
        ({"hess": np.eye(3), "method": "sdc"}, ValueError, r"hess has shape \(3, 3\)"),
    ],
)
def test_errors_name_the_cause(options, error, text):
    with pytest.raises(error, match=text):
        ss.minimize(**{"fun": rosen, "x0": START, "jac": rosen_der, **options})


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize("name", ss.problems.names("objective"))
def test_no_healthy_run_of_the_collection_is_cut_off(name):
    problem = ss.problems.get(name)
    result = ss.minimize(
        problem.fun_and_jac, problem.x0, jac=True, bounds=problem.bounds, gtol=1e-6, maxfev=3000
    )
    assert result.status in (Status.CONVERGED, Status.MAX_EVALUATIONS), result.message
