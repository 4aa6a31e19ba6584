import numpy as np
import pytest
from scipy import optimize

import stepsizes as ss
from stepsizes import Status
from tests.support import SECANT_METHODS, Counted, failing, tridiagonal


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ss.problems.names("equations"))
@pytest.mark.parametrize("n", [None, 400])
def test_solves_all_that_df_sane_solves(name, n):
    problem = ss.problems.get(name, n)
    target = 1e-8 * np.linalg.norm(problem.residual(problem.x0))
    theirs = optimize.root(
        problem.residual, problem.x0, method="df-sane", options={"ftol": 1e-8, "maxfev": 5000}
    )
    ours = ss.root(problem.residual, problem.x0, rtol=1e-8, maxfev=10_000)
    assert ours.success == (np.linalg.norm(problem.residual(ours.x)) <= target)
    assert ours.success or not np.linalg.norm(theirs.fun) <= target


@pytest.mark.parametrize("method", SECANT_METHODS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_nonsymmetric_system_of_either_sign(either_path, method, sign):
    A = tridiagonal(30).toarray() + 0.2 * (np.eye(30, k=1) - np.eye(30, k=-1)) + np.eye(30)
    fun = Counted(lambda x, b: sign * (A @ x - b))
    result = ss.root(fun, np.zeros(30), np.ones(30), method=method, history=True)
    np.testing.assert_allclose(result.x, np.linalg.solve(A, np.ones(30)), atol=1e-6)
    assert result.nfev == fun.calls
    np.testing.assert_array_equal(result.fun, fun(result.x, np.ones(30)))
    assert result.history.grad_norm.shape == (result.nit + 1,)


def test_shapes_types_and_complex_roots():
    result = ss.root(lambda x: x**3 - 8, np.ones((2, 2), np.float32))
    assert (result.x.shape, result.x.dtype, result.fun.shape) == ((2, 2), np.float32, (2, 2))
    assert ss.root(lambda z: z * z - 2j, [1 + 0.8j]).x == pytest.approx(1 + 1j)


def test_failures_are_prompt_and_return_the_best_point():
    result = failing(ss.root, lambda x: x * x + 1, [1.0], history=True)
    assert result.status is Status.STALLED
    assert result.residual_norm == result.history.grad_norm.min()
    assert result.nit < 5000
    assert "not finite at x0" in failing(ss.root, np.log, [-1.0]).message
    assert ss.root(np.log, [30.0]).x == pytest.approx(1)


def test_limits_and_callbacks():
    fun = Counted(lambda x: x**3 - 8)
    assert (ss.root(fun, [9.0], maxfev=3).status, fun.calls) == (Status.MAX_EVALUATIONS, 3)
    assert ss.root(fun, [9.0], maxiter=0).status is Status.MAX_ITERATIONS
    assert ss.root(fun, [9.0], callback=lambda state: state.nit == 2).nit == 2
    assert ss.root(fun, [2.0]).nit == 0


@pytest.mark.parametrize("method", ["auto", "bb1", "bbq"])
@pytest.mark.parametrize(("dtype", "n"), [(np.float64, 1), (np.float64, 50), (np.float32, 50)])
def test_a_time_loop_may_settle(method, dtype, n):
    u, c = np.zeros(n, dtype), np.linspace(0.7, 3, n, dtype=dtype)
    for _ in range(60):
        result = ss.root(lambda x, u: x - u + (x**3 + x - c) / 2, u, (u,), method=method)
        assert result.success
        assert result.nfev < 200
        u = result.x
    np.testing.assert_allclose(u**3 + u, c, rtol=100 * np.finfo(dtype).eps)


def test_rounding_excuses_neither_a_jump_nor_a_given_tolerance():
    failing(ss.root, lambda x: np.where(x > 1, 1.0, -1.0) + (x - 1), [3.0])
    failing(ss.root, lambda x: x * x - 2, [np.sqrt(2)], rtol=1e-8)
    assert "as small as rounding" in ss.root(lambda x: x * x - 2, [np.sqrt(2)]).message
