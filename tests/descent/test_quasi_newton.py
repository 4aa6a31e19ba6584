"""L-BFGS, its learnt diagonal, the Wolfe search, and what `auto` makes of them."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import stepsizes as ss
from asv_benchmarks import cases, energies, jobs
from stepsizes._descent import plan
from stepsizes.directions import DiagonalLBFGS, _learnt
from stepsizes.operators._engines import cpu
from tests.support import noise, rotated


def quadratic(H):
    return lambda x: (x @ (H @ x) / 2, H @ x)


def by_lbfgsb(evaluate, x0, bounds=None):
    options = {"ftol": 0, "gtol": 1e-5}
    return optimize.minimize(
        evaluate, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )


@pytest.mark.parametrize("is_badly_scaled", [True, False])
def test_a_step_is_that_of_dense_bfgs_from_the_diagonal_of_its_updates(
    either_path, monkeypatch, is_badly_scaled
):
    if is_badly_scaled:
        monkeypatch.setattr(_learnt, "_EARLY_SPREAD", 0)
    H, x = rotated(np.geomspace(1, 50, 12))[0], [np.ones(12)]
    options = {"method": DiagonalLBFGS(3), "maxiter": 8, "history": True}
    result = ss.minimize(quadratic(H), x[0], jac=True, callback=lambda s: x.append(s.x), **options)
    S, B = np.diff(x, axis=0), np.eye(12)
    for s in S[1:7]:
        y = H @ s
        B *= y @ np.linalg.solve(B, y) / (s @ y)
        B = np.diag(np.diag(B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)))
    B = B if is_badly_scaled else np.eye(12)
    B *= y @ np.linalg.solve(B, y) / (s @ y)
    for s in S[4:7]:
        B += np.outer(H @ s, H @ s) / (s @ H @ s) - np.outer(B @ s, B @ s) / (s @ B @ s)
    expected = -result.history.step[7] * np.linalg.solve(B, H @ x[7])
    np.testing.assert_allclose(S[7], expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("curvature", [0.1, 0.9])
@pytest.mark.parametrize("method", ["bb1", "diagonal-lbfgs"])
def test_each_step_meets_the_strong_wolfe_conditions(method, curvature):
    x, search = [np.tile([-1.2, 1.0], 3)], ss.line_searches.Wolfe(curvature)
    options = {"method": method, "line_search": search, "maxiter": 25}
    ss.minimize(rosen, x[0], jac=rosen_der, callback=lambda s: x.append(s.x), **options)
    for before, s in zip(x, np.diff(x, axis=0), strict=False):
        slope = rosen_der(before) @ s
        assert rosen(before + s) <= rosen(before) + 1e-4 * slope < rosen(before)
        assert abs(rosen_der(before + s) @ s) <= -curvature * slope


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("method", ["lbfgs", "diagonal-lbfgs"])
def test_bounded_least_squares_agree_with_scipy_and_stay_inside(method, seed):
    A, b = noise(40, 25, seed=seed) * np.geomspace(1, 30, 25), 5 * noise(40, seed=seed + 99)
    lower, upper = np.where(noise(25, seed=seed) > 1, -np.inf, 0), np.resize([0.1, np.inf, 1], 25)

    def evaluate(x):
        assert ((lower <= x) & (x <= upper)).all()
        return np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b)

    result = ss.minimize(evaluate, np.ones(25), jac=True, bounds=(lower, upper), method=method)
    assert result.success
    np.testing.assert_allclose(
        result.x, optimize.lsq_linear(A, b, (lower, upper), "bvls").x, atol=1e-6
    )


@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
def test_raw_data_take_a_tenth_of_the_evaluations_of_lbfgsb(name):
    (job,) = jobs.regression(name, standardised=False)
    ours, theirs = ss.minimize(job.evaluate, job.x0, jac=True, gtol=1e-5), by_lbfgsb(*job[:2])
    assert ours.success
    assert ours.nfev < theirs.nfev / 10
    assert ours.fun < theirs.fun + 1e-5


@pytest.mark.parametrize("shape", [(5, 12), (20, 50), (60, 300)])
@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_a_well_scaled_problem_ends_at_its_shortest_minimiser(either_path, shape, bounds):
    A, b = noise(*shape, seed=3), noise(shape[0], seed=4)

    def evaluate(x):
        return np.sum((A @ x - b) ** 2), 2 * (A @ x - b) @ A

    result = ss.minimize(evaluate, np.zeros(shape[1]), jac=True, bounds=bounds)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-6)


def test_a_separable_function_is_found_out(either_path):
    assert ss.minimize(*cases.convex(300), jac=True, gtol=1e-6).nfev < 20


def test_a_direction_of_huge_curvature_survives_a_history_in_single_precision(monkeypatch):
    weights = np.linspace(1, 9, 10_000)

    def penalised(x):
        excess = x.mean() - 1
        return weights @ x**2 / 2 + 1e12 * excess**2 / 2, weights * x + 1e8 * excess

    def evaluations():  # rounding alone moves one run's count by a factor of two
        starts = (np.full(10_000, k * 1e-9) for k in range(8))
        results = [ss.minimize(penalised, x0, jac=True, gtol=1e-4) for x0 in starts]
        assert all(result.success for result in results)
        return sum(result.nfev for result in results)

    single = evaluations()
    monkeypatch.setattr(cpu, "SMALLEST_SIZE", np.inf)
    assert single < 1.5 * evaluations()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "diagonal-lbfgs"),
        ({"bounds": (0, 2)}, "diagonal-lbfgs"),
        ({"M": np.eye(2)}, "lbfgs"),
        ({"project": lambda x: x}, "bbq"),
        ({"line_search": "gll"}, "bbq"),
        ({"first_step": 1e-3}, "bbq"),
    ],
)
def test_the_result_names_what_auto_chose(options, name):
    result = ss.minimize(rosen, [-1.2, 1], jac=rosen_der, **options)
    assert (result.success, result.method) == (True, name)
    if name == "bbq":
        rule = ss.minimize(rosen, [-1.2, 1], jac=rosen_der, method=ss.rules.BBQ(tau=0.8), **options)
        np.testing.assert_array_equal(result.x, rule.x)


@pytest.mark.parametrize(
    ("job", "name"),
    [
        (lambda: cases.rosenbrock(1000), "bbq"),
        (lambda: cases.laplace2(8000), "newton"),
        (lambda: cases.convex(500), "diagonal-lbfgs"),
        (lambda: jobs.regression("wine", standardised=False)[0][:2], "diagonal-lbfgs"),
    ],
)
def test_a_large_problem_keeps_its_rule_while_that_does_well(monkeypatch, job, name):
    monkeypatch.setattr(plan, "LARGE", 10)
    monkeypatch.setattr(plan, "HUGE", 10)
    result = ss.minimize(*job(), jac=True, gtol=1e-5, history=True)
    assert (result.success, result.method) == (True, name)
    assert ("Changed from bbq" in result.message) == (name == "diagonal-lbfgs")
    assert result.history.step.size == result.nit < 1000


def test_under_bounds_few_lengthened_steps_are_rejected():
    # Trying a longer step after every ten that pass would waste about one evaluation in eleven.
    evaluate, x0, _, bounds = energies.poisson_deblurring(64)
    result = ss.minimize(evaluate, x0, jac=True, bounds=bounds, method="diagonal-lbfgs", gtol=1e-4)
    assert result.success
    assert result.nfev <= 1.07 * result.nit


def test_any_workers_give_the_same_bits():
    evaluate, x0 = cases.rosenbrock(190_000)
    one, three = (ss.minimize(evaluate, x0, jac=True, maxiter=9, workers=k) for k in (1, 3))
    np.testing.assert_array_equal(one.x, three.x)


@pytest.mark.parametrize(("bounds", "vectors"), [(None, 18), ((-1, 2), 20)])
def test_memory_is_bounded_for_millions_of_variables(bounds, vectors):
    weights, x0 = np.linspace(1, 1e4, 2_000_000), np.ones(2_000_000)

    def evaluate(x):
        g = weights * x
        g[1:] += x[:-1] / 4
        g[:-1] += x[1:] / 4
        return x @ g / 2, g

    options = {"jac": True, "bounds": bounds, "method": "diagonal-lbfgs", "maxiter": 7}
    ss.minimize(evaluate, x0, **options | {"maxiter": 3})  # loads the kernels
    tracemalloc.start()
    ss.minimize(evaluate, x0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= vectors * x0.nbytes
