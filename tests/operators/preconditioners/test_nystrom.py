"""``M="nystrom"`` chooses its rank, and costs little where no rank would help."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, gmres
from scipy.spatial.distance import cdist

import stepsizes as ss
from stepsizes.operators import NormalEquations, Nystrom
from tests.support import Counted, grid, noise, relative_residual, tridiagonal

POINTS = np.random.default_rng(0).random((800, 2))
KERNEL = np.exp(-20 * cdist(POINTS, POINTS) ** 2) + 0.01 * np.eye(800)
PLANE = grid(tridiagonal(70))
b = noise(800)


def with_and_without(A, b, rtol=1e-6):
    results = [ss.solve(A, b, method="cg", M=M, rtol=rtol) for M in ("nystrom", None)]
    assert all(result.success for result in results)
    return results


def set_up_matvecs(helped, plain):
    return (helped.nmatvec - helped.nit) - (plain.nmatvec - plain.nit)


def sparse_ridge(rows, features, per_row, has_common_features):
    rng = np.random.default_rng(0)
    draws = rng.random(rows * per_row)
    columns = features**draws - 1 if has_common_features else features * draws
    places = np.repeat(np.arange(rows), per_row), columns.astype(int)
    normal = NormalEquations(
        sparse.csr_array((rng.random(draws.size), places), (rows, features)), 1
    )
    return normal, normal.rhs(noise(rows))


@pytest.mark.parametrize("has_common_features", [False, True])
def test_nothing_is_set_up_if_a_basis_would_cost_more_than_the_matvec(has_common_features):
    helped, plain = with_and_without(*sparse_ridge(1000, 20_000, 20, has_common_features))
    assert set_up_matvecs(helped, plain) == 0
    assert helped.nit <= 1.05 * plain.nit


@pytest.mark.parametrize(
    "system",
    [
        (PLANE.__matmul__, noise(4900)),
        (LinearOperator(PLANE.shape, PLANE.dot, matmat=PLANE.dot, dtype=float), noise(4900)),
        sparse_ridge(3000, 2000, 50, False),
    ],
    ids=["function", "operator", "sparse ridge"],
)
def test_a_few_matvecs_show_that_no_rank_would_help(system):
    helped, plain = with_and_without(*system)
    assert set_up_matvecs(helped, plain) <= 13
    assert helped.nit <= 1.05 * plain.nit


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("is_operator", [False, True])
def test_without_block_products_the_set_up_is_repaid_in_one_solve(scale, is_operator):
    function = (scale * KERNEL).__matmul__
    A = LinearOperator(KERNEL.shape, function, dtype=float) if is_operator else function
    helped, plain = with_and_without(A, b)
    assert helped.nmatvec < 0.5 * plain.nmatvec
    assert 5 * helped.nit < plain.nit
    assert relative_residual(scale * KERNEL, helped.x, b) <= 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_function_in_other_types(dtype):
    phases = np.exp(1j * b) if dtype is np.complex128 else np.ones(800)
    A = (phases[:, None] * KERNEL * phases.conj()).astype(dtype)
    helped, plain = with_and_without(A.__matmul__, b.astype(dtype), rtol=1e-2)
    assert 3 * helped.nit < plain.nit


@pytest.mark.parametrize("leading", [[], [1e3], [1e6, 1e5, 1e4, 1e3]])
def test_a_spectrum_of_a_few_values_ends_the_search(leading):
    values = np.append(leading, np.ones(800 - len(leading)))
    helped, plain = with_and_without(values.__mul__, b)
    assert set_up_matvecs(helped, plain) <= 8
    assert helped.nit <= plain.nit


def test_a_kernel_with_block_products_takes_few_single_ones():
    single, block = Counted(KERNEL.__matmul__), Counted(KERNEL.__matmul__)
    A = LinearOperator(KERNEL.shape, single, matmat=block, dtype=float)
    known = ss.solve(KERNEL, b, M=Nystrom(KERNEL), rtol=1.5e-8)
    assert ss.solve(A, b, M="nystrom", rtol=1.5e-8).nit <= known.nit + 1
    assert block.calls == 2
    assert single.calls <= known.nit + 20


def test_ridge_regression_on_dense_correlated_features():
    normal = NormalEquations(noise(900, 500) / np.arange(1, 501), 1e-2)
    helped, plain = with_and_without(normal, normal.rhs(noise(900)))
    assert 8 * helped.nit < plain.nit


def test_a_given_rank_is_kept_where_it_does_not_help():
    assert repr(Nystrom(PLANE, 30)).endswith("rank 30>")


def scattered_kernel(dimensions, profile, shift):
    points = np.random.default_rng(1).random((1000, dimensions))
    return profile(cdist(points, points)) + shift * np.eye(1000)


KERNELS = {
    "smooth": (3, lambda r: np.exp(-10 * r * r), 0.01),
    "narrow": (2, lambda r: np.exp(-200 * r * r), 0.01),
    "easy": (8, lambda r: np.exp(-r), 0.1),
}


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("kind", KERNELS)
def test_unasked_it_loses_few_matvecs_to_scipy(kind, is_warm, rtol):
    A, rhs = scattered_kernel(*KERNELS[kind]), noise(1000)
    x0 = noise(1000, seed=3) / 100 * is_warm
    ours, theirs = Counted(A.__matmul__), Counted(A.__matmul__)
    assert relative_residual(A, ss.solve(ours, rhs, x0, rtol=rtol).x, rhs) <= rtol
    cg(LinearOperator(A.shape, theirs, dtype=float), rhs, x0, rtol=rtol)
    assert ours.calls <= 1.2 * theirs.calls + 2  # which probe the scales, and verify x


@pytest.mark.parametrize("kind", KERNELS)
def test_one_solve_takes_about_the_iterations_of_exact_arithmetic(kind):
    """SciPy's GMRES keeps its basis orthogonal, and no Krylov method has a smaller residual."""
    A, rhs = scattered_kernel(*KERNELS[kind]), noise(1000)
    theirs = Counted(A.__matmul__)
    gmres(LinearOperator(A.shape, theirs, dtype=float), rhs, rtol=1e-4, restart=1000)
    assert ss.solve(A.__matmul__, rhs, M="nystrom", rtol=1e-4).nmatvec <= 1.15 * theirs.calls + 15


def test_a_solver_does_not_set_up_again_for_a_function_that_has_not_changed():
    A = scattered_kernel(3, KERNELS["smooth"][1], 1e-4)
    solver = ss.LinearSolver(A.__matmul__, 1000)
    _, *later = (solver.solve(noise(1000, seed=seed), rtol=1e-6) for seed in range(4))
    assert all(own.preconditioner == "nystrom" and own.nmatvec < own.nit + 20 for own in later)


@pytest.mark.parametrize("seed", range(8))
def test_an_ill_conditioned_kernel_gains_whatever_its_points(seed):
    points = np.random.default_rng(seed).random((600, 3))
    A = np.exp(-10 * cdist(points, points) ** 2) + 1e-4 * np.eye(600)
    assert ss.solve(A.__matmul__, noise(600, seed=seed), rtol=1e-6).nmatvec < 600  # CG takes 2500


@pytest.mark.parametrize("M", [None, "nystrom"])
def test_the_estimate_covers_the_error_for_a_smooth_b(M):
    A = scattered_kernel(3, KERNELS["smooth"][1], 1e-4)
    rhs = np.sin(np.random.default_rng(1).random((1000, 3)) @ [1, 2, 3])
    result, exact = ss.solve(A.__matmul__, rhs, M=M, rtol=1e-4), np.linalg.solve(A, rhs)
    assert result.error_estimate > np.linalg.norm(result.x - exact) / np.linalg.norm(exact) / 3


def test_a_start_that_is_unlike_b():
    A = scattered_kernel(3, KERNELS["smooth"][1], 1e-6)
    rhs = np.linalg.eigh(A)[1][:, -1]
    result = ss.solve(A.__matmul__, rhs, noise(1000), M="nystrom", rtol=1e-6, maxiter=2000)
    assert relative_residual(A, result.x, rhs) <= 1e-6
