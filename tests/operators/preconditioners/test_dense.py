"""Cholesky's factorisation and Nyström's approximation."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import stepsizes as ss
from stepsizes.operators import Nystrom
from stepsizes.operators._preconditioners.cholesky.band import Band
from tests.support import Counted, grid, noise, relative_residual, rotated, shuffled, tridiagonal

POINTS = np.random.default_rng(0).random((600, 2))
KERNEL = np.exp(-20 * ((POINTS[:, None] - POINTS) ** 2).sum(axis=2)) + 0.01 * np.eye(600)
b = noise(600)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_array])
def test_a_factorisation_takes_one_step(form, dtype):
    A, b = rotated(np.geomspace(1, 100, 30), dtype=dtype)
    result = ss.solve(form(A), b, M="cholesky")
    assert (result.nit, result.preconditioner, result.x.dtype) == (1, "cholesky", dtype)
    np.testing.assert_allclose(result.x, np.linalg.solve(A, b), rtol=2e-3)


def test_a_shuffled_band_is_found_again():
    A = shuffled(grid(tridiagonal(30)))
    assert Band(A, reorders=True).width <= 31
    assert ss.solve(A, noise(900), M="cholesky").nit == 1


def test_a_factorisation_names_what_it_cannot_do():
    with pytest.raises(ValueError, match="not positive definite"):
        ss.solve(np.diag([1.0, -1.0]), np.ones(2), M="cholesky")
    with pytest.raises(ValueError, match="needs the entries"):
        ss.solve(lambda v: v + v.sum(), np.ones(500), M="cholesky")


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_nystrom_cuts_the_steps_on_a_kernel(scale):
    result = ss.solve(scale * KERNEL, b, M="nystrom")
    assert 10 * result.nit < ss.solve(KERNEL, b, method="cg").nit
    assert result.nmatvec > 400
    assert relative_residual(scale * KERNEL, result.x, b) <= 1.5e-8


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_nystrom_in_other_types(dtype):
    phases = np.exp(1j * b) if dtype is np.complex128 else np.ones(600)
    A = (phases[:, None] * KERNEL * phases.conj()).astype(dtype)
    plain, helped = (
        ss.solve(A, b.astype(dtype), method="cg", M=M, rtol=1e-2) for M in (None, "nystrom")
    )
    assert helped.success
    assert 2 * helped.nit < plain.nit


def test_nystrom_uses_block_products_only_if_they_work():
    single, block = Counted(KERNEL.__matmul__), Counted(KERNEL.__matmul__)
    Nystrom(LinearOperator(KERNEL.shape, single, matmat=block, dtype=float))
    assert (single.calls, block.calls) == (1, 2)
    # SciPy's stand-in for matmat would hand this function columns, which it cannot take.
    weights = np.append(np.geomspace(1e4, 10, 10), np.ones(40))
    A = LinearOperator((50, 50), lambda v: weights * v, dtype=float)
    assert ss.solve(A, b[:50], M=Nystrom(A, 20), rtol=1.5e-8).nit <= 6


def test_the_reusable_nystrom():
    M = Nystrom(KERNEL.__matmul__, 120, like=b)
    assert repr(M) == "<Nystrom of shape (600, 600) and rank 120>"
    assert cg(KERNEL, b, M=M, maxiter=15)[1] == 0
    np.testing.assert_allclose(pickle.loads(pickle.dumps(M)) @ b, M @ b, atol=1e-12)
    with pytest.raises(ValueError, match="rank must be a positive integer"):
        Nystrom(KERNEL, 0)
