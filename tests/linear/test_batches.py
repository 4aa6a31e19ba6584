"""Batches, and set-up on the way."""

import signal
import sys
import threading

import array_api_strict as strict
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators import _preconditioners
from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.array_api import ArrayEngine
from stepsizes.operators._engines.cpu import analysis, vectors
from stepsizes.operators._engines.cpu.engine import FusedEngine
from stepsizes.operators._preconditioners import costs
from tests.support import failing, relative_residual, rotated, run_python, spy, tridiagonal

GRID = cases.variable_diffusion(100, 100)
b = cases.noise(10_000)


@pytest.mark.parametrize(("engine", "side"), [(ArrayEngine, 80), (FusedEngine, 100)])
def test_cg_takes_many_iterations_in_each_call(monkeypatch, engine, side):
    batches = spy(monkeypatch, engine, "iterate")
    result = ss.solve(cases.variable_diffusion(side, side), b[: side * side], method="cg")
    assert 0 < 20 * batches.calls < result.nit


@pytest.mark.parametrize("method", ["cg", "bbq", "lmsd"])
@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_watching_changes_no_bit_across_the_move_to_the_kernels(method, M, columns):
    B, seen = cases.noise(10_000, *columns), []
    options = {"method": method, "M": M, "rtol": 1e-4}
    quiet = ss.solve(GRID, B, **options)
    watched = ss.solve(GRID, B, callback=lambda s: seen.append(s.nit), history=True, **options)
    np.testing.assert_array_equal(watched.x, quiet.x)
    assert seen == list(range(1, quiet.nit + 1))
    assert watched.nmatvec == quiet.nmatvec


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_move_to_the_kernels_keeps_the_directions_conjugate(monkeypatch, dtype):
    batches, rhs = (
        spy(monkeypatch, FusedEngine, "iterate"),
        b.astype(dtype) + (dtype is np.complex128),
    )
    ours = ss.solve(GRID, rhs, method="cg", maxiter=30).x
    np.testing.assert_allclose(ours, cg(GRID, rhs, maxiter=30)[0], atol=1e-12)
    assert batches.calls


@pytest.mark.parametrize("method", ["cg", "abbmin"])
def test_a_long_function_moves_to_the_threaded_vector_work(monkeypatch, method):
    options = {"method": method, "maxiter": 40}
    plain = ss.solve(GRID.__matmul__, b, **options)
    monkeypatch.setattr(cpu, "THREADED_SIZE", 1)
    monkeypatch.setattr(vectors, "_LONG", 1)
    passes = spy(monkeypatch, vectors.FusedVectors, "_run")
    np.testing.assert_allclose(ss.solve(GRID.__matmul__, b, **options).x, plain.x, atol=1e-9)
    assert passes.calls > 20


def test_a_few_iterations_load_no_numba_whatever_the_size():
    run_python("""
        import sys, numpy as np, stepsizes as ss
        A, b = ss.operators.Laplacian((300, 300), diagonal=100.0), np.arange(90_000.0)
        for form in (A, A.tocsr(), A.tocsr().__matmul__):
            assert 2 < ss.solve(form, b, rtol=1e-6).nit < 6
        assert "numba" not in sys.modules
    """)


def test_a_kept_operator_moves_to_the_kernels_once_its_iterations_have_paid(monkeypatch):
    monkeypatch.setattr(_preconditioners, "LOADING_KERNELS", 220 * costs.CPU.call)
    layouts, batches = (
        spy(monkeypatch, analysis, "choose_layout"),
        spy(monkeypatch, FusedEngine, "iterate"),
    )
    matrix, rhs = tridiagonal(100), b[:100]
    A, used = ss.operators.as_operator(matrix), []
    for _ in range(5):  # of 100 iterations each
        assert relative_residual(matrix, ss.solve(A, rhs, method="cg").x, rhs) < 1.5e-8
        used.append(batches.calls > 0)
    assert (used, layouts.calls) == (sorted(used), 1)
    assert (used[1], used[3]) == (False, True)
    before = batches.calls
    for _ in range(5):
        ss.solve(matrix, rhs, method="cg")
    assert batches.calls == before


def test_kept_work_space_leaks_nothing_between_solves(monkeypatch):
    A = ss.operators.as_operator(GRID)
    first = ss.solve(A, b, method="cg", M="jacobi")
    kept, made = first.x.copy(), spy(monkeypatch, cpu.engine, "_Workspace")
    ss.solve(A, b[::-1], method="cg", M="jacobi")
    assert not made.calls

    class Reckless(ss.rules.Rule):
        def steps(self, run):
            while True:
                yield 1e300

    for other in ({"M": ss.operators.Diagonal(1 + b * b)}, {"method": "bbq"}):
        assert ss.solve(A, b, **other).success
    failing(ss.solve, A, b, method=Reckless(), check_every=9)
    np.testing.assert_array_equal(
        ss.solve(A, b, method="bb1", maxiter=9).x,
        ss.solve(ss.operators.as_operator(GRID), b, method="bb1", maxiter=9).x,
    )
    np.testing.assert_array_equal(ss.solve(A, b, method="cg", M="jacobi").x, kept)
    np.testing.assert_array_equal(first.x, kept)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX signal")
def test_ctrl_c_ends_a_run_between_short_batches(monkeypatch):
    lengths, run = [], cpu.engine._Workspace.run

    def noting(workspace, task):
        lengths.append(task)
        if len(lengths) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return run(workspace, task)

    monkeypatch.setattr(cpu.engine._Workspace, "run", noting)
    was = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ss.solve(ss.operators.Laplacian((1000, 1000)), np.ones(10**6), method="cg")
    finally:
        signal.signal(signal.SIGINT, was)
    assert len(lengths) == 3
    assert max(lengths) < 10


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_queued_iterations_freeze_without_overshoot(dtype, M):
    A, rhs = rotated(np.linspace(1, 30, 60), dtype=dtype)
    options = {"method": "cg", "M": M, "rtol": 1e-4, "history": True}
    expected = ss.solve(A, rhs, **options)
    queued = ss.solve(strict.asarray(A), strict.asarray(rhs), **options)
    watched = ss.solve(strict.asarray(A), strict.asarray(rhs), callback=lambda _: None, **options)
    assert queued.nit == watched.nit == expected.nit
    np.testing.assert_array_equal(np.asarray(queued.x), np.asarray(watched.x))
    np.testing.assert_allclose(queued.history.step, expected.history.step, rtol=1e-2)
    assert queued.nmatvec <= queued.nit + 8


@pytest.mark.parametrize(
    ("last", "status"), [(0.0, ss.Status.SINGULAR), (-0.01, ss.Status.NOT_POSITIVE_DEFINITE)]
)
def test_a_fault_in_the_middle_of_a_queue_is_diagnosed(last, status):
    A = sparse.diags_array([1.0, 2.0, last]).toarray()
    assert failing(ss.solve, strict.asarray(A), strict.ones(3), method="cg").status is status


@pytest.mark.parametrize("n", [50, 40_000])
def test_a_function_may_keep_its_arguments(n):
    A, kept, copies = tridiagonal(n), [], []

    def keeping(v):
        kept.append(v[:])
        copies.append(v.copy())
        return A @ v

    ss.solve(keeping, np.ones(n), method="cg", maxiter=12)
    assert len(kept) > 12
    np.testing.assert_array_equal(kept, copies)
