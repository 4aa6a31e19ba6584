import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LaplacianNd, aslinearoperator, bicg, cg, lsqr

import stepsizes as ss
from stepsizes.operators import Laplacian, NormalEquations, Stencil, as_operator, check_operator
from tests.support import rotated, tridiagonal

rng = np.random.default_rng(0)


@pytest.mark.parametrize("grid", [(1,), (37,), (2, 1), (9, 20), (5, 1, 7), (6, 7, 19)])
@pytest.mark.parametrize("width", [1, 3, 5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_a_stencil_is_a_correlation(either_path, grid, width, dtype):
    weights = rng.standard_normal((3,) * (len(grid) - 1) + (width,))
    weights, added = weights + np.flip(weights), rng.random(grid).astype(np.float32)
    x = (rng.standard_normal(grid) * (1 + 2j if dtype == np.complex128 else 1)).astype(dtype)
    stencil = Stencil(weights, grid, added)
    expected = ndimage.correlate(x, weights, mode="constant") + added * x
    tolerance = 300 * np.finfo(dtype).eps
    assert (stencil @ x).dtype == dtype
    np.testing.assert_allclose(stencil @ x, expected, atol=tolerance)
    np.testing.assert_allclose(stencil.tocsr() @ x.ravel(), expected.ravel(), atol=tolerance)
    np.testing.assert_allclose(stencil.diagonal(), stencil.tocsr().diagonal(), atol=1e-6)


@pytest.mark.parametrize("grid", [(7,), (4, 5), (3, 4, 5)])
def test_the_laplacian_is_scipys_negated(either_path, grid):
    expected = -LaplacianNd(grid, boundary_conditions="dirichlet").toarray()
    assert isinstance(Laplacian(grid), ss.operators.Operator)
    np.testing.assert_array_equal(Laplacian(grid) @ np.eye(len(expected)), expected)
    assert cg(Laplacian(grid), np.ones(len(expected)))[1] == 0


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (([-1, 2, -2], 5), "not symmetric"),
        (([-1, -1], 5), "odd length"),
        (([-1, 2, -1], (5, 5)), "2 axes"),
        (([-1, 2, -1], 0), "positive integers"),
        (([-1, np.nan, -1], 5), "finite"),
        (([-1, 2, -1], 5, np.ones(4)), r"\(4,\).*\(5,\)"),
    ],
)
def test_bad_stencils_are_refused(arguments, text):
    with pytest.raises(ValueError, match=text):
        Stencil(*arguments)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array, aslinearoperator])
@pytest.mark.parametrize("phase", [1, 1j])
def test_normal_equations_agree_with_lsqr(form, phase):
    A, b = (
        rng.standard_normal((30, 8)) + phase * rng.standard_normal((30, 8)),
        rng.standard_normal(30),
    )
    normal = NormalEquations(form(A), damping=4.0)
    result = ss.solve(normal, normal.rhs(b), rtol=1e-12)
    np.testing.assert_allclose(
        result.x, lsqr(A, b.astype(A.dtype), damp=2.0, atol=0, btol=0)[0], atol=1e-9
    )
    assert (result.preconditioner == "jacobi") == (form is not aslinearoperator)


@pytest.mark.parametrize("make", [tridiagonal, lambda n: tridiagonal(n).toarray()])
def test_as_operator_takes_a_snapshot(either_path, make):
    matrix = make(5)
    operator = as_operator(matrix)
    matrix *= 2
    np.testing.assert_allclose(ss.solve(operator, [1, 0, 0, 0, 1]).x, 1)
    np.testing.assert_allclose(ss.solve(operator, [1j, 0, 0, 0, 1j]).x, 1j)


def test_the_checker_finds_each_fault():
    A, b = rotated(np.linspace(1, 9, 50), dtype=complex)

    def verdict(operator):
        report = check_operator(operator, like=b.real)
        return report.linear, report.symmetric, report.positive_definite

    assert check_operator(A)
    assert verdict(A.__matmul__) == (True, True, True)
    assert verdict(A - 1.1 * np.eye(50)) == (True, True, False)
    assert verdict(np.tril(A))[:2] == (True, False)
    assert not verdict(lambda x: x + 1)[0]
    for n in range(3, 40):
        assert "not positive definite" in check_operator(tridiagonal(n, corners=1)).message
    with pytest.raises(TypeError, match="like"):
        check_operator(np.sin)


@pytest.mark.parametrize("kind", ["Multigrid", "Nystrom", "Cholesky"])
def test_a_preconditioner_has_the_adjoint_that_scipy_asks_for(kind):
    A = ss.operators.Laplacian((20, 20)).tocsr()
    assert bicg(A, np.ones(400), M=getattr(ss.operators, kind)(A))[1] == 0


@pytest.mark.parametrize("keep", [as_operator, ss.LinearSolver])
@pytest.mark.parametrize(
    ("n", "words"), [(-1, "n must be"), (2.5, "n must be"), ("3", "n must be"), (7, "n is 7")]
)
def test_a_wrong_size_is_refused(keep, n, words):
    with pytest.raises(ValueError, match=words):
        keep(np.eye(3), n)


def test_lists_give_a_grid():
    assert ss.solve(as_operator(lambda x: 2 * x, [3, 4]), np.ones((3, 4))).x == pytest.approx(0.5)
    entries = [[1.0, 2.0], [3.0, 4.0]]
    assert (ss.operators.Diagonal(entries) @ np.ones((2, 2))).tolist() == entries


def test_no_columns_give_no_columns():
    assert (Laplacian(4) @ np.ones((4, 0))).shape == (4, 0)
    assert NormalEquations(np.ones((5, 4))).rhs(np.ones((5, 0))).shape == (4, 0)
