"""Objectives on which other solvers have gone wrong, for every method and on both paths."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import stepsizes as ss
from stepsizes import Status
from tests.support import WITH_A_SEARCH, Counted, failing

pytestmark = pytest.mark.usefixtures("either_path")
START = np.array([-1.2, 1.0])


@pytest.fixture(params=WITH_A_SEARCH)
def minimize(request):
    return partial(ss.minimize, method=request.param)


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_a_trial_outside_the_domain_is_shortened(minimize, outside):
    def fun(x):
        return x[0] - np.log(x[0]) if x[0] > 0 else outside

    for bounds in (None, (0, None)):
        result = minimize(fun, [10.0], jac=lambda x: 1 - 1 / x, bounds=bounds)
        assert result.success
        assert result.x == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_start_fails_at_once(minimize, bad):
    for fun, jac, culprit in [
        (lambda x: bad, np.zeros_like, "fun"),
        (rosen, lambda x: x * bad, "The gradient"),
    ]:
        result = failing(minimize, fun, START, jac=jac)
        assert (result.status, result.nfev) == (Status.NON_FINITE, 1)
        assert result.message.startswith(f"{culprit} is not finite at x0")


def test_the_gradient_leads_on_once_f_is_flat(minimize):
    w = np.logspace(0, 3, 20)
    result = minimize(
        lambda x: (1 + w @ (x - 1) ** 2 / 2, w * (x - 1)), np.zeros(20), jac=True, gtol=1e-10
    )
    assert np.abs(w * (result.x - 1)).max() <= 1e-10


@pytest.mark.filterwarnings("ignore:Stalled")
@pytest.mark.parametrize(("shift", "factor"), [(1e10, 1), (0, 1e-8), (0, 1e8)])
def test_shifts_and_scales_keep_the_minimiser(minimize, shift, factor):
    if minimize.keywords["method"] == "sd":  # it needs some 10000 steps for six digits
        minimize = partial(minimize, rtol=1e-6)
    result = minimize(
        lambda x: shift + factor * rosen(x), START, jac=lambda x: factor * rosen_der(x)
    )
    assert result.success or (factor == 1e8 and result.status is Status.STALLED)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_a_start_at_the_minimiser_succeeds(minimize):
    assert minimize(rosen, [1.0, 1.0], jac=rosen_der).nit == 0
    near = minimize(lambda x: (np.exp(x) - 3 * x).sum(), np.log([3.0]), jac=lambda x: np.exp(x) - 3)
    assert near.success
    assert near.nfev < 1000


def test_differences_that_drown_in_rounding_are_no_success():
    assert "pass jac" in failing(ss.minimize, lambda x: 1e14 + rosen(x), START).message


def test_a_kink_ends_promptly_at_the_best_point(minimize):
    result = failing(
        minimize, lambda x: abs(x[0] - 2), [0.3], jac=lambda x: np.where(x < 2, -1.0, 1.0)
    )
    assert result.status in (Status.STALLED, Status.LINE_SEARCH_FAILED)
    assert result.x == pytest.approx(2)
    assert result.nfev < 3000


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x.sum(), np.ones(2)),
        lambda x: (-x @ x, -2 * x),
        lambda x: (-np.exp(x).sum(), -np.exp(x)),
    ],
)
def test_unbounded_functions_are_called_so(minimize, fun):
    result = failing(minimize, fun, START, jac=True)
    assert result.status is Status.UNBOUNDED
    assert result.nfev < 1000


@pytest.mark.parametrize("start", [50.0, 700.0])
def test_a_steep_start(minimize, start):
    result = minimize(lambda x: (np.exp(x) - 2 * x).sum(), [start], jac=lambda x: np.exp(x) - 2)
    assert result.x == pytest.approx(np.log(2), abs=1e-6)


def test_zero_curvature_gives_a_moderate_step(minimize):
    seen = []

    def slope(x):
        seen.append(abs(x[0]))
        return np.clip(x, -1, 1)

    result = minimize(
        lambda x: x[0] ** 2 / 2 if abs(x[0]) < 1 else abs(x[0]) - 0.5, [30.0], jac=slope
    )
    assert abs(result.x) <= 1e-6
    assert abs(ss.root(slope, [30.0]).x) <= 1e-7
    assert max(seen) < 1e4


@pytest.mark.parametrize("n", [3, 40_000])
def test_objectives_may_reuse_or_overwrite_their_arrays(minimize, n):
    w, buffer, x0 = np.resize([1.0, 2, 3], n), np.empty(n), np.full(n, 3.0)

    def in_place(x):
        x -= 1
        return w @ x**2 / 2, np.multiply(w, x, out=buffer)

    np.testing.assert_allclose(minimize(in_place, x0, jac=True).x, 1, atol=1e-5)
    np.testing.assert_allclose(minimize(lambda x: x @ x / 2, x0, jac=lambda x: x).x, 0, atol=1e-5)
    assert (x0 == 3).all()


@pytest.mark.parametrize("x0", [np.zeros(3, np.float32), np.zeros((2, 2)), 0.0, [0, 0]])
def test_the_type_and_shape_of_x0_are_kept(minimize, x0):
    def fun(x):
        assert x.shape == np.shape(x0)
        return np.cosh(x - 2).sum(), np.sinh(x - 2)

    result = minimize(fun, x0, jac=True)
    assert result.x.shape == result.jac.shape == np.shape(x0)
    assert result.x.dtype == getattr(x0, "dtype", float)
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_limits_are_hard(minimize, jac):
    for limit in (1, 3, 7, 30):
        fun = Counted(rosen)
        result = minimize(fun, START, jac=jac, maxfev=limit)
        assert (result.status, result.nfev, fun.calls) == (Status.MAX_EVALUATIONS, limit, limit)
        assert result.fun == rosen(result.x)
    result = minimize(rosen, START, jac=jac, maxiter=0)
    assert (result.status, result.nit, result.fun) == (Status.MAX_ITERATIONS, 0, rosen(START))
    assert not np.shares_memory(result.x, START)


@pytest.mark.parametrize("shift", [0, -24.2, 1e6])
def test_a_wrong_gradient_is_named(minimize, shift):
    result = failing(minimize, lambda x: shift + rosen(x), START, jac=lambda x: -rosen_der(x))
    assert result.status is Status.GRADIENT_MISMATCH
    assert result.nfev < 100
    with pytest.raises(ValueError, match=r"gradient \(jac\) does not match.*\(3,\)"):
        minimize(rosen, START, jac=lambda x: np.ones(3))


def test_complex_variables_are_refused(minimize):
    with pytest.raises(TypeError, match="real and imaginary"):
        minimize(lambda x: abs(x[0] - 1j) ** 2, [0j])


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_are_never_left(jac, dtype):
    def fun(x):
        assert 0.1 <= float(x[0]) <= 0.3
        assert x[1] == 0.5
        return rosen(x)

    result = ss.minimize(fun, np.array([5, 5], dtype), jac=jac, bounds=[(0.1, 0.3), (0.5, 0.5)])
    np.testing.assert_allclose(result.x, [0.3, 0.5], rtol=1e-6)
    with pytest.raises(ValueError, match="lower bound is above"):
        ss.minimize(fun, START, jac=jac, bounds=[(0, 1), (2, 1)])
