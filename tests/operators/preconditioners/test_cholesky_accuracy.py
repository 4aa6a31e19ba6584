"""`Cholesky` is as accurate as LAPACK or raises, and its cost follows the fill."""

import tracemalloc

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators import Cholesky
from stepsizes.operators._preconditioners.cholesky import analysis, band
from tests.linear.random_systems import drawn
from tests.support import grid, noise, tridiagonal


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_random_systems_against_lapack(form):
    for seed in range(60):
        system = drawn(seed, np.float64)
        factor = Cholesky(form(system.A))
        if system.null.size:
            assert factor.logdet == -np.inf, seed
        else:
            logdet = 2 * np.log(linalg.cholesky(system.A).diagonal()).sum()
            assert factor.logdet == pytest.approx(logdet, abs=1e-3), seed
            assert system.error(factor @ system.b) < 30 * system.attainable() + 1e-14, seed


def test_a_beam_and_a_kernel_are_not_taken_for_singular():
    T, t = tridiagonal(4000), np.linspace(0, 1, 600)
    assert Cholesky(T @ T).logdet == pytest.approx(2 * np.log(4001), abs=1e-3)
    kernel = np.exp(-8 * np.subtract.outer(t, t) ** 2) + 1e-12 * np.eye(600)
    assert Cholesky(kernel).logdet == pytest.approx(np.linalg.slogdet(kernel)[1], rel=1e-2)


@pytest.mark.parametrize("m", [15, 100])
def test_a_singular_factor_solves_within_the_range_and_refuses_the_rest(m):
    A, b = grid(tridiagonal(m, corners=1)), noise(m * m)
    factor, b = Cholesky(A), b - b.mean()
    np.testing.assert_allclose(A @ (factor @ b), b, atol=1e-9)
    with pytest.raises(ValueError, match="not in its range"):
        factor @ (b + 0.01)


def test_a_semidefinite_kernel_is_solved():
    t = np.random.default_rng(3).random(150)
    kernel = np.exp(-8 * np.subtract.outer(t, t) ** 2)
    b = kernel @ np.cos(t)
    np.testing.assert_allclose(kernel @ ss.solve(kernel, b, M="cholesky").x, b, rtol=1e-6)


def test_a_saddle_point_matrix_is_refused():
    B = sparse.eye_array(4, 64, k=9)
    with pytest.raises(ValueError, match="not positive definite"):
        Cholesky(sparse.block_array([[grid(tridiagonal(8)), B.T], [B, None]], format="csr"))


def test_a_slight_asymmetry_is_refined_away():
    drift = 2e-7 * (sparse.eye_array(1500, k=1) - sparse.eye_array(1500, k=-1))
    A, b = sparse.csc_array(tridiagonal(1500) + drift), np.ones(1500)
    np.testing.assert_allclose(Cholesky(A) @ b, spsolve(A, b), rtol=1e-7)


@pytest.mark.parametrize("n", [3000, 7999, 8000])
def test_a_star_takes_memory_like_its_fill(n):
    spokes = sparse.csr_array((np.ones(n - 1), (np.arange(1, n), np.zeros(n - 1, int))), (n, n))
    A = csgraph.laplacian(spokes + spokes.T) + sparse.eye_array(n)
    Cholesky(A)  # loads the kernels
    tracemalloc.start()
    try:
        factor = Cholesky(A)
        assert tracemalloc.get_traced_memory()[1] < 1500 * n
    finally:
        tracemalloc.stop()
    assert factor.logdet == pytest.approx((n - 2) * np.log(2) + np.log(n + 1))


def test_a_hopeless_factor_is_refused_before_its_ordering(monkeypatch):
    for module in (analysis, band):
        monkeypatch.setattr(module, "fits_in_memory", lambda nbytes: nbytes < 5e7)
    monkeypatch.delattr(analysis, "fill_reducing_order")
    ends = np.random.default_rng(0).integers(0, 50_000, (2, 150_000))
    with pytest.raises(MemoryError, match=r"needs .* GB"):
        Cholesky(cases.graph_laplacian(*ends, 50_000, 1.0))
