"""By default, `minimize` gives the same answer in any units, or fails."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import stepsizes as ss
from tests.support import WITH_A_SEARCH, Counted, failing, rotated

every_method = pytest.mark.parametrize("method", ["auto", *WITH_A_SEARCH])
with_and_without_jac = pytest.mark.parametrize("jac", [True, False])


def fit(evaluate, x0, jac=True, **options):
    return ss.minimize(evaluate if jac else lambda x: evaluate(x)[0], x0, jac=jac, **options)


def relative_misfit(truth):
    return lambda x: (np.sum((x / truth - 1) ** 2), 2 * (x / truth - 1) / truth)


@every_method
@with_and_without_jac
@pytest.mark.parametrize("start", [1e-8, 5e-7])
def test_a_lifetime_of_nanoseconds_above_its_bound(method, jac, start):
    times = np.linspace(0, 2e-6, 25)

    def evaluate(p):
        curve = np.exp(-times / p)
        misfit = curve - np.exp(-times / 3e-7)
        return misfit @ misfit, 2 * misfit @ (curve * times) / p**2

    result = fit(evaluate, [start], jac, bounds=(1e-12, None), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 3e-7, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "bbq", "lmsd", "tmdgrad"])
@with_and_without_jac
@pytest.mark.parametrize("upper", [9e-9, 3e-9])
def test_a_narrow_box_blocks_only_a_variable_that_reaches_it(either_path, method, jac, upper):
    evaluate, bounds = relative_misfit(np.array([3, 4e-9])), [(0, 9), (0, upper)]
    result = fit(evaluate, [1, 1e-9], jac, bounds=bounds, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [3, min(4e-9, upper)], rtol=1e-4)


def test_a_narrow_set_that_is_given_by_its_projection():
    truth = np.array([3, 4e-9])
    result = fit(relative_misfit(truth), truth / 4, project=lambda x: x.clip(0, 2 * truth))
    np.testing.assert_allclose(result.x, truth, rtol=1e-4)


@every_method
@with_and_without_jac
@pytest.mark.parametrize("start", [0, 1e10])
def test_a_huge_variable_moves(method, jac, start):
    truth = np.array([6e10, 0.4])
    result = fit(relative_misfit(truth), [start, 0.1], jac, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-4)


def test_a_huge_variable_moves_in_single_precision():
    truth = np.array([6e10, 0.4], np.float32)
    result = fit(relative_misfit(truth), truth / 5)
    assert "rescaled" in result.message
    np.testing.assert_allclose(result.x, truth, rtol=1e-2)


@every_method
def test_the_first_move_keeps_a_tiny_variable_in_its_basin(method):
    def pair_potential(metres):
        r = metres / 1e-10
        return 4 * (r[0] ** -12 - r[0] ** -6), 24e10 * (r**-7 - 2 * r**-13)

    result = fit(pair_potential, [8e-11], method=method)
    np.testing.assert_allclose(abs(result.x), 2 ** (1 / 6) * 1e-10, rtol=1e-5)


def test_a_given_tolerance_tests_the_projected_gradient_alone():
    for truth, bounds in [(4e-9, (0, 1e-8)), (6e10, None)]:
        result = fit(relative_misfit(truth), [truth / 2], bounds=bounds, gtol=1e-6)
        assert (result.success, result.nfev) == (True, 1)


def test_limits_hold_while_the_variables_are_examined():
    truth = np.array([6e10, 0.4])
    for limit in range(1, fit(relative_misfit(truth), truth / 5).nfev):
        evaluate = Counted(relative_misfit(truth))
        result = fit(evaluate, truth / 5, maxfev=limit)
        assert (result.status, evaluate.calls) == (ss.Status.MAX_EVALUATIONS, limit)
    assert fit(relative_misfit(truth), truth / 5, maxiter=1).status is ss.Status.MAX_ITERATIONS


def test_a_stall_in_a_kinked_valley_is_no_success():
    def evaluate(x):
        across, along = x[0] - x[1], x.sum() - 2
        return 10 * abs(across) + along**2, np.copysign(10, across) * np.array([1, -1]) + 2 * along

    failing(fit, evaluate, [7.0, -20])


def rescaled_problem(seed):
    """A coupled, convex function in random units, its start, its minimiser and those units."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    A, best = rotated(rng.uniform(0.3, 5, n), seed)
    units = 10.0 ** (rng.uniform(-9, 9, n) if seed % 2 else rng.choice([-9, 0, 9], n))
    weight, shift = 10 ** rng.uniform(-9, 9), rng.choice([0, 30])

    def evaluate(x):
        error = x / units - best
        value = shift + error @ A @ error / 2 + np.sum(error**4) / 4
        return weight * value, weight * (A @ error + error**3) / units

    return evaluate, rng.choice([0, 1]) * rng.uniform(-2, 2, n) * units, best, units


@pytest.mark.parametrize(
    ("method", "jac", "least_solved"),
    [("auto", True, 40), ("auto", False, 34), ("bbq", True, 20), ("quotient", True, 8)],
)
@pytest.mark.parametrize("is_bounded", [False, True])
def test_any_units_give_the_same_answer_or_a_failure(method, jac, least_solved, is_bounded):
    solved = 0
    for seed in range(40):
        evaluate, x0, best, units = rescaled_problem(seed)
        bounds = optimize.Bounds(-8 * units, 8 * units) if is_bounded else None
        with warnings.catch_warnings(action="ignore", category=ss.ConvergenceWarning):
            result = fit(evaluate, x0, jac, bounds=bounds, method=method, maxiter=400)
        assert not result.success or abs(result.x / units - best).max() < 1e-3, seed
        solved += result.success
    assert solved >= least_solved
