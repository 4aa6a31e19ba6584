"""`compat.minimizer` beside L-BFGS-B, called directly and from inside scikit-learn."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der
from sklearn import gaussian_process, linear_model, neural_network

import stepsizes as ss
from asv_benchmarks import jobs
from tests.support import Counted, noise, rotated

START = np.array([-1.2, 1.0])
ours = partial(optimize.minimize, method=ss.compat.minimizer)
theirs = partial(optimize.minimize, method="L-BFGS-B")


@pytest.mark.parametrize("jac", [rosen_der, None, "3-point"])
@pytest.mark.parametrize(
    "options",
    [
        {"ftol": 1e-14},
        {"ftol": 0},
        {"maxls": 50, "iprint": -1},
        {"maxcor": 3},
        {"eps": 1e-8},
        {"eps": np.array([1e-3, 1e-7])},
        {"finite_diff_rel_step": 1e-6},
        {"workers": map},
        {"maxiter": np.inf, "maxfun": np.inf},
        {"maxiter": 100.1, "maxfun": 1e4},
    ],
    ids=str,
)
def test_it_takes_the_options_of_lbfgsb(options, jac):
    result = ours(rosen, START, jac=jac, options=options)
    assert result.success
    assert set(result) == set(theirs(rosen, START))
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Method L-BFGS-B does not use Hessian")
@pytest.mark.parametrize(
    "given",
    [
        {"hess": "2-point"},
        {"hess": optimize.BFGS()},
        {"bounds": [(np.array([0]), np.array([2]))] * 2},
        {"options": {"maxfun": 0}},
        {"options": {"maxiter": -1}},
        {"options": {"gtol": np.inf}},
        {"fun": lambda x: rosen(x) + 1e6},
    ],
)
def test_odd_arguments_end_as_in_lbfgsb(given):
    results = [run(**{"fun": rosen, "x0": START} | given) for run in (ours, theirs)]
    assert results[0].status == results[1].status
    assert results[0].jac.shape == (2,)


def test_a_fractional_limit_is_that_of_lbfgsb():
    runs = [run(rosen, START, jac=rosen_der, options={"maxiter": 5.1}) for run in (ours, theirs)]
    assert [(run.nit, run.status) for run in runs] == [(6, 1)] * 2


def test_differences_go_through_the_map_and_have_no_limit_on_size():
    mapper = Counted(lambda function, points: map(pickle.loads(pickle.dumps(function)), points))
    result = ours(np.linalg.norm, np.ones(3), (4,), options={"workers": mapper, "maxiter": 1})
    assert mapper.calls == result.njev
    assert ours(lambda x: x @ x, np.ones(1001)).fun < 1e-12


@pytest.mark.parametrize("method", ["auto", "bbq"])
def test_ftol_stops_the_run_and_is_named(method):
    values, options = [rosen(np.zeros(10))], {"ftol": 1e-4, "method": method}
    result = ours(
        rosen,
        np.zeros(10),
        jac=rosen_der,
        options=options,
        callback=lambda x: values.append(rosen(x)),
    )
    falls = -np.diff(values) / np.maximum(values[:-1], 1)
    assert (result.success, result.status, result.fun) == (True, 0, min(values))
    assert "ftol" in result.message
    assert 0 <= falls[-1] <= 1e-4
    assert method == "bbq" or falls[:-1].min() > 1e-4
    assert "ftol" not in ours(rosen, np.zeros(10), jac=rosen_der).message


def test_a_wrong_gradient_is_no_success():
    assert ours(rosen, START, jac=lambda x: -rosen_der(x), options={"ftol": 1e-3}).status == 2


@pytest.mark.parametrize("method", ["auto", "bbq"])
def test_hess_inv_is_scipys_own_kind_and_meets_the_secant_equation(method):
    H, x = rotated([1, 2, 5, 9])[0], []
    options = {"method": method, "maxiter": 4}
    result = ours(
        lambda x: (x @ H @ x / 2, H @ x), np.ones(4), jac=True, callback=x.append, options=options
    )
    assert type(result.hess_inv) is type(theirs(rosen, START).hess_inv)
    np.testing.assert_allclose(result.hess_inv.todense() @ H @ (x[-1] - x[-2]), x[-1] - x[-2])
    np.testing.assert_array_equal(ours(rosen, [1, 1], jac=rosen_der).hess_inv.todense(), np.eye(2))


@pytest.fixture
def swapped(monkeypatch):
    minimize = optimize.minimize
    return lambda: monkeypatch.setattr(
        optimize, "minimize", lambda *a, **k: minimize(*a, **k | {"method": ss.compat.minimizer})
    )


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # in scikit-learn 1.10
@pytest.mark.parametrize("strength", [1, 150])
def test_the_classes_of_a_logistic_fit_sum_to_zero(swapped, strength):
    swapped()
    fit = linear_model.LogisticRegression(C=strength).fit(*jobs.data("iris", standardised=True))
    np.testing.assert_allclose([*fit.coef_.sum(axis=0), fit.intercept_.sum()], 0, atol=1e-10)


@pytest.mark.parametrize("kind", [linear_model.PoissonRegressor, linear_model.GammaRegressor])
def test_a_wide_glm_gets_its_shortest_coefficients(swapped, kind):
    swapped()
    X, logs = noise(5, 14), noise(5, seed=1)
    fit = kind(alpha=0, fit_intercept=False, tol=1e-10).fit(X, np.exp(logs))
    np.testing.assert_allclose(fit.coef_, np.linalg.lstsq(X, logs)[0], atol=1e-6)


def test_unscaled_data_are_fitted_in_few_iterations(swapped):
    swapped()
    fit = linear_model.LogisticRegression(max_iter=250).fit(*jobs.data("wine", standardised=False))
    assert fit.n_iter_ < 250


def test_huber_fits_an_exact_line(swapped):
    swapped()
    x = np.arange(10.0)
    fit = linear_model.HuberRegressor(max_iter=1000).fit(x[:, None], 2 * x + 1)
    np.testing.assert_allclose([*fit.coef_, fit.intercept_], [2, 1], atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (linear_model.LogisticRegression(), "wine"),
        (linear_model.PoissonRegressor(), "diabetes"),
        (linear_model.HuberRegressor(), "diabetes"),
        (linear_model.Ridge(positive=True), "diabetes"),
        (gaussian_process.GaussianProcessClassifier(1.0 * gaussian_process.kernels.RBF()), "iris"),
        (
            neural_network.MLPRegressor(hidden_layer_sizes=30, solver="lbfgs", random_state=0),
            "diabetes",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_scikit_learn_fits_as_well(swapped, estimator, name, dtype):
    X, y = (own[::3].astype(dtype) for own in jobs.data(name, standardised=True))
    expected = estimator.fit(X, y).score(X, y)
    swapped()
    assert estimator.fit(X, y).score(X, y) > expected - 0.01


def test_maxcor_goes_with_a_named_preconditioner():
    result = ours(rosen, START, jac=rosen_der, options={"maxcor": 5, "M": "cholesky"})
    assert result.x == pytest.approx(1, abs=1e-4)
