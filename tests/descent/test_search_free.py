"""Each rule without a line search keeps a guarantee of its paper."""

import numpy as np
import pyproximal
import pytest
from scipy import optimize, special
from sklearn.linear_model import Lasso

import stepsizes as ss
from stepsizes import rules
from tests.support import noise, rotated

ADAPTIVE = "adgd", "adapg", "adabb"
X, LABELS = noise(200, 20) * np.geomspace(1, 10, 20), np.sign(noise(200, seed=1))
L = np.linalg.norm(X, 2) ** 2 / 4
START = np.full(20, 0.3)


def logistic(w):
    margins = LABELS * (X @ w)
    return np.logaddexp(0, -margins).sum(), -X.T @ (LABELS * special.expit(-margins))


BEST = optimize.minimize(logistic, START, jac=True, method="BFGS", options={"gtol": 1e-8})


def run(method, fun=logistic, x0=START, **options):
    return ss.minimize(fun, x0, jac=True, method=method, history=True, **{"gtol": 1e-6} | options)


@pytest.mark.parametrize(("method", "least"), [("adgd", 0.5), ("adapg", 0.5), ("adabb", 0.5**0.5)])
def test_no_step_is_shorter_than_the_papers_bound(method, least):
    result = run(method, first_step=1 / L)
    np.testing.assert_allclose(result.x, BEST.x, atol=1e-6)
    assert result.history.step.min() >= least / L
    assert result.nfev == result.nit + 1


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_gradient_that_is_only_locally_lipschitz(method):
    result = run(method, lambda x: (np.sum(x**4), 4 * x**3), np.linspace(1, 1e3, 5))
    assert abs(result.x).max() < 0.01


@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_proximal_forms_agree_with_scikit_learn(method):
    def misfit(w):
        return np.sum((X @ w - LABELS) ** 2) / 400, X.T @ (X @ w - LABELS) / 200

    expected = Lasso(0.2, fit_intercept=False, tol=1e-12).fit(X, LABELS).coef_
    result = run(method, misfit, regularizer=pyproximal.L1(0.2), gtol=1e-9)
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    assert 0 < np.count_nonzero(result.x) == np.count_nonzero(expected) < 20


def test_adabb_takes_steps_of_at_least_the_inverse_lipschitz_constant_on_average():
    steps = run("adabb", first_step=1e-10).history.step[1:]
    assert (np.cumsum(steps) >= (np.arange(1, steps.size + 1) - 2 + 2**0.5) / L).all()


@pytest.mark.parametrize("rule", [rules.BBstab(radius=2), rules.BBstab(radius=2, short=True)])
def test_bbstab_solves_the_function_of_raydan_on_which_bb_overflows(rule):
    weights, x0 = np.arange(1, 1001) / 10, np.full(1000, -10.0)

    def raydan(x):
        with np.errstate(over="ignore"):
            return weights @ (np.exp(x) - x), weights * np.expm1(x)

    result = run(rule, raydan, x0, rtol=1e-6, first_step=1 / 100)
    assert result.success
    assert abs(result.x).max() < 0.01
    with pytest.warns(ss.ConvergenceWarning):
        run("bb1", raydan, x0, line_search=None, first_step=1 / 100)


def test_bbstab_limits_its_moves_by_the_first_three():
    seen = []
    result = run("bbstab", callback=lambda at: seen.append(at.x))
    moves = np.linalg.norm(np.diff(seen, axis=0), axis=1)
    assert moves[3:].max() == pytest.approx(0.2 * moves[:3].min())
    np.testing.assert_allclose(result.x, BEST.x, atol=1e-6)


def test_bbstab_limits_its_moves_in_solve_too():
    (A, b), seen = rotated(np.geomspace(1, 100, 9)), []
    rule, M = rules.BBstab(radius=1e49), 1e-60 * np.eye(9)
    assert ss.solve(A, 1e20 * b, method=rule, M=M, callback=lambda at: seen.append(at.x)).success
    assert np.linalg.norm(np.diff(seen, axis=0), axis=1).max() == pytest.approx(1e19)


@pytest.mark.parametrize("k", range(1, 8))
def test_silver_attains_its_rate_on_the_worst_huber_function(k):
    """The bound is r L |x0 - x*|^2. That function comes within a factor of 2 of it."""
    rho = 1 + 2**0.5
    rate, knee = 1 / (1 + (4 * rho ** (2 * k) - 3) ** 0.5), 1 / (2 * rho**k - 1)

    def huber(x):
        return special.huber(knee, x).sum(), np.clip(x, -knee, knee)

    result = run(rules.Silver(1), huber, [1.0], maxiter=2**k - 1, gtol=0)
    assert result.fun == pytest.approx(knee / 2)
    assert rate / 2 < result.fun <= rate


def test_silver_is_not_called_stalled_between_its_records():
    A, b = rotated(np.geomspace(1e-4, 1, 30))
    result = run(
        rules.Silver(1), lambda x: (x @ (A @ x / 2 - b), A @ x - b), 0 * b, gtol=1e-6, maxiter=10**5
    )
    assert result.success
    assert (np.diff(result.history.fun) > 0).sum() > 500


def test_polyak_nears_the_minimiser_in_each_step_even_at_a_kink():
    seen = [START]

    def largest(x):
        k = abs(images := X @ x).argmax()
        return abs(images[k]), np.sign(images[k]) * X[k]

    result = run(rules.Polyak(0), largest, maxiter=2000, callback=lambda at: seen.append(at.x))
    assert (np.diff(np.linalg.norm(seen, axis=1)) < 0).all()
    assert result.fun <= np.linalg.norm(X, axis=1).max() * np.linalg.norm(START) / 2000**0.5
    np.testing.assert_allclose(run(rules.Polyak(BEST.fun), gtol=1e-4).x, BEST.x, atol=1e-4)


def test_polyak_with_a_wrong_least_value_or_without_f():
    with pytest.warns(ss.ConvergenceWarning):
        assert run(rules.Polyak(BEST.fun + 1)).status is ss.Status.STALLED
    with pytest.raises(ValueError, match="the value of f"):
        ss.solve(np.diag([1.0, 2.0]), np.ones(2), method=rules.Polyak(0))
