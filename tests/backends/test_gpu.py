"""The GPU's branches on a CPU, and the command that checks a real one."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import torch
from jax.experimental.sparse import BCOO

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes._linear.traced.host import HostSolve
from stepsizes.cli._backends import select
from stepsizes.operators._arrays import JAX, TORCH
from tests.support import ROOT, noise, run, run_python, slow, spy

PLANE = cases.grid_laplacian(100, 100)
TENSOR = select("torch", None).matrix(PLANE)
CHECK = sys.executable, "-m", "asv_benchmarks.gpu_check"


@pytest.mark.parametrize(
    "choice",
    [
        ("--libraries", "cupy", "--steps", "suite", "times", "--cases", "plane"),
        slow(("--steps", "answers", "times", "costs", "--cases", "plane")),
    ],
)
def test_the_rehearsal_passes(choice, tmp_path):
    run(*CHECK, "--rehearse", "--limit", "400", "--report", tmp_path / "report.md", *choice)
    report = (tmp_path / "report.md").read_text()
    assert "| cupy | plane | passed |" in report
    assert "| skipped |" not in report


def test_it_fails_without_a_gpu():
    command = *CHECK, "--libraries", "cupy", "--limit", "0.01"
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, "No GPU" in done.stderr) == (1, True)


@pytest.fixture
def as_gpus(monkeypatch):
    for backend in (JAX, TORCH):
        monkeypatch.setattr(backend, "is_on_host", lambda device: False)
    monkeypatch.setattr(TORCH, "queue_depth", lambda device: 32)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_an_easy_jitted_solve_stays_on_the_gpu(as_gpus, monkeypatch):
    visits = spy(monkeypatch, HostSolve, "_corrections")
    A = BCOO.from_scipy_sparse(ss.operators.Laplacian((100, 100), 0.02).tocsr().astype("f"))
    assert jax.jit(lambda A, b: ss.solve(A, b).success)(A, noise(10_000).astype("f"))
    assert not visits.calls


@pytest.mark.release
def test_the_host_keeps_the_double_precision_of_a_with_block():
    """In a process of its own, since JAX runs the callback on another thread only in some calls."""
    run_python("""
        import jax, stepsizes as ss
        from jax.experimental.sparse import BCOO
        jax.default_backend = lambda: "gpu"
        with jax.enable_x64():
            A = BCOO.from_scipy_sparse(ss.operators.Laplacian((50, 50)).tocsr())
            solve = jax.jit(lambda A, b: ss.solve(A, b, M="cholesky", maxiter=3).success)
            assert all(solve(A, jax.numpy.full(2500, k + 1j)) for k in range(30))
    """)


def solved_in_turn(library):
    solver = ss.LinearSolver(TENSOR if library == "torch" else BCOO.from_scipy_sparse(PLANE))
    rhs = (torch.asarray if library == "torch" else jax.numpy.asarray)(noise(4, 10_000))
    results = [solver.solve(b) for b in rhs]
    np.testing.assert_allclose(PLANE @ np.asarray(results[-1].x), rhs[-1], atol=1e-8)
    return results


@pytest.mark.parametrize(
    ("library", "error"),
    [
        ("torch", torch.OutOfMemoryError("CUDA out of memory.")),
        ("jax", jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while allocating 8 bytes.")),
    ],
)
def test_auto_goes_on_when_the_device_is_full(as_gpus, x64, monkeypatch, library, error):
    def no_room(*_):
        raise error

    monkeypatch.setattr(TORCH if library == "torch" else JAX, "sparse_from_host", no_room)
    assert any("Memory was too short" in own.message for own in solved_in_turn(library))


def test_the_hosts_set_up_fetches_the_matrix_once(as_gpus, monkeypatch):
    fetches = spy(monkeypatch, TORCH, "matrix_to_host")
    assert (solved_in_turn("torch")[-1].preconditioner, fetches.calls) == ("amg", 1)
