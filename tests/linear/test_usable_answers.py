"""Systems as clients bring them, on which passing the test is not enough, or too much to ask."""

import warnings
from functools import partial

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu, spsolve
from skfem.models.poisson import laplace, unit_load

import stepsizes as ss
from asv_benchmarks import cases, sequences, simulations
from stepsizes import Status
from tests.support import SOLVE_METHODS, failing, grid, noise, relative_residual, tridiagonal

# On both sides of the size from which the kernels and multigrid are used.
both_sizes = pytest.mark.parametrize("m", [20, 130])


def rim(m):
    is_outer = np.ones((m, m), bool)
    is_outer[1:-1, 1:-1] = False
    return is_outer.ravel()


def penalised(m, p, value=1.0):
    A = sparse.csr_array(grid(tridiagonal(m)) + sparse.diags_array(p * rim(m)))
    return A, np.where(rim(m), p * value, 1 / m**2)


def enforced(m, stiffness=1.0, load=1.0):
    inner = sparse.diags_array(float(stiffness) * ~rim(m))
    A = sparse.csr_array(inner @ grid(tridiagonal(m)) + sparse.diags_array(1.0 * rim(m)))
    return A, np.where(rim(m), 2 + np.sin(np.arange(m * m) / 50), stiffness * load / m**2)


def assert_solves(result, A, b, accuracy=2e-5):
    x, scale = getattr(result, "x", result), sparse.diags_array(1 / A.diagonal())
    exact = spsolve((scale @ A).tocsc(), scale @ b)
    assert abs(x - exact).max() <= accuracy * abs(exact).max()


def condensed_steps(m, b, **options):
    """The steps on the inner points, for boundary values that `b` holds."""
    G, inner = grid(tridiagonal(m)), ~rim(m)
    return ss.solve(G[inner][:, inner], (b * inner - G @ (b * ~inner))[inner], **options).nit


@both_sizes
@pytest.mark.parametrize("p", [1e5, 1e10, 1e16, 1e30])
@pytest.mark.parametrize("value", [0, 1, 0.37])
@pytest.mark.parametrize("M", [None, "jacobi", "amg", "cholesky"])
def test_penalty_boundaries_leave_the_interior_solved(m, p, value, M):
    A, b = penalised(m, p, value)
    result = ss.solve(A, b, M=M)
    assert "But" not in result.message
    assert_solves(result, A, b)
    assert relative_residual(A, result.x, b) <= 1.5e-8
    if M in ("jacobi", "amg"):
        assert result.nit <= 1.5 * condensed_steps(m, np.where(rim(m), value, b), M=M)


@pytest.mark.parametrize("method", SOLVE_METHODS)
@pytest.mark.parametrize("p", [1e10, 1e30])
def test_penalty_boundaries_under_every_method(either_path, method, p):
    A, b = penalised(12, p)
    assert_solves(ss.solve(A, b, method=method, M="jacobi"), A, b)
    with warnings.catch_warnings(action="ignore"):
        result = ss.solve(A, b, method=method, maxiter=2000)
    assert result.status is not Status.SINGULAR
    if result.success:
        assert_solves(result, A, b)


@both_sizes
@pytest.mark.parametrize("p", [1e10, 1e30])
def test_penalty_boundaries_in_other_forms(m, p):
    A, b = penalised(m, p)
    for form in (A.__matmul__, aslinearoperator(A), ss.operators.Laplacian((m, m), p * rim(m))):
        assert_solves(ss.solve(form, b), A, b)
    assert_solves(ss.solve(A, np.column_stack([noise(m * m), b])).x[:, 1], A, b)
    assert_solves(ss.solve(A, b, x0=1.0 * rim(m), rtol=1e-8), A, b)
    assert_solves(ss.compat.cg(A, b, rtol=1e-8, M=sparse.diags_array(1 / A.diagonal()))[0], A, b)


@both_sizes
@pytest.mark.parametrize("p", [1e6, 1e10, 1e20, 1e30])
def test_penalty_boundaries_in_single_precision(m, p):
    A, b = penalised(m, p)
    with warnings.catch_warnings(action="ignore"):
        result = ss.solve(A.astype(np.float32), b.astype(np.float32), rtol=1e-5)
    if p <= 1e10:
        assert_solves(result, A, b, 1e-2)
    else:  # the squares of the inner rows underflow
        assert "rows of A differ in scale" in result.message


def test_a_doubt_is_in_the_message():
    A, b = penalised(20, 1e10)
    for result in (
        ss.solve(A, b, rtol=1e-8, maxiter=3),
        ss.solve(*penalised(20, 1e7), method="cg", rtol=1e-5),
    ):
        assert result.success
        assert "x may be inaccurate" in result.message


@both_sizes
@pytest.mark.parametrize("p", [1e20, 1e30])
def test_plain_cg_keeps_its_accurate_iterate_under_a_huge_penalty(m, p):
    A, b = penalised(m, p, value=0)
    result = ss.solve(A, b, method="cg")
    assert_solves(result, A, b)
    x, info = ss.compat.cg(A, b, rtol=1e-8)
    assert_solves(x, A, b)
    assert info >= 0


@both_sizes
@pytest.mark.parametrize(("stiffness", "load"), [(1, 1), (2e11, 0), (1e-12, 1)])
@pytest.mark.parametrize("M", [None, "jacobi", "amg"])
def test_identity_rows_are_known_unknowns(m, stiffness, load, M):
    A, b = enforced(m, stiffness, load)
    before = A.data.copy()
    result = ss.solve(A, b, M=M)
    assert_solves(result, A, b)
    np.testing.assert_allclose(result.x[rim(m)], b[rim(m)], rtol=1e-13)
    np.testing.assert_array_equal(A.data, before)
    if M and stiffness == 1:
        assert relative_residual(A, result.x, b) <= 1.5e-8
        assert result.nit <= 1.2 * condensed_steps(m, b, M=M) + 1


@pytest.mark.parametrize("method", SOLVE_METHODS)
def test_identity_rows_under_every_method(either_path, method):
    A, b = enforced(10)
    assert_solves(ss.solve(A, b, noise(100), method=method), A, b)


def test_identity_rows_in_other_forms():
    A, b = enforced(20)
    kept, some_m = ss.operators.as_operator(A), np.eye(400) + 0.01
    np.testing.assert_allclose(kept @ b, A @ b)
    for form in (A.toarray(), A.tocoo(), kept, kept, 3 * A / 3):
        assert_solves(ss.solve(form, b), A, b)
    for M in (some_m, ss.operators.Multigrid(A)):
        assert_solves(ss.solve(A, b, M=M), A, b)
    assert_solves(ss.solve(A, np.column_stack([0 * b, 1j * b])).x[:, 1], A, 1j * b)
    assert_solves(ss.solve(1e-200 * A, b).x, 1e-200 * A, b)
    x, info = ss.compat.cg(A, b, rtol=1e-9)
    assert info == 0
    assert_solves(x, A, b)


def test_identity_rows_excuse_no_other_asymmetry():
    A, b = enforced(20)
    red_first = np.argsort(np.indices((20, 20)).sum(axis=0).ravel() % 2, kind="stable")
    G = grid(tridiagonal(20))[red_first][:, red_first]
    for wrong in (A + 0.1 * sparse.triu(A, 1), sparse.tril(G)):
        with pytest.raises(ValueError, match="not symmetric"):
            ss.solve(wrong, b)


@pytest.mark.parametrize("refinements", [3, 7])
def test_scikit_fems_three_ways_agree(refinements):
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    system = laplace.assemble(basis), unit_load.assemble(basis)
    boundary = {"x": 1 + basis.doflocs[0], "D": basis.get_dofs()}
    exact = skfem.solve(*skfem.condense(*system, **boundary))
    for impose in (skfem.penalize, skfem.enforce, skfem.condense):
        x = skfem.solve(*impose(*system, **boundary), solver=lambda A, b: ss.solve(A, b).x)
        np.testing.assert_allclose(x, exact, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "cg", "bbq", "lmsd"])
@pytest.mark.parametrize(("dtype", "level", "m"), [(np.float32, 300, 20), (np.float64, 1e7, 100)])
def test_a_time_loop_adds_its_heat(method, dtype, level, m):
    A = (sparse.eye_array(m * m) + 0.1 * grid(tridiagonal(m, corners=1))).astype(dtype)
    u, source = np.full(m * m, level, dtype), np.zeros(m * m, dtype)
    source[m * m // 2 + m // 2] = 1
    exact = u.astype(float)
    for _ in range(50):
        u = ss.solve(A, u + source, u, method=method).x
        exact = ss.solve(A.astype(float), exact + source, rtol=1e-14).x
    assert abs(u - exact).max() < 0.02 * (exact - level).max()
    result = ss.solve(A, u + source, u, method=method, rtol=1e-3)
    assert (result.success, result.nit) == (True, 0)
    assert "x0 already passed" in result.message


def test_a_warm_start_at_rounding_level_succeeds_promptly():
    A, b = grid(tridiagonal(30)), np.ones(900)
    result = ss.solve(A, b, spsolve(A.tocsc(), b), method="cg")
    assert (result.success, result.nit < 100) == (True, True)


@pytest.mark.parametrize("m", [30, 100])
@pytest.mark.parametrize("mean", [1e-6, 1e-2])
@pytest.mark.parametrize(
    "options", [{}, {"method": "cg"}, {"M": "jacobi"}, {"M": "amg"}, {"method": "abbmin"}]
)
def test_an_inconsistent_system_ends_near_its_least_residual(m, mean, options):
    A, b = grid(tridiagonal(m, corners=1)), np.sin(np.arange(m * m))
    result = failing(ss.solve, A, b - b.mean() + mean, **options)
    assert result.status is Status.SINGULAR
    assert result.residual_norm <= 2 * mean * m
    assert abs(result.x).max() < 1e4


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("n", [50, 400])
def test_a_matrix_that_was_once_single_is_symmetric_enough(form, n):
    X = noise(3 * n, n).astype(np.float32)
    # Unlike the BLAS, einsum adds in the same order on every processor.
    A = np.einsum("ki,kj", X * (1 + X[:, :1] ** 2), X).astype(float)
    assert abs(A - A.T).max() > 2e-8 * A.max()
    assert relative_residual(A, ss.solve(form(A), noise(n), rtol=1e-12).x, noise(n)) <= 1e-12


@pytest.mark.parametrize("n", [256, 16384])
@pytest.mark.parametrize("returned", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["auto", "bbq"])
def test_an_operator_in_single_precision_stalls_and_is_named(n, returned, method):
    gains = (0.01 + np.fft.rfftfreq(n) ** 2).astype(np.float32)

    def filtered(u):
        return np.fft.irfft(gains * np.fft.rfft(u.astype(np.float32))).astype(returned)

    result = failing(ss.solve, filtered, noise(n), method=method)
    assert result.status is Status.STALLED
    assert "single precision" in result.message
    assert result.residual_norm < 1e-5 * n**0.5


@pytest.mark.parametrize("form", ["function", "matrix"])
def test_single_precision_succeeds_where_x_is_as_good_as_it_can_be(form):
    waves = np.sin(np.linspace(0, 20, 200))
    exact_A, b = cases.by_cells(np.exp(2 * np.outer(waves, waves))), np.ones(40_000, np.float32)
    A = exact_A.astype(np.float32)
    given = A if form == "matrix" else A.__matmul__
    result, exact = ss.solve(given, b), spsolve(A.astype(float).tocsc(), b.astype(float))
    assert (result.success, relative_residual(A, result.x, b) > 3.5e-4) == (True, True)
    assert "as good as this precision allows" in result.message
    assert abs(result.x - exact).max() < 3.5e-4 * exact.max()
    strict = failing(ss.solve, given, b, rtol=3e-4)
    assert (strict.status, "backward error of x is" in strict.message) == (Status.STALLED, True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("M", [None, "amg", "cholesky"])
@pytest.mark.parametrize("mean", [1e-2, 1.0])
def test_rounding_excuses_no_inconsistent_system(dtype, M, mean):
    signs = sparse.diags_array(np.where(noise(900) > 0, 1.3, -0.7))
    A, b = signs @ grid(tridiagonal(30, corners=1)) @ signs, noise(900, seed=1)
    failing(ss.solve, A.astype(dtype), (signs @ (b - b.mean() + mean)).astype(dtype), M=M)


def test_penalty_rows_in_a_function_whose_matrix_cannot_be_recovered():
    A, b = penalised(20, 1e20)
    dense = A.toarray() + 1e-3
    assert_solves(ss.solve(dense.__matmul__, b), sparse.csr_array(dense), b)


def systems_of(job, **size):
    return [(A, calls[0][0]) for A, calls in sequences.recorded(partial(job, **size))]


def test_the_void_of_a_design_costs_no_further_iterations():
    A, b = systems_of(simulations.simp_mbb, shape=(120, 40), iterations=16)[-1]
    assert A.diagonal().max() > 1e8 * A.diagonal().min()
    result, published = (ss.solve(A, b, method=own, M="amg", rtol=1e-8) for own in ("auto", "cg"))
    assert result.nit <= published.nit + 1
    assert_solves(result, A, b, 1e-7)


def test_rubber_succeeds_with_an_exact_factor_as_m():
    ((A, b),) = systems_of(simulations.rubber, m=40, nu=0.49995)
    result = ss.solve(A, b, M=splu(A.tocsc()).solve)
    assert relative_residual(A, result.x, b) > 1.5e-8
    assert "as good as this precision allows" in result.message
    assert_solves(result, A, b, 1e-6)
