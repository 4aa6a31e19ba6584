import numpy as np
import pytest
from scipy import optimize

import stepsizes as ss
from stepsizes import Status
from tests.support import SECANT_METHODS, Counted, failing, rotated, tridiagonal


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


@pytest.mark.parametrize("method", ["auto", *SECANT_METHODS])
@pytest.mark.parametrize("start", [1e4, -1e9])
@pytest.mark.parametrize("atol", [0, 1e-12])
def test_a_far_start_does_not_loosen_the_default_test(method, start, atol):
    result = ss.root(lambda x: x**3 + x - 10, [start], method=method, atol=atol)
    assert result.success
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


def test_given_tolerances_test_the_norm_alone():
    for tolerance in ({"rtol": 1e-8}, {"atol": 1e4}):
        result = ss.root(lambda x: x**3 + x - 10, [1e4], history=True, **tolerance)
        assert result.success
        assert result.residual_norm <= 1e4 < result.history.grad_norm[:-1].min()


def test_a_far_start_is_no_root_where_there_is_none():
    assert "not shown to be solved" in failing(ss.root, lambda x: x * x + 1, [1e5]).message


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", *SECANT_METHODS])
@pytest.mark.parametrize("weights", [[1e10, 1], [1, 1e-10]])
def test_an_equation_in_small_units_is_not_overlooked(method, weights):
    def fun(x):
        return np.array([x[0] - 3, x[1] ** 3 + x[1] - 10]) * weights

    result = ss.root(fun, np.zeros(2), method=method, maxfev=1500)
    assert not result.success or np.allclose(result.x, [3, 2], rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_roots_with_entries_at_or_near_zero_are_still_found(dtype):
    A, pulse = tridiagonal(200, dtype=dtype), np.eye(200, dtype=dtype)[100]
    for fun in (lambda x: x + A @ x - pulse, lambda x: x**3, lambda x: np.exp(x) - 1):
        result = ss.root(fun, pulse / 2 + np.roll(pulse, 3) / 3)
        assert result.success
        assert result.residual_norm < np.finfo(dtype).eps ** 0.5


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize(
    ("rescaled", "least_solved"), [("equations", 8), ("variables", 8), ("both alike", 20)]
)
def test_any_units_give_the_same_root_or_a_failure(rescaled, least_solved):
    solved = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n = rng.integers(1, 5)
        A, root = rotated(rng.uniform(1, 4, n), seed)
        factors = 10 ** rng.uniform(-9, 9, n)
        units = 1 if rescaled == "equations" else factors
        weights = 1 if rescaled == "variables" else factors

        def fun(x, A=A, root=root, units=units, weights=weights):
            return weights * (A @ (x / units - root) + (x / units - root) ** 3)

        result = ss.root(fun, np.full(n, rng.choice([0.0, 1, 300])) * units, maxfev=600)
        assert not result.success or abs(result.x / units - root).max() < 1e-3, seed
        solved += result.success
    assert solved >= least_solved


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_success_is_near_a_root_however_singular_the_jacobian(seed):
    rng, has_root = np.random.default_rng(seed), seed % 2
    least = 10 ** rng.uniform(-8, -3) * has_root
    A, best = rotated([least, *rng.uniform(0.3, 3, rng.integers(1, 12))], seed)
    gap = 0 if has_root else np.linalg.eigh(A)[1][:, 0] * 10 ** rng.uniform(-3, 0)
    x0 = rng.choice([0, 1, 1e3, 1e9]) * rng.standard_normal(len(A))
    result = ss.root(lambda x: A @ (x - best) + gap, x0, maxfev=500)
    assert not result.success or (has_root and np.allclose(result.x, best, rtol=1e-4, atol=1e-6))
    assert result.success or not has_root or abs(x0).max() > 10


@pytest.mark.parametrize("fun", [lambda x: 1 / x, lambda x: np.exp(-x), lambda x: np.tanh(x) - 1])
def test_running_off_is_no_root(fun):
    failing(ss.root, fun, [1.0], method="anderson")


def test_a_rod_in_single_precision():
    A, b = tridiagonal(300, dtype=np.float32), np.eye(1, 300, dtype=np.float32)[0]
    result = ss.root(lambda u: A @ u - b, 0 * b)
    np.testing.assert_allclose(result.x, 1 - np.arange(1, 301) / 301, atol=2e-2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slow_contraction(sign):
    n = 300
    upkeep, older = np.arange(n) * 2 / n, np.minimum(np.arange(n)[:, None] + np.arange(3), n - 1)

    def bellman(value):
        later = 0.999 * value[older] @ [0.35, 0.6, 0.05]
        return np.logaddexp(later - upkeep, later[0] - 10)

    value = np.zeros(n)
    for _ in range(15_000):
        value = bellman(value)
    result = ss.root(lambda v: sign * (bellman(v) - v), np.zeros(n), maxfev=3000)
    np.testing.assert_allclose(result.x, value, rtol=1e-5)
