"""The matrix of a function is recovered exactly, or given up on promptly."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._internal import Recovery
from tests.support import Counted, grid, noise, relative_residual, tridiagonal

PLANE = grid(tridiagonal(100))


def recover(function, like):
    counted = Counted(function)
    operator = adapt_like(counted, like)
    with outside_a_solve(operator, like) as vectors:
        recovery = Recovery(operator, operator._bind(vectors, "A", False), vectors)
        recovered = recovery.recover()
    assert recovery.nmatvec == counted.calls
    return recovered and recovered.matrix._array, counted.calls


def two_species(u):
    return 3 * u - ndimage.laplace(u) - u[::-1]


def in_place(u):
    u -= ndimage.laplace(u)
    return u


LOCAL = {
    "slices": (cases.by_slices(40), (1600,), 10),
    "mirrored edges": (lambda u: -ndimage.laplace(u), (30, 41), 12),
    "periodic": (lambda u: -ndimage.laplace(u, mode="wrap"), (11, 12, 13), 40),
    "periodic box": (lambda u: ndimage.uniform_filter(u, 3, mode="wrap"), (40, 50), 110),
    "components first": (two_species, (2, 20, 30), 20),
    "components last": (lambda u: two_species(u.T).T, (20, 30, 2), 20),
    "overwrites": (in_place, (200, 200), 12),
    "elasticity": (cases.elasticity(20, 2).__matmul__, (760,), 60),
    "tiny": (lambda u: u + u.sum(), (5,), 12),
}


@pytest.mark.parametrize("kind", LOCAL)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_local_operators_are_recovered(kind, dtype):
    function, shape, most_products = LOCAL[kind]
    u = noise(*shape).astype(dtype)
    matrix, products = recover(function, u)
    assert products <= most_products
    np.testing.assert_allclose(
        matrix @ u.ravel(), function(u.copy()).ravel(), atol=1e4 * np.finfo(dtype).eps
    )


@settings(max_examples=40)
@given(st.integers(2, 300), st.sets(st.integers(1, 299), max_size=6), st.booleans())
def test_any_few_diagonals_are_recovered_exactly(n, offsets, is_complex):
    A = sparse.diags_array(noise(n))
    for k in (k for k in offsets if k < n):
        values = noise(n - k, seed=k) * (1 + 2j if is_complex else 1)
        A = A + sparse.diags_array([values, values.conj()], offsets=[k, -k])
    matrix, _ = recover(A.__matmul__, np.zeros(n, A.dtype))
    np.testing.assert_array_equal(matrix.toarray(), A.toarray())


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(0, 3), st.sampled_from("dDfF"))
def test_any_sparse_pattern_is_recovered(seed, dense_rows, dtype):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(400, 3000))
    rows = np.append(rng.integers(n, size=3 * n), np.repeat(np.arange(dense_rows) + 9, n // 2))
    values = rng.uniform(1, 2, rows.size) * (np.exp(1j * rows) if dtype.isupper() else 1)
    A = sparse.csr_array((values, (rows, rng.integers(n, size=rows.size))), (n, n))
    A = (A + A.conj().T + 20 * sparse.eye_array(n)).astype(dtype)
    matrix, products = recover(A.__matmul__, np.zeros(n, dtype))
    assert matrix is not None
    assert products < (200 if dtype in "dD" else 600)
    assert abs(matrix - A).max() <= 1e5 * np.finfo(dtype).eps


def network(n, decades, seed):
    """A graph with hubs, whose weights span so many decades."""
    rng, i = np.random.default_rng(seed), np.repeat(np.arange(1, n), 2)
    j = (i * rng.random(i.size) ** 2).astype(int)
    W = sparse.csr_array((10 ** (decades * (rng.random(i.size) - 0.5)), (i, j)), (n, n))
    return sparse.diags_array((W + W.T).sum(axis=1) + 0.01) - W - W.T


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dtype", "decades", "error"), [("d", 10, 1e-6), ("f", 5, 0.03)])
def test_small_rows_are_recovered_beside_large_ones(dtype, decades, error, seed):
    A = network(10_000, decades, seed)
    matrix, _ = recover(lambda u: (A @ u).astype(dtype), np.zeros(10_000, dtype))
    root = sparse.diags_array(A.diagonal() ** -0.5)
    assert abs(root @ (matrix - A) @ root).max() <= error


@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize(("count", "weight"), [(1, 1), (12, 1), (2000, 0.02)])
def test_a_kept_solver_follows_a_graph_that_gains_edges(count, weight, dtype):
    A, b, rng = network(5000, 1, seed=0), noise(5000).astype(dtype), np.random.default_rng(0)
    solver, rtol = ss.LinearSolver(A.astype(dtype).__matmul__, 5000, M="cholesky"), 1e-4
    for _ in range(4):
        assert relative_residual(A, solver.solve(b, rtol=rtol).x, b) <= 1.1 * rtol
        first, second = (sparse.eye_array(5000).tocsr()[rng.choice(5000, count)] for _ in "ij")
        A = A + weight * (first - second).T @ (first - second)
        solver.update(A.astype(dtype).__matmul__)


@pytest.mark.parametrize("n", [3000, 30_000])
@pytest.mark.parametrize("M", [None, "jacobi", "amg", "cholesky"])
def test_a_rough_matrix_costs_no_accuracy(n, M):
    A, b = network(n, 6, seed=0), noise(n).astype("f")
    result = ss.solve(lambda u: (A @ u).astype("f"), b, M=M, rtol=1e-2)
    assert result.success
    assert relative_residual(A, result.x, b) <= 1.01e-2


@pytest.mark.parametrize("seed", range(3))
def test_a_badly_scaled_function_is_factorised(seed):
    scales = sparse.diags_array(10 ** np.random.default_rng(seed).uniform(-4, 4, 3000))
    A, x = scales @ network(3000, 1, seed) @ scales, noise(3000)
    result = ss.solve(A.__matmul__, A @ (x / scales.diagonal()), M="cholesky")
    np.testing.assert_allclose(scales @ result.x, x, atol=1e-6)


def test_entries_whose_squares_underflow_end_the_probing():
    matrix, products = recover((1e-300 * network(3000, 1, seed=0)).__matmul__, np.zeros(3000))
    assert matrix is None
    assert products < 200


@pytest.mark.parametrize(
    ("function", "most_products"),
    [
        (lambda u: np.fft.ifft(np.fft.fft(u) / (1 + np.fft.fftfreq(u.size) ** 2)).real, 2),
        (lambda u: PLANE @ u + 1e-9 * u.mean(), 2),
        (lambda u: PLANE @ u + (np.arange(u.size) > 5000) * u[5001:].sum(), 4),
        (lambda u: PLANE @ u + u**3, 18),
        ((PLANE + 0.1 * sparse.tril(PLANE)).__matmul__, 10),
        (lambda u: np.nan * u, 2),
    ],
    ids=["FFT", "global", "half global", "nonlinear", "not symmetric", "NaN"],
)
def test_anything_else_is_given_up_on(function, most_products):
    matrix, products = recover(function, np.zeros(10_000))
    assert matrix is None
    assert products <= most_products


@pytest.mark.parametrize(("M", "most_steps"), [("jacobi", 900), ("amg", 20), ("cholesky", 1)])
def test_named_preconditioners_work_on_functions(M, most_steps):
    A, b = cases.by_cells(cases.porous((60, 60), 3)), noise(60, 60)
    function = Counted(lambda u: (A @ u.ravel()).reshape(60, 60))
    for form, rhs in ((function, b), (aslinearoperator(A), b.ravel())):
        result = ss.solve(form, rhs, M=M)
        assert result.nit <= most_steps
        assert relative_residual(A, result.x.ravel(), b.ravel()) <= 1.5e-8
    assert function.calls <= 11


def test_success_is_verified_with_the_function_itself():
    seen = []
    result = ss.solve(lambda u: seen.append(u.copy()) or PLANE @ u, noise(10_000))
    assert "Recovered the matrix" in result.message
    assert len(seen) < 40 < result.nmatvec
    np.testing.assert_array_equal(seen[-1], result.x)


def test_a_kept_function_may_change():
    shift, b = [1e-3], noise(10_000)
    function = Counted(lambda u: PLANE @ u + shift[0] * u)
    A = ss.operators.as_operator(function, 10_000)
    ss.solve(A, b)
    function.calls = 0
    ss.solve(A, b)
    assert function.calls <= 3
    shift[0] = 0.5
    for M in (None, "amg"):
        x = ss.solve(A, b, M=M).x
        assert relative_residual(PLANE + 0.5 * sparse.eye_array(10_000), x, b) <= 1.5e-8
