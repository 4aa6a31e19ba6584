"""`Cholesky` and ``M="cholesky"``, in a band and sparse, and when `auto` chooses them."""

import json
import pickle

import numpy as np
import pytest
import skfem
from hypothesis import given, settings, strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg, spsolve
from skfem.models.elasticity import lame_parameters, linear_elasticity

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes import Status
from stepsizes.operators import Cholesky
from stepsizes.operators._engines import cpu
from stepsizes.operators._preconditioners.cholesky import analysis, band, costs, factor, operator
from tests.support import (
    failing,
    grid,
    noise,
    relative_residual,
    run_python,
    shuffled,
    spy,
    tridiagonal,
)

PLANE, b = grid(tridiagonal(120)), noise(14_400)


@pytest.fixture(params=["band", "sparse"])
def either_form(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(cpu, "SMALLEST_SIZE", 1)
        monkeypatch.setattr(operator, "NARROW", -1)
        monkeypatch.setattr(costs, "NARROW", -1)


@settings(max_examples=40)
@given(
    st.integers(1, 60),
    st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
    st.sampled_from([sparse.csr_array, sparse.coo_array, lambda A: A.toarray()]),
    st.sampled_from([(), (1,), (7,)]),
    st.integers(0, 99),
)
def test_agrees_with_dense_algebra(either_form, n, dtype, form, columns, seed):
    rng, is_complex = np.random.default_rng(seed), np.dtype(dtype).kind == "c"
    half = (rng.random((n, n)) < 3 / n) * np.exp(1j * rng.uniform(0, 6, (n, n)))
    dense = half + half.conj().T if is_complex else (half + half.T).real
    dense = (dense + np.diag(1 + abs(dense).sum(axis=1))).astype(dtype)
    rhs, accuracy = (
        rng.standard_normal((n, *columns)).astype(dtype),
        200 * float(np.finfo(dtype).eps),
    )
    kept = Cholesky(form(sparse.csr_array(dense)))
    for scale in (1, 4):
        x = kept @ rhs
        assert (x.shape, x.dtype) == (rhs.shape, dtype)
        np.testing.assert_allclose(x, np.linalg.solve(scale * dense, rhs), atol=accuracy)
        assert kept.logdet == pytest.approx(np.linalg.slogdet(scale * dense)[1], abs=n * accuracy)
        kept.update(form(sparse.csr_array(4 * dense)))
    result = ss.solve(form(sparse.csr_array(dense)), rhs, M="cholesky")
    assert (result.success, result.nit, result.nmatvec) == (True, 1, np.prod(columns))


def test_singular_and_indefinite_matrices(either_form):
    N = sparse.block_diag([grid(tridiagonal(9, corners=1)), tridiagonal(19, corners=1)], "csr")
    kept, rhs = Cholesky(N), N @ noise(100)
    assert relative_residual(N, kept @ rhs, rhs) < 1e-12
    assert kept.logdet == -np.inf
    shifted = N - 0.1 * sparse.eye_array(100)
    for refused in (Cholesky, kept.update, lambda A: ss.solve(A, rhs, M="cholesky")):
        with pytest.raises(ValueError, match="not positive definite"):
            refused(shifted)
    assert relative_residual(N, kept @ rhs, rhs) < 1e-12
    assert failing(ss.solve, N, noise(100), M="cholesky").status is Status.SINGULAR


def test_an_update_repeats_the_analysis_only_for_a_new_pattern(monkeypatch):
    analyses, kept = spy(monkeypatch, analysis.Analysis, "__init__"), Cholesky(PLANE)
    for A, count in [
        (3 * PLANE, 1),
        (ss.operators.Laplacian((120, 120), 1.0), 1),
        (shuffled(PLANE), 2),
    ]:
        kept.update(A)
        assert (relative_residual(A, kept @ b, b) < 1e-12, analyses.calls) == (True, count)
    with pytest.raises(ValueError, match="must have shape"):
        kept.update(tridiagonal(5))


def test_the_kept_factor_serves_as_m_and_pickles():
    kept = Cholesky(lambda u: (PLANE @ u.ravel()).reshape(u.shape), like=b.reshape(120, 120))
    assert (kept @ b.reshape(120, 120)).shape == (120, 120)
    nearby = PLANE + sparse.diags_array(1e-3 * b * b)
    assert 1 < ss.solve(nearby, b, M=kept).nit < 12
    assert cg(nearby, b, M=kept, maxiter=12)[1] == 0
    stored = pickle.dumps(kept)
    np.testing.assert_array_equal(pickle.loads(stored) @ (1j * b), 1j * (kept @ b))
    assert len(stored) < 1.1 * len(pickle.dumps(PLANE))


def test_what_it_cannot_do_is_named(monkeypatch):
    boundary = sparse.lil_array(tridiagonal(5))
    boundary[0, 1] = boundary[4, 3] = 0
    with pytest.raises(ValueError, match="boundary rows"):
        Cholesky(boundary)
    monkeypatch.setattr(band, "fits_in_memory", lambda nbytes: nbytes < 1e6)
    arithmetic = spy(monkeypatch, factor.Factor, "__init__")
    with pytest.raises(MemoryError, match=r"needs .* GB"):
        ss.solve(PLANE, b, M="cholesky")
    assert not arithmetic.calls


def test_a_solve_with_the_factor_is_one_substitution_and_one_check(monkeypatch):
    solver = ss.LinearSolver(PLANE)
    chosen = [solver.solve(noise(14_400, seed=seed)).preconditioner for seed in range(12)]
    assert chosen[-1] == "cholesky"
    substitutions, states = spy(monkeypatch, factor.Factor, "solve"), []
    for rhs in (b, noise(14_400, 9)):
        result = solver.solve(rhs, 0 * rhs + 1)
        assert (result.nit, result.nmatvec) == (1, rhs.size // 14_400)
        assert relative_residual(PLANE, result.x, rhs) < 1e-12
    assert substitutions.calls == 2
    watched = solver.solve(rhs, callback=states.append, history=True)
    np.testing.assert_array_equal([states[0].x, watched.x], [result.x] * 2)
    assert watched.history.step.tolist() == [1]


def test_the_bits_do_not_depend_on_the_workers():
    A, B = cases.delaunay(20_000), noise(20_000, 6)
    np.testing.assert_array_equal(*(ss.solve(A, B, M="cholesky", workers=k).x for k in (1, 3)))


def test_a_small_solve_loads_no_numba():
    run_python("""
        import sys, numpy as np, stepsizes as ss
        A, b = ss.operators.Laplacian((70, 70)).tocsr(), np.ones(4900)
        assert ss.solve(A, b, M="cholesky").nit == 1
        assert np.allclose(A @ (ss.operators.Cholesky(A) @ b), b)
        assert "numba" not in sys.modules
    """)


def test_many_columns_factorise_before_any_iteration():
    result = ss.solve(PLANE, noise(14_400, 30))
    assert (result.preconditioner, result.nit) == ("cholesky", 1)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_large_solid_is_not_factorised(is_shuffled):
    A = cases.grid_laplacian(44, 44, 44)
    solver = ss.LinearSolver(shuffled(A) if is_shuffled else A)
    for seed in range(4):
        assert solver.solve(noise(44**3, 3, seed=seed), rtol=1.5e-8).preconditioner != "cholesky"


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_factorisation_takes_over_on_rubber(monkeypatch, is_foreseen):
    basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementVector(skfem.ElementTriP2()))
    stiffness = linear_elasticity(*lame_parameters(1e3, 0.4999)).assemble(basis)
    weight = skfem.LinearForm(lambda v, _: -v[1]).assemble(basis)
    A, load = skfem.condense(stiffness, weight, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)
    if not is_foreseen:
        monkeypatch.setattr("stepsizes.operators._preconditioners.multigrid.operator._RISK", -2)
        monkeypatch.setattr(
            "stepsizes.operators._preconditioners.cholesky.costs._ENTRIES_PER_VERTEX", 500
        )
    result = ss.solve(A, load)
    assert (result.success, result.preconditioner, result.nit < 100) == (True, "cholesky", True)
    assert ("Chose M='amg'" in result.message) != is_foreseen
    np.testing.assert_allclose(result.x, spsolve(A.tocsc(), load), atol=1e-6 * abs(result.x).max())


def test_a_dense_row_is_not_ordered_by_cuthill_mckee(monkeypatch):
    n, bands = 110_000, spy(monkeypatch, band.Band, "__init__")
    X = sparse.hstack([sparse.eye_array(n - 1) - sparse.eye_array(n - 1, k=1), np.ones((n - 1, 1))])
    A = sparse.csr_array(X.T @ X + 1e-3 * sparse.eye_array(n))
    assert ss.solve(A, noise(n), M="cholesky").nit == 1
    assert ss.solve(A, noise(n)).success
    assert not bands.calls


@pytest.mark.filterwarnings("ignore::stepsizes.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"M": "amg"}])
def test_high_contrast_stops_at_the_rounding_floor(options):
    z = ndimage.gaussian_filter(noise(100, 100, seed=3), 2)
    cells, number = (
        np.where(z > 0.1 * z.std(), 1, 1e-9).ravel(),
        np.arange(10_000).reshape(100, 100),
    )
    ends = np.hstack(
        [[number[1:].ravel(), number[:-1].ravel()], [number[:, 1:].ravel(), number[:, :-1].ravel()]]
    )
    W = sparse.coo_array((2 / (1 / cells[ends]).sum(axis=0), ends), (10_000, 10_000))
    A = sparse.csr_array(
        sparse.diags_array((W + W.T).sum(axis=1) + (number.ravel() < 100)) - W - W.T
    )
    load = 1.0 * (cells == 1)
    result = ss.solve(A, load, **options)
    assert result.nit < 1000
    assert relative_residual(A, result.x, load) < 5 * relative_residual(
        A, spsolve(A.tocsc(), load), load
    )


@pytest.mark.parametrize("form", ["matrix", "function"])
@pytest.mark.parametrize("options", [{}, {"method": "cg"}, {"M": "amg"}, {"M": "cholesky"}])
def test_the_row_sums_show_an_inconsistent_system_at_once(form, options):
    N, rhs = grid(tridiagonal(128, corners=1)), noise(128**2)
    result = failing(
        ss.solve, N if form == "matrix" else N.__matmul__, rhs - rhs.mean() + 1e-7, **options
    )
    assert result.status is Status.SINGULAR
    assert result.nit <= (800 if "method" in options else 40)  # with those to the least residual
    assert result.residual_norm < 1.1 * 128e-7


def test_the_real_matrices(matrices, either_form):
    for entry in json.loads((matrices / "index.json").read_text())["matrices"]:
        A = ss.problems.read_matrix(matrices / entry["file"])
        rhs = A @ noise(A.shape[0])
        assert relative_residual(A, Cholesky(A) @ rhs, rhs) < 1e-12, entry["name"]
