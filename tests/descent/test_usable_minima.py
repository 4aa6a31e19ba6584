"""A success must be a minimum that the user can use: in its basin, and with a true gradient."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen

import stepsizes as ss
from asv_benchmarks import jobs
from stepsizes import Status
from tests.support import WITH_A_SEARCH, failing

every_method = pytest.mark.parametrize("method", ["auto", *WITH_A_SEARCH])


def pair_potential(r):
    return 4 * (r[0] ** -12 - r[0] ** -6), 24 * r**-7 - 48 * r**-13


@every_method
@pytest.mark.parametrize("line_search", ["auto", "gll", "dai-fletcher"])
@pytest.mark.parametrize("start", [0.5, 0.73, 0.9])
def test_two_atoms_find_their_well(method, line_search, start):
    if line_search != "auto" and method in ("sd", "ss1", "ss2"):
        method = "bb1"  # these would need a Hessian
    result = ss.minimize(pair_potential, [start], jac=True, method=method, line_search=line_search)
    assert result.success
    assert abs(result.x) == pytest.approx(2 ** (1 / 6), abs=1e-5)


def test_steps_without_a_search_that_leave_the_well_are_no_success():
    options = {"jac": True, "method": "bb1", "line_search": None, "history": True, "maxiter": 500}
    with warnings.catch_warnings(action="ignore"):
        results = [ss.minimize(pair_potential, [r], **options) for r in np.linspace(0.6, 1.6, 40)]
    assert all(r.fun <= r.history.fun.min() + 1e-6 for r in results)
    assert any(r.history.fun.max() > -1e-6 > -0.1 > r.history.fun[:3].min() for r in results)


@pytest.mark.parametrize("method", ["auto", "bbq", "lbfgs", "abbmin"])
@pytest.mark.parametrize(("atoms", "starts"), [(4, 40), (7, 40), (38, 3)])
def test_clusters_end_at_their_lowest_energy(method, atoms, starts):
    for job in jobs.clusters(atoms, starts):
        result = ss.minimize(job.evaluate, job.x0, jac=True, method=method, gtol=1e-5, history=True)
        assert result.success
        assert result.fun <= result.history.fun.min() + 1e-4
        assert result.nfev < 6000


def test_rounding_is_not_blamed_for_a_kink():
    result = failing(
        ss.minimize, lambda x: (abs(x[0] - np.pi), np.where(x < np.pi, -1.0, 1.0)), [0.3], jac=True
    )
    assert "smooth" in result.message
    assert "rounding" not in result.message


@every_method
@pytest.mark.parametrize("scale", [1e-7, 1e-12])
@pytest.mark.parametrize("start", [1.0, 0.0])
def test_differences_follow_a_tiny_scale(method, scale, start):
    def well(x):
        return 1 - np.exp(-((x[0] / scale - 2) ** 2))

    result = ss.minimize(well, [start * scale], method=method, rtol=1e-6)
    assert result.success
    assert result.x == pytest.approx(2 * scale, rel=1e-5, abs=0)


def test_differences_suit_variables_of_different_scales_and_stay_in_the_domain():
    scales = np.array([1e-8, 1, 1e4])
    result = ss.minimize(
        lambda x: np.sum(x / scales - np.log(x / scales)),
        3 * scales,
        rtol=1e-9,
        M=ss.operators.Diagonal(scales**2),
    )
    np.testing.assert_allclose(result.x, scales, rtol=1e-4)


@every_method
def test_a_tiny_start_that_stands_for_zero(method):
    result = ss.minimize(lambda x: np.sum((x - 1) ** 2), [1e-14, -1e-300], method=method)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@every_method
@pytest.mark.parametrize("hide", [lambda f: f, float, lambda f: 0.1 * float(f)])
def test_values_in_single_precision_give_the_minimum_or_a_failure(method, hide):
    def fun(x):
        return hide(np.sum((x.astype("f") - np.array([1, 2, 3], "f")) ** 2) + np.float32(1000))

    with warnings.catch_warnings(action="ignore"):
        result = ss.minimize(fun, np.zeros(3), method=method)
    assert not result.success or np.abs(result.x - [1, 2, 3]).max() < 1e-3
    assert result.success or "finite differences" in result.message
    assert hide(np.float32(1)) == 0.1 or np.abs(result.x - [1, 2, 3]).max() < 0.05


@every_method
@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "most"),
    [
        (lambda x: 1e5 + np.sum((x - 1) ** 2), [0.0, 0], None, 200),
        (lambda x: 1e5 + np.sum((x - 1) ** 2), [1.0, 1], None, 50),
        (rosen, [1.0, 1], None, 100),
        (rosen, [0.0, 0], [(1, 1), (1, 1)], 5),
        (lambda x: np.sum((x + 1) ** 2), [1.0, 1], (1, 2), 50),
    ],
)
def test_an_exact_minimum_is_a_prompt_success_without_jac(method, fun, x0, bounds, most):
    result = ss.minimize(fun, x0, bounds=bounds, method=method)
    assert result.success
    assert result.nfev <= most
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_function_that_ignores_a_variable_or_all():
    assert ss.minimize(lambda x: 1 + (x[0] - 2) ** 2, [0.0, 5]).x == pytest.approx([2, 5])
    assert ss.minimize(lambda x: 3.0, [0.0, 5]).success


@every_method
def test_no_message_blames_a_jac_that_was_not_given(method):
    def noisy(x):
        return np.sum((x - 1) ** 2) + 1e-6 * np.random.default_rng(x.view(np.uint64)).random()

    result = failing(ss.minimize, noisy, [3.0, -2], method=method)
    assert result.status is not Status.GRADIENT_MISMATCH
    assert "Check jac" not in result.message


def test_an_array_of_bounds_may_hold_none():
    bounds = np.array([(0, None), (None, 3)])
    assert ss.minimize(lambda x: x[0] - x[1], [1, 1], bounds=bounds).x.tolist() == [0, 3]


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_a_tuple_that_gives_two_variables_two_different_boxes_is_refused(kind):
    lowest = partial(ss.minimize, lambda x: (x.sum(), np.ones(2)), [9.0, 9.0], jac=True)
    with pytest.raises(ValueError, match=r"scipy.optimize.Bounds"):
        lowest(bounds=(kind([0, 1]), kind([2, 3])))
    assert lowest(bounds=[kind([0, 1]), kind([2, 3])]).x.tolist() == [0, 2]
    assert lowest(bounds=optimize.Bounds([0, 1], [2, 3])).x.tolist() == [0, 1]
    assert lowest(bounds=(kind([1, 0]), kind([2, 3]))).x.tolist() == [1, 0]
    assert lowest(bounds=(kind([2, 3]), kind([0, 1]))).x.tolist() == [2, 0]


def test_a_bound_just_above_zero_is_no_scale():
    t = np.linspace(0, 5, 50)

    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) - 3 * np.exp(-1.3 * t)) ** 2)

    result = ss.minimize(misfit, np.zeros(2), bounds=[(0, None), (1e-12, None)])
    np.testing.assert_allclose(result.x, [3, 1.3], rtol=1e-6)


@pytest.mark.parametrize("factor", [1, 1e-9])
def test_a_start_that_f_does_not_feel(factor):
    result = ss.minimize(lambda x: factor * np.sum((x - [1, 2, 3]) ** 2), np.full(3, 1e-30))
    np.testing.assert_allclose(result.x, [1, 2, 3], rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_likelihood_of_a_large_sample_needs_no_jac(seed):
    data = np.random.default_rng(seed).normal(5, 2, 20_000)
    result = ss.minimize(lambda p: np.sum(np.log(p[1]) + ((data - p[0]) / p[1]) ** 2 / 2), [0, 1.0])
    np.testing.assert_allclose(result.x, [data.mean(), data.std()], rtol=1e-8)
    assert result.nfev < 400


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_run_into_underflow_never_evaluates_nan(dtype, method):
    weights = np.array([1, 7, 50], dtype)

    def evaluate(x):
        assert np.isfinite(x).all()
        return weights @ x**2, 2 * weights * x

    with warnings.catch_warnings(action="ignore"):
        result = ss.minimize(
            evaluate, np.array([3, -2, 0.5], dtype), jac=True, gtol=0, method=method
        )
    assert result.status in (Status.CONVERGED, Status.STALLED)
    assert result.fun < np.finfo(dtype).tiny * 1e3


@every_method
def test_an_endless_slope_in_single_precision(method):
    result = failing(ss.minimize, np.sum, np.ones(2, "f"), jac=np.ones_like, method=method)
    assert result.status is Status.UNBOUNDED
    assert result.nfev < 1000


def test_an_error_in_the_projection_is_not_masked():
    with pytest.raises(ValueError, match="project does not match"):
        ss.minimize(rosen, np.zeros(2), project=lambda x: x[:1])


@every_method
@pytest.mark.parametrize("outside", [np.inf, np.nan])
@pytest.mark.parametrize(("edge", "start"), [(2.0, 2.0), (0.0, 0.0), (7.0, 7.0), (7.0, 7 - 1e-7)])
def test_differences_are_one_sided_at_the_edge_of_the_domain(method, outside, edge, start):
    def fun(x):
        return np.sum((x - 5) ** 2) if (x[0] - edge) * (5 - edge) >= 0 else outside

    result = ss.minimize(fun, [start, 1.0], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 5, atol=1e-5)


def test_a_domain_without_width_has_no_slope():
    result = failing(ss.minimize, lambda x: x[0] ** 2 if x[1] == 1 else np.inf, [0.0, 1.0])
    assert result.status is Status.NON_FINITE


def with_noise(x, level):
    """A bowl whose value and correct gradient both come from an inexact computation."""
    errors = level * np.random.default_rng(x.view(np.uint64)).standard_normal(4)
    weights = np.array([1, 6, 40])
    return 9 + weights @ (x - 2) ** 2 + errors[0], 2 * weights * (x - 2) + 100 * errors[1:]


@pytest.mark.parametrize("method", ["auto", "lbfgs", "bbq", "lmsd", "tmdgrad"])
@pytest.mark.parametrize("level", [1e-7, 1e-5])
@pytest.mark.parametrize("start", [-1.0, 0.5, 6.0])
def test_a_noisy_function_is_minimised_to_its_noise(method, level, start):
    result = ss.minimize(with_noise, np.full(3, start), level, jac=True, method=method)
    assert result.success
    assert with_noise(result.x, 0)[0] - 9 < 10 * level


def test_noise_is_named_where_it_defeats_a_given_tolerance():
    result = failing(ss.minimize, with_noise, np.zeros(3), 1e-5, jac=True, gtol=1e-9)
    assert result.status is Status.STALLED
    assert "noise" in result.message


def test_noise_does_not_excuse_a_wrong_gradient():
    def wrong(x):
        value, gradient = with_noise(x, 1e-7)
        return value, -gradient

    assert failing(ss.minimize, wrong, np.ones(3), jac=True).status is Status.GRADIENT_MISMATCH
