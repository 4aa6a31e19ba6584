"""`minimize` of f + R, with PyProximal's operators."""

import numpy as np
import pyproximal
import pytest
from scipy import optimize
from sklearn import linear_model

import stepsizes as ss
from asv_benchmarks import lasso
from tests.support import SECANT_METHODS, failing, noise

A, b = noise(40, 60) / 40**0.5, noise(40, seed=1)
SMALL = lasso.Lasso.of(A, b, 0.2)


def fit(R, x0=None, **options):
    x0 = np.zeros(60) if x0 is None else x0
    return ss.minimize(SMALL.smooth, x0, jac=True, regularizer=R, **options)


def by_scikit_learn(problem, **options):
    settings = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**6, **options}
    model = linear_model.Lasso(problem.weight / len(problem.b), **settings)
    return model.fit(problem.A, problem.b).coef_


@pytest.mark.parametrize("name", ["Gaussian", "correlated", "diabetes", "digits"])
def test_a_lasso_has_scikit_learns_coefficients_and_zeros(name):
    problem = lasso.CASES[name]()
    x0, R = np.zeros(problem.A.shape[1]), pyproximal.L1(problem.weight)
    result, theirs = (
        ss.minimize(problem.smooth, x0, jac=True, regularizer=R),
        by_scikit_learn(problem),
    )
    np.testing.assert_allclose(result.x, theirs, atol=1e-4)
    np.testing.assert_array_equal(result.x == 0, theirs == 0)
    assert result.fun == pytest.approx(problem.smooth(theirs)[0] + problem(theirs))
    assert result.grad_norm == pytest.approx(problem.slope(result.x), abs=1e-12)


@pytest.mark.parametrize("search", ["auto", "gll", "armijo"])
@pytest.mark.parametrize("method", SECANT_METHODS)
def test_every_secant_rule_goes_on_far_below_the_rounding_of_f(method, search):
    result = fit(
        pyproximal.L1(SMALL.weight), noise(60), method=method, line_search=search, gtol=1e-12
    )
    assert SMALL.slope(result.x) <= 1.01e-12


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize("factor", [1e-60, 1e-16, 1e-15, 1e-6, 1e8, 1e60])
def test_other_units_of_f_give_the_same_answer_or_a_failure(factor):
    scaled = lasso.Lasso(factor**0.5 * A, factor**0.5 * b, factor * SMALL.weight)
    result = scaled.ours(gtol=None, rtol=1e-8)
    assert result.success == (factor > 1e-9)
    assert not result.success or np.allclose(result.x, by_scikit_learn(SMALL), atol=1e-5)


def test_a_start_at_the_minimum_of_f_alone():
    result = fit(SMALL, np.linalg.lstsq(A, b)[0], gtol=1e-8)
    np.testing.assert_allclose(result.x, by_scikit_learn(SMALL), atol=1e-6)


def test_a_set_answers_with_a_boolean():
    result = fit(pyproximal.Box(0, 0.5), np.full(60, 7.0), gtol=1e-9)
    assert result.fun == pytest.approx(optimize.lsq_linear(A, b, (0, 0.5), tol=1e-14).cost)
    projected = ss.minimize(
        SMALL.smooth,
        np.full(60, 7.0),
        jac=True,
        project=lambda x: x.clip(0, 0.5),
        gtol=1e-9,
        method="bbq",
    )
    np.testing.assert_array_equal(result.x, projected.x)


def test_the_nuclear_norm_has_its_closed_form():
    target = noise(6, 5)
    U, values, Vt = np.linalg.svd(target, full_matrices=False)
    result = ss.minimize(
        lambda x: np.sum((x - target.ravel()) ** 2) / 2, np.zeros(30),
        regularizer=pyproximal.Nuclear((6, 5), 1.5),
    )  # fmt: skip
    np.testing.assert_allclose(result.x.reshape(6, 5), U * (values - 1.5).clip(0) @ Vt, atol=1e-5)


def test_groups_vanish_together():
    x = fit(pyproximal.L21(3, 1.2)).x.reshape(3, 20)
    assert 0 < (x == 0).all(axis=0).sum() == (x == 0).any(axis=0).sum() < 20


def test_a_kink_in_f_points_to_the_regularizer():
    def evaluate(x):
        f, g = SMALL.smooth(x)
        return f + SMALL(x), g + SMALL.weight * np.sign(x)

    assert "regularizer" in failing(ss.minimize, evaluate, np.zeros(60), jac=True).message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (0, 1)}, "bounds or regularizer, not both"),
        ({"project": np.abs}, "project or regularizer, not both"),
        ({"method": "lbfgs"}, "does not take project or regularizer"),
        ({"M": np.eye(60)}, "M cannot be used with project or regularizer"),
    ],
)
def test_what_cannot_go_with_it_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(SMALL, **options)


def test_a_function_without_a_prox_is_refused():
    with pytest.raises(TypeError, match=r"must have R\(x\) and R.prox"):
        fit(np.linalg.norm)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tolerance", [{}, {"gtol": 1e-6}])
def test_features_need_no_common_scale(seed, tolerance):
    scales = np.logspace(-2, 3, 12)
    X = (noise(200, 12, seed=seed) + noise(200, 1, seed=9)) * scales
    problem = lasso.Lasso(X, X @ (np.resize([1, 0, -1], 12) / scales) + noise(200, seed=8), 5.0)
    result = ss.minimize(problem.smooth, np.zeros(12), jac=True, regularizer=problem, **tolerance)
    theirs = by_scikit_learn(problem, tol=1e-12)
    np.testing.assert_allclose(result.x * scales, theirs * scales, atol=1e-4)
    np.testing.assert_array_equal(result.x == 0, theirs == 0)


def test_an_inexact_prox_is_named_promptly():
    smooth = lasso.Lasso(X := noise(40, 12), X @ np.repeat([0, 1.0, 0, 2], 3), 0).smooth
    R = pyproximal.TV((12,), 10.0, niter=3)
    result = failing(ss.minimize, smooth, np.zeros(12), jac=True, regularizer=R)
    assert ("prox" in result.message, result.nfev < 500) == (True, True)
