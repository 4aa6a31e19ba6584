"""With no tolerance given, x is about as accurate as a direct solver's. The tests assert errors."""

import os

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, spsolve

import stepsizes as ss
from asv_benchmarks import cases
from tests.linear.random_systems import drawn
from tests.support import failing, grid, noise, tridiagonal

FORMS = {
    "dense": np.asarray,
    "sparse": sparse.csr_array,
    "function": lambda A: sparse.csr_array(A).__matmul__,
}
SEEDS = range(int(os.environ.get("STEPSIZES_EXAMPLES", "100")))


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def links(conductances):
    """The Laplacian of a chain."""
    differences = sparse.csr_array(np.diff(np.eye(len(conductances) + 1), axis=0))
    return differences.T @ sparse.diags_array(conductances) @ differences


def faulted(m, seal):
    """Flow between two walls, through faults at a quarter and at three quarters of the way."""
    across, walls = np.ones(m - 1), np.isin(np.arange(m), [0, m - 1])
    across[[m // 4, 3 * m // 4]] = seal
    A = sparse.kronsum(links(np.ones(m - 1)), links(across) + sparse.diags_array(1.0 * walls))
    return sparse.csr_array(A), 1.0 * (np.arange(m * m) < m)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "enough"), [(np.float64, 1e-4), (np.float32, 3e-3)])
def test_random_systems_against_a_refined_direct_solution(form, dtype, enough):
    errors, ratios = [], []
    for seed in SEEDS:
        system = drawn(seed, dtype)
        if (attainable := system.attainable()) < 1e-2:
            result = ss.solve(FORMS[form](system.A), system.b, maxiter=10_000)
            # A dense function gets no preconditioner, so it may run out of iterations.
            if form == "function" and result.status is ss.Status.MAX_ITERATIONS:
                continue
            errors.append(found := system.error(result.x))
            assert found < max(enough, 30 * attainable), seed
            ratios.append(result.error_estimate / max(found, np.finfo(dtype).eps))
    assert len(errors) > 0.9 * len(SEEDS)
    assert np.median(errors) < 1e-3 * np.finfo(dtype).eps ** 0.5 + 30 * np.finfo(dtype).eps
    assert np.quantile(ratios, 0.1) > 0.1
    assert np.median(ratios) < 100


@pytest.mark.parametrize("form", ["sparse", "function"])
@pytest.mark.parametrize("m", [40, 100])
@pytest.mark.parametrize(("dtype", "seal", "most"), [(float, 1e-8, 1e-4), (np.float32, 1e-3, 1e-2)])
def test_sealing_faults(form, m, dtype, seal, most):
    A, b = faulted(m, seal)
    result = ss.solve(FORMS[form](A.astype(dtype)), b.astype(dtype))
    assert error(result.x, spsolve(A, b)) < most


@pytest.mark.parametrize("starts_warm", [False, True])
def test_a_warm_spot_spreads_in_a_single_precision_time_loop(starts_warm):
    A = sparse.csr_array(sparse.eye_array(60) + 0.4 * links(np.ones(59)))
    exact = 300 + 1.0 * (abs(np.arange(60) - 20) < 4)
    u = exact.astype(np.float32)
    for _ in range(100):
        u = ss.solve(A.astype(np.float32), u, u if starts_warm else None).x
        exact = spsolve(A, exact)
    assert abs(u - exact).max() < 0.02


def test_a_function_in_mixed_units():
    A = sparse.block_diag([1e9 * tridiagonal(50), sparse.eye_array(5)], "csr")
    exact = 2 + np.sin(np.arange(55))
    assert error(ss.solve(A.__matmul__, A @ exact).x, exact) < 1e-6


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("options", [{}, {"method": "cg"}, {"method": "bbq"}, {"M": "amg"}])
def test_the_estimate_covers_the_error_and_is_printed(rtol, options):
    A, b = cases.variable_diffusion(40, 40), noise(1600)
    result = ss.solve(A, b, rtol=rtol, **options)
    found = max(error(result.x, spsolve(sparse.csc_array(A), b)), 1e-14)
    assert found / 3 < max(result.error_estimate, 1e-14) < 3000 * found
    assert "error_estimate" in repr(result)


def test_a_run_that_is_cut_short_claims_no_success_for_a_small_residual():
    A, b = faulted(40, 1e-8)
    small = ss.solve(A, b, method="cg", rtol=1e-7)
    assert error(small.x, spsolve(A, b)) > 0.1
    assert not ss.solve(A, b, method="cg", maxiter=small.nit + 5).success


def test_the_constant_of_a_singular_system_survives_a_switch():
    solver, chosen = ss.LinearSolver(grid(tridiagonal(30, corners=1))), set()
    for seed in range(5):
        b = noise(900, seed=seed)
        result = solver.solve(b - b.mean(), np.full(900, 7.0))
        chosen.add(result.preconditioner)
        assert abs(result.x.mean()) < 1e-12
    assert "cholesky" in chosen


def beam(n):
    """So ill-conditioned that no x has a residual of the square root of epsilon."""
    return sparse.csr_array(tridiagonal(n) @ tridiagonal(n))


def test_rounding_level_is_a_success_unless_a_tolerance_is_given():
    A, b = beam(1500), np.ones(1500)
    result = ss.solve(A, b)
    assert result.residual_norm > 1e-7 * np.linalg.norm(b)
    assert (result.success, result.preconditioner) == (True, "cholesky")
    assert error(result.x, spsolve(tridiagonal(1500), spsolve(tridiagonal(1500), b))) < 1e-3
    assert failing(ss.solve, A, b, rtol=1e-8).status is ss.Status.STALLED


def test_the_inverse_serves_eigsh_at_rounding_level():
    inverse = ss.LinearSolver(A := beam(300)).inverse(rtol=1e-10)
    assert isinstance(inverse, LinearOperator)
    exact = (2 * np.sin(np.pi * np.arange(1, 4) / 602)) ** 4
    found = eigsh(A, 3, sigma=0, OPinv=inverse, v0=noise(300))[0]
    np.testing.assert_allclose(np.sort(found), exact, rtol=1e-6)


def test_a_named_factor_is_exact_after_a_small_update():
    L, heat = grid(tridiagonal(50)), np.eye(1, 2500)[0]
    solver = ss.LinearSolver(L + sparse.eye_array(2500), M="cholesky")
    solver.solve(heat)
    solver.update(A := sparse.csc_array(L + 1.02 * sparse.eye_array(2500)))
    np.testing.assert_allclose(solver.solve(heat).x, spsolve(A, heat), rtol=1e-9)
