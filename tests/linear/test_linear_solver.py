"""`LinearSolver`: what it keeps from solve to solve and from matrix to matrix."""

import gc
import pickle
import re
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, eigsh, lobpcg, minres, spsolve

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes._linear import selector
from stepsizes.operators._engines.cpu import analysis
from stepsizes.operators._preconditioners import costs
from stepsizes.operators._preconditioners.multigrid import coarsening
from tests.support import Counted, grid, noise, relative_residual, rotated, shuffled, tridiagonal

M = 160
PLANE, b = grid(tridiagonal(M)), noise(M * M)
ROW, COLUMN = np.indices((M, M)).reshape(2, -1) / M


def diffusion(strength, phase=0.0):
    """One pattern for all arguments."""
    k = sparse.diags_array(np.exp(strength * np.sin(9 * ROW + phase) * np.cos(7 * COLUMN)))
    off = k @ (PLANE - 4 * sparse.eye_array(M * M)) @ k
    edges = (PLANE @ np.ones(M * M)) * k.diagonal() ** 2
    return sparse.csr_array(off + sparse.diags_array(edges - off.sum(axis=1)))


def source(time):
    return np.exp(
        -20 * ((ROW - 0.5 - 0.2 * np.cos(time)) ** 2 + (COLUMN - 0.5 - 0.2 * np.sin(time)) ** 2)
    )


def checked(solver, A, rhs, x0=None):
    result = solver.solve(rhs, x0, rtol=1e-8)
    assert relative_residual(A, result.x, rhs) <= 1e-8
    return result


FORMS = {
    "csr": lambda A: A,
    "coo": sparse.coo_array,
    "dense": lambda A: A.toarray(),
    "list": lambda A: A.toarray().tolist(),
    "LinearOperator": aslinearoperator,
    "function": lambda A: A.__matmul__,
    "as_operator": ss.operators.as_operator,
}


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(list(FORMS)), min_size=2, max_size=4),
    st.sampled_from([None, "jacobi", "amg", "cholesky", "nystrom"]),
    st.sampled_from(["auto", "cg", "bbq"]),
    st.sampled_from([(), (1,), (3,)]),
    st.integers(0, 99),
)
def test_any_sequence_agrees_with_dense_solves(forms, named, method, columns, seed):
    rng, solver, n = np.random.default_rng(seed), None, 90
    for form in forms:
        phase = rng.choice([1, 1, 1j]) if form != "function" else 1
        band = sparse.diags_array(phase * rng.random(n - 3) / 2, offsets=3) * rng.integers(2)
        A = tridiagonal(n) + band + band.conj().T + sparse.diags_array(1 + 9 * rng.random(n))
        A = sparse.csr_array(A if phase == 1j else A.real) * 10.0 ** rng.integers(-3, 3)
        if solver is None:
            solver = ss.LinearSolver(FORMS[form](A), n, M=named, method=method)
        else:
            solver.update(FORMS[form](A))
        for _ in range(3):
            rhs = rng.standard_normal((n, *columns))
            exact = np.linalg.solve(A.toarray(), rhs)
            assert abs(solver.solve(rhs, rtol=1e-11).x - exact).max() < 1e-9 * abs(exact).max()


def test_one_use_gives_the_answer_of_solve():
    ours, once = ss.LinearSolver(PLANE).solve(b), ss.solve(PLANE, b)
    assert ours.nit <= once.nit
    np.testing.assert_allclose(ours.x, once.x, atol=1e-7)


@pytest.mark.parametrize("form", ["csr", "function"])
@pytest.mark.parametrize("named", [None, "amg"])
def test_a_later_matrix_keeps_refreshes_or_rebuilds(monkeypatch, form, named):
    monkeypatch.setattr(costs, "CPU", costs.CPU._replace(analysis_entry=1e9))  # no factorisation
    monkeypatch.setattr(coarsening, "aggregate", aggregations := Counted(coarsening.aggregate))
    solver = ss.LinearSolver(FORMS[form](A := diffusion(1)), M * M, M=named)
    first, calls = checked(solver, A, b), aggregations.calls

    def after_update(A, seed):
        solver.update(FORMS[form](A))
        result = checked(solver, A, noise(M * M, seed=seed))
        assert result.preconditioner == "amg"
        return result

    kept = after_update(7 * diffusion(1.01), 1)
    assert "M='amg'" not in kept.message
    assert kept.nit <= first.nit - (0 if named else 4)
    refreshed = after_update(diffusion(1, phase=2), 2)
    assert "Refreshed M='amg'" in refreshed.message
    assert (refreshed.nit <= 2.5 * kept.nit, aggregations.calls) == (True, calls)
    # The old aggregates do not suit this change.
    layered = sparse.csr_array(sparse.kronsum(1.999 * tridiagonal(M), 0.001 * tridiagonal(M)))
    solver.update(FORMS[form](PLANE))
    checked(solver, PLANE, b)
    results = [after_update(layered, seed) for seed in (3, 4, 5)]
    assert any("Rebuilt" in own.message for own in results)
    assert results[0].nit < 120
    assert results[-1].nit < 20


def test_a_new_pattern_simply_works():
    solver = ss.LinearSolver(PLANE)
    for A in (PLANE, shuffled(PLANE), ss.operators.Laplacian((M, M)), tridiagonal(M * M)):
        solver.update(A)
        assert checked(solver, A, b).nit < 60


@pytest.mark.parametrize(
    "make", [lambda: diffusion(1), lambda: cases.delaunay(9000), lambda: cases.elasticity(14)]
)
def test_an_update_refills_the_layout(monkeypatch, make):
    A = sparse.csr_array(make())
    solver, rhs = ss.LinearSolver(A, method="cg"), noise(A.shape[0])
    solver.solve(rhs, maxiter=1)
    scale = (1 + np.random.default_rng(0).random(A.shape[0])).astype(np.float32)
    A.data *= scale.astype(float).repeat(np.diff(A.indptr)) * scale[A.indices]
    fresh = ss.LinearSolver(A, method="cg").solve(rhs, maxiter=20)
    monkeypatch.setattr(analysis, "_entries", samples := Counted(analysis._entries))
    solver.update(A)
    np.testing.assert_array_equal(solver.solve(rhs, maxiter=20).x, fresh.x)
    assert not samples.calls


def test_a_refused_update_and_a_later_change_to_the_matrix_have_no_effect():
    A = PLANE.copy()
    solver, twin = ss.LinearSolver(A), ss.LinearSolver(PLANE)
    for own in (solver, twin):
        own.solve(b)
    A.data[5] = np.nan
    for bad, cause in [
        (A, "not finite"),
        (sparse.triu(PLANE), "not symmetric"),
        (tridiagonal(5), "must have shape"),
        (np.ones((M * M, 2)), "square"),
        (ss.operators.Laplacian((M, M), np.full(M * M, np.inf)), "not finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solver.update(bad)
    np.testing.assert_array_equal(solver.solve(source(0)).x, twin.solve(source(0)).x)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"A": np.sin}, TypeError, "size must be given as n"),
        ({"n": 4}, ValueError, "n is 4"),
        ({"M": "ilu"}, ValueError, "jacobi"),
        ({"M": np.eye(2)}, ValueError, "M has shape"),
        ({"near_null": np.ones(2)}, ValueError, "near_null has shape"),
        ({"method": "lbfgs"}, ValueError, "is for minimize"),
    ],
)
def test_wrong_arguments_are_refused_at_once(arguments, error, text):
    with pytest.raises(error, match=text):
        ss.LinearSolver(**{"A": np.eye(3)} | arguments)


def enforced(A):
    inner = (ROW > 0) & (COLUMN > 0)
    return sparse.csr_array(sparse.diags_array(1.0 * inner) @ A + sparse.diags_array(1.0 * ~inner))


@pytest.mark.parametrize(
    "kind", ["plain", "singular", "complex", "Dirichlet rows", "columns", "updated"]
)
def test_a_smooth_sequence_starts_from_earlier_solutions(kind):
    A = {"singular": grid(tridiagonal(M, corners=1)), "Dirichlet rows": enforced(PLANE)}.get(
        kind, PLANE
    )
    solver, x, counts = ss.LinearSolver(A, M="amg"), None, []
    for k in range(40):
        rhs = source(k / 50) * (np.exp(1j * k / 50) if kind == "complex" else 1)
        rhs = rhs - rhs.mean() if kind == "singular" else rhs
        rhs = np.column_stack([rhs, 2 * rhs]) if kind == "columns" else rhs
        if kind == "updated":
            solver.update(A := diffusion(k / 1000))
        result = checked(solver, A, rhs, x)
        x, counts = result.x, [*counts, result.nit]
        assert abs(x).max() < 1e4
    assert np.mean(counts[20:]) < (0.7 if kind == "updated" else 0.4) * counts[1]
    assert int(re.search(r"(\d+) vectors span", repr(solver))[1]) <= 16


def test_x0_is_used_if_it_is_better():
    solver = ss.LinearSolver(PLANE, M="amg")
    solver.solve(source(0))
    assert solver.solve(b, spsolve(PLANE.tocsc(), b), rtol=1e-8).nit == 0
    assert solver.solve(source(0), 1e3 * b, rtol=1e-6).nit == 0


def test_no_projection_where_it_does_not_pay_or_by_as_operator():
    easy, unrelated = ss.LinearSolver(ss.operators.Laplacian((M, M), 20.0)), ss.LinearSolver(PLANE)
    for k in range(20):
        easy.solve(source(k / 50))
        unrelated.solve(noise(M * M, seed=k))
    assert " 0 vectors" in repr(easy)
    assert " 0 vectors" in repr(unrelated)
    kept = ss.operators.as_operator(PLANE)
    _, second, third = (ss.solve(kept, b) for _ in range(3))
    np.testing.assert_array_equal(second.x, third.x)


def test_the_inverse_serves_scipy():
    A = grid(tridiagonal(30))
    solver, exact = ss.LinearSolver(A), np.linalg.eigvalsh(A.toarray())[:3]
    np.testing.assert_allclose(eigsh(A, 3, sigma=0, OPinv=solver.inverse(rtol=1e-12))[0], exact)
    found = lobpcg(A, noise(900, 4), M=solver.inverse(), largest=False, maxiter=60, tol=1e-6)[0]
    np.testing.assert_allclose(found[:3], exact)
    assert minres(A, b[:900], M=solver.inverse(), maxiter=3)[1] == 0
    inverse = solver.inverse()
    solver.update(2 * A)
    assert ss.solve(A, b[:900], M=inverse).nit <= 2
    np.testing.assert_allclose(2 * A @ (inverse @ b[:900]), b[:900], atol=1e-6)
    for failing in (ss.LinearSolver(-A).inverse(), ss.LinearSolver(A).inverse(maxiter=2)):
        with pytest.raises(RuntimeError, match="solve for the inverse failed"):
            failing @ b[:900]


def test_near_null_reaches_multigrid_under_auto(monkeypatch):
    monkeypatch.setattr(ss.operators.Cholesky, "_estimate", lambda *_: None)  # as in 3-D
    scale = np.where(np.random.default_rng(0).random(M * M) < 0.5, -1.0, 1.0)
    A = sparse.csr_array(sparse.diags_array(scale) @ PLANE @ sparse.diags_array(scale))
    kept = ss.operators.as_operator(A)
    ss.solve(kept, b, M="amg", maxiter=1)
    for result in (
        ss.solve(A, b, near_null=scale, M="amg"),
        ss.LinearSolver(A, near_null=scale, M="amg").solve(b),
        ss.solve(kept, b, near_null=scale, M="amg"),
    ):
        assert result.nit < 40 < ss.solve(A, b, M="amg").nit
    for solve in (ss.solve, lambda A, b, **given: ss.LinearSolver(A, **given).solve(b)):
        steep = np.exp(3 * np.sin(60 * ROW))
        results = [solve(PLANE, b, near_null=own) for own in (np.ones(M * M), steep)]
        assert "Chose M='amg'" in results[0].message
        assert results[0].nit < results[1].nit


def test_printing_shows_the_choice_and_its_reason():
    solver = ss.LinearSolver(PLANE)
    assert repr(solver) == "LinearSolver for 25,600 unknowns, by cg\nNo solve yet."
    name, nit = (result := solver.solve(b)).preconditioner, result.nit
    assert f"M is {name!r}; 1 right-hand sides have taken {nit} iterations" in repr(solver)
    assert "more iterations were forecast" in repr(solver)


@pytest.mark.parametrize("form", ["csr", "LinearOperator"])
def test_a_pickle_keeps_the_matrix_the_settings_and_the_choice(form):
    solver = ss.LinearSolver(FORMS[form](PLANE), workers=1, near_null=np.ones(M * M))
    first = solver.solve(b)
    solver.update(FORMS[form](2 * PLANE))
    stored = pickle.dumps(solver)
    result = checked(pickle.loads(stored), 2 * PLANE, b)
    assert (result.preconditioner, result.nit < first.nit - 4) == (first.preconditioner, True)
    assert len(stored) < 1.3 * len(pickle.dumps(PLANE))


def test_threads_share_a_solver_while_it_is_updated():
    solver, matrices = ss.LinearSolver(PLANE), [PLANE, 2 * PLANE, diffusion(1)]

    def work(k):
        if k % 5 == 4:
            solver.update(matrices[k % 3])
        x = solver.solve(rhs := source(k / 9), rtol=1e-8).x
        return min(relative_residual(A, x, rhs) for A in matrices)

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(work, range(30))) <= 1e-8


@pytest.mark.parametrize("keep", [ss.LinearSolver, ss.operators.as_operator])
def test_one_shortage_of_memory_is_told_and_not_remembered(monkeypatch, keep):
    kept = keep(PLANE)
    solve = getattr(kept, "solve", lambda rhs: ss.solve(kept, rhs))
    with monkeypatch.context() as patch:
        patch.setattr(selector, "fits_in_memory", lambda _: False)
        short = solve(b)
    assert (short.preconditioner, "Memory was too short" in short.message) == (None, True)
    assert solve(b[::-1]).preconditioner in ("amg", "cholesky")


def test_a_dropped_operator_is_freed_without_the_collector():
    kept = ss.operators.as_operator(rotated(np.geomspace(1, 1e6, 50))[0])
    ss.solve(kept, b[:50])
    entries = weakref.ref(kept._array)
    gc.disable()
    try:
        del kept
        assert entries() is None
    finally:
        gc.enable()


def test_multigrid_takes_new_values():
    cycle, A = ss.operators.Multigrid(diffusion(1)), diffusion(1, phase=2)
    before = ss.solve(A, b, M=cycle, rtol=1.5e-8).nit
    image = cycle @ b
    for bad in (tridiagonal(5), sparse.triu(A)):
        with pytest.raises(ValueError, match=r"shape|not symmetric"):
            cycle.update(bad)
    np.testing.assert_array_equal(cycle @ b, image)
    for new in (A, A.__matmul__, shuffled(A)):
        cycle.update(new, like=b)
        assert ss.solve(new, b, M=cycle, rtol=1.5e-8).nit < min(22, before / 2)
