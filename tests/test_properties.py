"""The promise about success, and invariances, on random problems."""

import warnings

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.optimize import rosen, rosen_der

import stepsizes as ss
from tests.support import SECANT_METHODS, SOLVE_METHODS, WITH_A_SEARCH, rotated

pytestmark = pytest.mark.usefixtures("either_path")
seeds = st.integers(0, 2**32 - 1)


def warned_only_of_failure(solver, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solver(*args, **options)
    unasked = result.status not in (ss.Status.CONVERGED, ss.Status.MAX_ITERATIONS)
    assert [warning.category for warning in caught] == [ss.ConvergenceWarning] * unasked
    assert np.isfinite(result.x).all()
    return result


@given(
    seed=seeds,
    n=st.integers(1, 12),
    kind=st.sampled_from(["definite", "semidefinite", "indefinite", "badly scaled"]),
    dtype=st.sampled_from([np.float32, np.float64, np.complex128]),
    method=st.sampled_from(["auto", *SOLVE_METHODS]),
    rtol=st.sampled_from([0, 1e-14, 1e-8, 1e-3]),
    check_every=st.sampled_from([1, 1, 7]),
    M=st.sampled_from([None, None, lambda v: v * np.arange(1, v.size + 1)]),
    start=st.sampled_from([0, 1, 1e9]),
)
def test_success_means_a_small_true_residual(seed, n, kind, dtype, start, rtol, **options):
    rng = np.random.default_rng(seed)
    eigenvalues = 10 ** rng.uniform(0, rng.uniform(0, 8), n)
    eigenvalues[0] *= {"semidefinite": 0, "indefinite": -1}.get(kind, 1)
    A, b = rotated(eigenvalues, seed, dtype)
    if kind == "badly scaled":
        scales = 2.0 ** rng.integers(-20, 20, n)
        A = (scales[:, None] * A * scales).astype(dtype)
    A, x0 = sparse.csr_array(A), (start * rng.standard_normal(n)).astype(dtype)
    before = [array.copy() for array in (A.data, b, x0)]
    result = warned_only_of_failure(
        ss.solve, A, b, x0, rtol=rtol, maxiter=300, history=True, **options
    )
    true = np.linalg.norm((b - A @ result.x).astype(complex))
    assert result.residual_norm == pytest.approx(true, rel=1e-4, abs=0)
    assert result.success == (result.residual_norm <= rtol * np.linalg.norm(b))
    assert result.history.step.size + 1 == result.history.grad_norm.size == result.nit + 1
    if kind == "definite" and dtype != np.float32:
        assert result.status.value in ("converged", "max_iterations", "stalled", "diverged")
    for old, new in zip(before, (A.data, b, x0), strict=True):
        np.testing.assert_array_equal(old, new)


@given(
    seeds, st.sampled_from(["auto", *SOLVE_METHODS]), st.integers(-480, 480), st.integers(-480, 480)
)
def test_powers_of_two_only_scale_a_solution(seed, method, A_power, b_power):
    A, b = rotated(np.geomspace(1, 30, 8), seed)
    plain = ss.solve(sparse.csr_array(A), b, method=method)
    scaled = ss.solve(sparse.csr_array(A * 2.0**A_power), b * 2.0**b_power, method=method)
    if (
        abs(A_power) < 250
    ):  # beyond, A is rescaled and leaves the one-pass kernel for the composed one
        assert scaled.nit == plain.nit
        np.testing.assert_array_equal(scaled.x, plain.x * 2.0 ** (b_power - A_power))
    np.testing.assert_allclose(scaled.x * 2.0 ** (A_power - b_power), plain.x, atol=1e-7)


@given(st.sampled_from(WITH_A_SEARCH), st.integers(-900, 900))
def test_powers_of_two_only_scale_an_objective(method, power):
    def run(scale):
        options = {"method": method, "rtol": 1e-6, "maxiter": 60}
        return ss.minimize(
            lambda x: scale * rosen(x),
            [-1.2, 1, 0.5],
            jac=lambda x: scale * rosen_der(x),
            **options,
        )

    plain, scaled = run(1.0), run(2.0**power)
    np.testing.assert_array_equal(scaled.x, plain.x)
    assert (scaled.nfev, scaled.fun) == (plain.nfev, plain.fun * 2.0**power)


@given(st.sampled_from(SECANT_METHODS), st.integers(-900, 900))
def test_powers_of_two_only_scale_equations(method, power):
    plain, scaled = (
        ss.root(lambda x, s: s * (x**3 + x - [1, 2, 3]), np.zeros(3), scale, method=method)
        for scale in (1.0, 2.0**power)
    )
    np.testing.assert_array_equal(scaled.x, plain.x)


@given(
    seed=seeds,
    method=st.sampled_from(ss.methods("minimize")),
    line_search=st.sampled_from(["auto", "auto", "armijo", "zhang-hager", "shortened", None]),
    dtype=st.sampled_from([np.float32, np.float64]),
    bounded=st.booleans(),
    quartic=st.sampled_from([0, 1]),
)
def test_success_means_a_small_true_gradient(seed, method, line_search, dtype, bounded, quartic):
    rng = np.random.default_rng(seed)
    A, b = rotated(rng.uniform(-1, 10, 5) * 10 ** rng.uniform(-2, 2, 5), seed, dtype)
    limit = 0.5 if bounded else np.inf

    def fun(x):
        assert not (np.abs(x) > limit).any()
        return x @ A @ x / 2 - b @ x + quartic * (x**4).sum() / 4, A @ x - b + quartic * x**3

    result = warned_only_of_failure(
        ss.minimize, fun, np.ones(5, dtype), jac=True,
        hess=lambda x: A + quartic * np.diag(3 * x * x),
        method=method, line_search=line_search, bounds=(-limit, limit) if limit < 1 else None,
        gtol=1e-4, maxiter=200, history=True,
    )  # fmt: skip
    with np.errstate(all="ignore"):
        f, g = fun(result.x)
    assert result.fun == f
    np.testing.assert_allclose(result.jac, g, rtol=0, atol=1e-30)
    assert result.success == (np.abs(np.clip(g, result.x - limit, result.x + limit)).max() <= 1e-4)
    assert result.success or result.fun == result.history.fun.min()


@pytest.mark.parametrize(
    ("keyword", "make"),
    [
        ("line_search", ss.line_searches.GLL),
        ("method", ss.rules.LMSD),
        ("method", lambda memory: ss.rules.ABBmin(0.8, memory)),
        ("method", lambda cycle: ss.rules.Retard(cycle, cycle)),
    ],
)
def test_a_whole_float_serves_as_a_count(keyword, make):
    x0 = np.array([-1.2, 1.0])
    runs = [
        ss.minimize(rosen, x0, jac=rosen_der, maxiter=30, **{keyword: make(k)}) for k in (3, 3.0)
    ]
    assert runs[0].x.tolist() == runs[1].x.tolist()


def test_a_stored_method_may_hold_a_whole_float():
    vars(method := ss.directions.LBFGS()).update(memory=5.0)  # as an old pickle is restored
    assert ss.minimize(rosen, np.array([-1.2, 1.0]), jac=rosen_der, method=method).success


def test_a_problem_without_unknowns_is_solved():
    assert ss.root(lambda x: x, np.zeros(0)).success
    assert ss.minimize(lambda x: (0.0, x), np.zeros(0), jac=True).success


@pytest.mark.parametrize("method", ["auto", "cg", "bbq"])
def test_a_lone_atol_is_reached_where_rounding_allows(method):
    A, b = ss.operators.Laplacian((20, 20)).tocsr(), np.ones(400)
    assert np.linalg.norm(A @ ss.solve(A, b, atol=1e-11, method=method).x - b) <= 1e-11
    assert ss.solve(A, b, atol=1e-30, method=method).success


def test_root_reaches_a_lone_atol():
    assert abs(ss.root(lambda x: x**3 - 1e3, [1e4], atol=1e-10).x[0] ** 3 - 1e3) <= 1e-10
    assert ss.root(lambda x: x**2 - 2, [1.0], atol=1e-30).success
