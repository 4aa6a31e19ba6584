"""The objectives' values, derivatives and minima, on NumPy."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from stepsizes import problems

REFERENCE = json.loads(Path(__file__).with_name("reference_values.json").read_text())["rows"]
OBJECTIVES = {name: problems.get(name) for name in problems.names("objective")}


def having(attribute):
    return [name for name, problem in OBJECTIVES.items() if getattr(problem, attribute) is not None]


def point_and_direction(problem):
    """A point without the start's symmetries, which could hide a wrong term."""
    displacement, direction = np.random.default_rng(0).uniform(-1, 1, (2, problem.x0.size))
    return problem.x0 + 0.3 * displacement, direction


def derivative(function, x, v, h=1e-3):
    """Central differences of fourth order."""
    near, far = (function(x + step * v) - function(x - step * v) for step in (h, 2 * h))
    return (8 * near - far) / (12 * h)


def minimise(problem):
    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 5000}
    arguments = {"jac": True, "method": "L-BFGS-B", "bounds": problem.bounds, "options": options}
    return scipy.optimize.minimize(problem.fun_and_jac, problem.x0, **arguments)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_gradient_matches_differences(name):
    problem = OBJECTIVES[name]
    x, v = point_and_direction(problem)
    x.flags.writeable = False
    value, gradient = problem.fun_and_jac(x)
    assert value == problem.fun(x)
    assert_array_equal(gradient, problem.jac(x))
    assert gradient @ v == pytest.approx(derivative(problem.fun, x, v), rel=1e-6)


@pytest.mark.parametrize("name", ["nqp1", "nqp2", "nqp3", *having("hess")])
def test_hessian_matches_differences(name):
    problem = OBJECTIVES[name]
    x, v = point_and_direction(problem)
    product = problem.hessp(x, v) if problem.hess is None else problem.hess @ v
    error = product - derivative(problem.jac, x, v)
    assert np.linalg.norm(error) <= 1e-9 * np.linalg.norm(product)


@pytest.mark.parametrize("name", having("x_min"))
def test_known_minimiser_is_stationary_and_has_the_known_value(name):
    problem = OBJECTIVES[name]
    value, gradient = problem.fun_and_jac(problem.x_min)
    assert value == pytest.approx(problem.f_min, rel=1e-12, abs=1e-20)
    assert np.linalg.norm(gradient) <= 1e-13 * np.linalg.norm(problem.jac(problem.x0))


# From the standard start, L-BFGS-B stops at another stationary point of these.
TRAPS = {"mgh18", "mgh26", "ext_trigonometric"}


@pytest.mark.parametrize("name", sorted(set(having("f_min")) - TRAPS))
def test_scipy_reaches_the_known_value(name):
    scales = OBJECTIVES[name].x0.size > 8
    problem = problems.get(name, 8 if scales else None)
    assert minimise(problem).fun == pytest.approx(problem.f_min, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize(("name", "n", "value", "gradient_norm", "lowest"), REFERENCE)
def test_values_match_an_independent_implementation(name, n, value, gradient_norm, lowest):
    problem = problems.get(name, n)
    assert problem.fun(problem.x0) == pytest.approx(value, rel=1e-10)
    assert np.linalg.norm(problem.jac(problem.x0)) == pytest.approx(gradient_norm, rel=1e-10)
    if n == 10:
        assert minimise(problem).fun == pytest.approx(lowest, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(
    ("name", "n", "value"),
    [
        ("mgh11", 3, 12.11071),
        ("mgh14", 4, 19192),
        ("mgh18", 6, 0.7790701),
        ("mgh21", 10, 121),
        ("mgh22", 12, 645),
        ("mgh25", 10, 2198551),
        ("mgh28", 10, 7.885191e-4),
        ("mgh31", 10, 360),
    ],
)
def test_mgh_starting_values(name, n, value):
    problem = problems.get(name, n)
    assert problem.fun(problem.x0) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "n", "value"),
    [("mgh18", 6, 5.65565e-3), ("mgh23", 4, 2.24997e-5), ("mgh24", 4, 9.37629e-6)],
)
def test_mgh_published_minima(name, n, value):
    assert minimise(problems.get(name, n)).fun == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "n", "low", "high"),
    [
        ("nqp1", 100, 1.39e6, 1.99e6),  # depends on the draw; the paper has 1.62e6
        ("nqp2", 10**4, 9.915e4, 9.925e4),
        ("nqp3", 100, 19.895, 19.905),
        ("nqp4a", 10**6, 1870, 1877.4),  # mean over starts, within 3 sd; the paper has 1.87e3
    ],
)
def test_nqp_starting_gradients(name, n, low, high):
    problem = problems.get(name, n)
    assert low < np.linalg.norm(problem.jac(problem.x0)) < high


@pytest.mark.parametrize(("n", "value"), [(100, 2705.6), (200, 5435.2)])
def test_nqp3_repeats_toints_coefficients(n, value):
    assert problems.get("nqp3", n).fun(-np.ones(n)) == pytest.approx(value, rel=1e-13)


def test_nqp4b_solution_matches_the_papers_formula():
    h, k, r, s = 0.1, 4, 7, 4
    polynomial = h**3 * k * r * s * (k * h - 1) * (r * h - 1) * (s * h - 1)
    distance_squared = (k * h - 0.4) ** 2 + (r * h - 0.7) ** 2 + (s * h - 0.5) ** 2
    solution = problems.get("nqp4b", 9**3).x_min.reshape(9, 9, 9)
    assert_allclose(solution[k - 1, r - 1, s - 1], polynomial * np.exp(-1250 * distance_squared))


@pytest.mark.parametrize("name", ["deblurring", "obstacle"])
def test_start_is_feasible_and_only_some_bounds_are_active_at_the_minimum(name):
    problem = problems.get(name, 16**2)
    assert np.all((problem.bounds.lb <= problem.x0) & (problem.x0 <= problem.bounds.ub))
    assert 0.02 < np.mean(minimise(problem).x == problem.bounds.lb) < 0.9


def test_logistic_loss_survives_huge_margins():
    problem = OBJECTIVES["logistic"]
    assert problem.fun(problem.x0) == pytest.approx(np.log(2))
    assert all(np.all(np.isfinite(part)) for part in problem.fun_and_jac(problem.x0 + 1e6))
