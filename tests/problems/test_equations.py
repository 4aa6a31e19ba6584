"""The nonlinear systems, against their formulas written entry by entry, and their roots."""

from math import exp, log, sin

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from stepsizes import problems

N = 9


def trigexp(x, i):
    coupling = sin(x[i] - x[i + 1]) * sin(x[i] + x[i + 1])
    decay = x[i - 1] * exp(x[i - 1] - x[i])
    if i == 1:
        return 3 * x[1] ** 3 + 2 * x[2] - 5 + coupling
    if i == N:
        return -decay + 4 * x[N] - 3
    return -decay + x[i] * (4 + 3 * x[i] ** 2) + 2 * x[i + 1] + coupling - 8


def chandrasekhar(x, i):
    integral = sum((i - 0.5) * x[j] / (i + j - 1) for j in range(1, N + 1))
    return x[i] - 1 / (1 - 0.9 / (2 * N) * integral)


def broyden_banded(x, i):
    band = set(range(max(1, i - 5), min(N, i + 1) + 1)) - {i}
    return x[i] * (2 + 5 * x[i] ** 2) + 1 - sum(x[j] * (1 + x[j]) for j in band)


# Entry i of the residual, for i from 1 to N, with x[0] = x[N + 1] = 0.
FORMULAS = {
    "eq_exponential1": lambda x, i: i * (exp(x[i] - 1) - (x[i] if i > 1 else 1)),
    "eq_exponential2": lambda x, i: (i / 10 if i > 1 else 1) * (exp(x[i]) + x[i - 1] - 1),
    "eq_logarithmic": lambda x, i: log(x[i] + 1) - x[i] / N,
    "eq_singular": lambda x, i: i * x[i] ** 3 / 3 + (x[i + 1] ** 2 - (i > 1) * x[i] ** 2) / 2,
    "eq_strictly_convex1": lambda x, i: exp(x[i]) - 1,
    "eq_strictly_convex2": lambda x, i: i / 10 * (exp(x[i]) - 1),
    "eq_broyden_tridiagonal": lambda x, i: (3 - 2 * x[i]) * x[i] - x[i - 1] - 2 * x[i + 1] + 1,
    "eq_boundary_value": lambda x, i: (
        2 * x[i] - x[i - 1] - x[i + 1] + (x[i] + i / (N + 1) + 1) ** 3 / (2 * (N + 1) ** 2)
    ),
    "eq_trigexp": trigexp,
    "eq_chandrasekhar": chandrasekhar,
    "eq_broyden_banded": broyden_banded,
}


@pytest.mark.parametrize(("name", "formula"), FORMULAS.items())
def test_residual_matches_its_formula(name, formula):
    x = np.random.default_rng(0).uniform(0, 1, N)
    expected = [formula(np.pad(x, 1), i) for i in range(1, N + 1)]
    assert_allclose(problems.get(name, N).residual(x), expected, rtol=1e-12)


@pytest.mark.parametrize("name", problems.names("equations"))
def test_system_has_a_root(name):
    problem = problems.get(name, 16)
    root = problem.x_min
    if root is None:
        root = scipy.optimize.root(problem.residual, problem.x0, tol=1e-13).x
    initial = np.linalg.norm(problem.residual(problem.x0))
    assert np.linalg.norm(problem.residual(root)) < 1e-11 * initial


def test_bratu_solution_has_the_known_peak():
    problem = problems.get("eq_bratu")
    solution = scipy.optimize.newton_krylov(problem.residual, problem.x0, f_tol=1e-9)
    assert solution.max() == pytest.approx(0.7971, abs=1e-3)  # that of the continuous problem


def test_convection_diffusion_approximates_its_differential_operator():
    problem, h = problems.get("eq_convection_diffusion", 99**2), 0.01
    s, t = np.pi * h * (1 + np.indices((99, 99)))
    u = np.sin(s) * np.sin(t)
    expected = 2 * np.pi**2 * u + 20 * np.pi * u * np.sin(s + t)
    discrete = (problem.residual(u.ravel()) - problem.residual(np.zeros(u.size))) / h**2
    assert_allclose(discrete, expected.ravel(), atol=0.01)
