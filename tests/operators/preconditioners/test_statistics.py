"""Samples, variances and the log-determinant's gradient agree with dense NumPy."""

import importlib

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators import Cholesky, NormalEquations
from stepsizes.operators._engines import cpu
from tests.support import grid, noise, shuffled, tridiagonal


def with_dense_rows(n, count):
    A = tridiagonal(n, 3.0).tolil()
    A[:count], A[:, :count] = 1e-4, 1e-4
    return A + sparse.eye_array(n)


def one_sided_zeros(A):
    (i, j), n = A.tocoo().coords, A.shape[0]
    return sparse.csr_array((np.append(A.data, 0), (np.append(i, 0), np.append(j, n - 1))))


MATRICES = {
    "dense": lambda: grid(tridiagonal(6)).toarray(),
    "band": lambda: shuffled(grid(tridiagonal(12))),
    "long band": lambda: tridiagonal(1600) + sparse.eye_array(1600),
    "mesh": lambda: cases.delaunay(900, local=False),
    "wide fronts": lambda: shuffled(cases.grid_laplacian(12, 12, 12)),
    "dense rows": lambda: with_dense_rows(900, 140),
    "islands": lambda: shuffled(sparse.block_diag([grid(tridiagonal(5))] * 40, "csr")),
    "one-sided zeros": lambda: one_sided_zeros(cases.delaunay(900)),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_samples_and_variances(monkeypatch, name, is_complex):
    monkeypatch.setattr(cpu, "SMALLEST_SIZE", 500)
    A = MATRICES[name]()
    n, phases = A.shape[0], np.exp(1j * noise(A.shape[0])) if is_complex else np.ones(A.shape[0])
    if sparse.issparse(A):
        i, j = (A := sparse.csr_array(A)).tocoo().coords
        A.data = A.data * phases[i] * phases[j].conj()
    else:
        A, (i, j) = A * np.outer(phases, phases.conj()), np.indices((n, n)).reshape(2, -1)
    factor, inverse = Cholesky(A), np.linalg.inv(A.toarray() if sparse.issparse(A) else A)
    selected, root = factor.selected_inverse(), factor.sample(np.eye(n))
    assert selected.nnz == len(i)
    np.testing.assert_allclose(selected[i, j], inverse[i, j], atol=1e-10)
    np.testing.assert_allclose(root[:50] @ root.conj().T, inverse[:50], atol=1e-10)
    np.testing.assert_allclose(factor.sample(noise(n)), root @ noise(n), atol=1e-10)


def test_a_singular_matrix_has_neither():
    factor = Cholesky(grid(tridiagonal(5, corners=1)))
    for use in (factor.selected_inverse, lambda: factor.sample(np.ones(25))):
        with pytest.raises(ValueError, match="singular"):
            use()


SMALL = grid(tridiagonal(4))
HERMITIAN = SMALL + 0.2j * (sparse.triu(SMALL) - sparse.tril(SMALL))


@pytest.mark.parametrize("A", [SMALL, HERMITIAN], ids=["real", "complex"])
@pytest.mark.parametrize("layout", ["to_dense", "to_sparse_coo", "to_sparse_csr"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_the_gradient_of_logdet_in_pytorch(A, layout):
    torch = pytest.importorskip("torch")
    dense = torch.asarray(A.toarray()).requires_grad_()
    given = getattr(dense.detach(), layout)().requires_grad_()
    (3 * (logdet := Cholesky(given).logdet)).backward()
    (3 * (expected := torch.linalg.slogdet(dense)[1])).backward()
    torch.testing.assert_close(logdet, expected)
    mask = 1 if layout == "to_dense" else dense.detach() != 0
    torch.testing.assert_close(given.grad.to_dense(), dense.grad * mask)
    with pytest.raises(ValueError, match="singular"):
        _ = Cholesky(torch.ones((2, 2), requires_grad=True)).logdet
    with pytest.raises(TypeError, match=r"torch\.func"):
        torch.func.grad(lambda own: Cholesky(own).logdet)(dense.detach())


@pytest.mark.parametrize("A", [SMALL, HERMITIAN], ids=["real", "complex"])
@pytest.mark.parametrize("layout", ["dense", "BCOO", "BCSR"])
def test_the_gradient_of_logdet_in_jax(A, layout):
    jax = pytest.importorskip("jax")
    kind = getattr(importlib.import_module("jax.experimental.sparse"), layout, None)

    def matrix(power):
        dense = A.toarray() * (power + np.eye(16))
        return kind.fromdense(dense, nse=70) if kind else dense

    def ours(power):
        return Cholesky(matrix(power)).logdet

    def theirs(power):
        return jax.numpy.linalg.slogdet(A.toarray() * (power + np.eye(16)))[1]

    with jax.enable_x64():
        expected = jax.value_and_grad(theirs)(0.7)
        for run in (jax.value_and_grad(ours), jax.jit(jax.value_and_grad(ours))):
            np.testing.assert_allclose(run(0.7), expected)
        assert np.isnan(jax.jit(ours)(-5.0))
        with pytest.raises(TypeError, match="first derivatives"):
            jax.hessian(ours)(0.7)
        with pytest.raises(ValueError, match="singular"):
            jax.grad(lambda size: Cholesky(size * np.ones((2, 2))).logdet)(1.0)


def test_fixed_effects_get_a_preconditioner():
    X, y = cases.fixed_effects(20_000), noise(100_000)
    result = ss.solve(normal := NormalEquations(X, 1e-6), normal.rhs(y), rtol=1e-8)
    assert np.linalg.norm(X.T @ (X @ result.x - y) + 1e-6 * result.x) < 2e-8 * np.linalg.norm(
        X.T @ y
    )
    assert result.nit < ss.solve(normal, normal.rhs(y), rtol=1e-8, M="jacobi").nit / 2


def test_a_dense_row_is_not_multiplied_out():
    n = 300_000
    X = sparse.vstack(
        [sparse.eye_array(n, k=1) - 1.05 * sparse.eye_array(n), np.full((1, n), 1e-3)]
    )
    x = ss.solve(normal := NormalEquations(X), normal.rhs(y := noise(n + 1)), rtol=1e-3).x
    assert np.linalg.norm(X.T @ (X @ x - y)) <= 1e-3 * np.linalg.norm(X.T @ y)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("seed", range(4))
def test_unscaled_regressors_give_the_least_sum_of_squares(form, dtype, seed):
    Z = noise(2000, 30, seed=seed)
    X = (Z + 2 * Z[:, :1] + 1) * np.logspace(-3, 6, 30)
    X[:, 0], X[:, 1] = 1, 2000 + 10 * Z[:, 1]
    X, y = X.astype(dtype), (Z.sum(axis=1) + noise(2000, seed=9)).astype(dtype)
    x = ss.solve(normal := NormalEquations(form(X)), normal.rhs(y)).x
    least = np.linalg.lstsq(X.astype(float) / abs(X).max(axis=0), y)[1][0]
    assert np.sum((X.astype(float) @ x - y) ** 2) < (1 + 1e-3) * least
