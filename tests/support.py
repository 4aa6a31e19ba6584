"""Small problems and checks that several test modules use."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from stepsizes.operators._arrays import Ranks, common_space
from stepsizes.operators._engines import plain_vectors

ROOT = Path(__file__).parents[1]
SOLVE_METHODS = ss.methods("solve")
SECANT_METHODS = [name for name in ss.methods("root") if name != "anderson"]
# These run in `minimize` without a Hessian.
WITH_A_SEARCH = [
    *SECANT_METHODS, "lmsd", "sd", "ss1", "ss2",
    "tmdgrad", "mdgrad", "quasi-cauchy", "quotient", "lbfgs", "diagonal-lbfgs",
]  # fmt: skip
GRADIENT_ONLY = [*WITH_A_SEARCH, "adgd", "adapg", "adabb", "bbstab"]


def slow(*values):
    """Parameters that only `make release-check` runs."""
    return pytest.param(*values, marks=pytest.mark.release)


def rotated(eigenvalues, seed=0, dtype=float):
    """A dense Hermitian matrix with these eigenvalues, and a right-hand side."""
    rng, n = np.random.default_rng(seed), len(eigenvalues)
    table = rng.standard_normal((n, n + 1))
    if np.dtype(dtype).kind == "c":
        table = table + 1j * rng.standard_normal(table.shape)
    Q = np.linalg.qr(table[:, :n])[0]
    A = (Q * eigenvalues) @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype), table[:, n].astype(dtype)


def tridiagonal(n, corners=2.0, dtype=float):
    diagonal = np.full(n, 2.0)
    diagonal[[0, -1]] = corners
    beside = -np.ones(n - 1)
    return sparse.diags_array(
        [beside, diagonal, beside], offsets=[-1, 0, 1], format="csr", dtype=dtype
    )


def periodic(n):
    return (tridiagonal(n) - sparse.eye_array(n, k=n - 1) - sparse.eye_array(n, k=1 - n)).tocsr()


def grid(line):
    """The matrix of a square grid, from that of one of its lines."""
    return sparse.csr_array(sparse.kronsum(line, line))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def spy(monkeypatch, owner, name):
    counted = Counted(getattr(owner, name))
    monkeypatch.setattr(owner, name, lambda *args: counted(*args))
    return counted


def host_vectors(template, workers=2):
    return plain_vectors(common_space({"x": template}), template, Ranks(), workers)


def relative_residual(A, x, b):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def failing(solver, *args, **options):
    """Run something that must fail with a warning, and still return a finite x."""
    with pytest.warns(ss.ConvergenceWarning):
        result = solver(*args, **options)
    assert not result.success
    assert np.isfinite(result.x).all()
    return result


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


def run(*command, cwd=ROOT, **environment):
    """Run a command that must succeed, and return what it printed."""
    done = subprocess.run(
        command,
        cwd=cwd,
        env={**os.environ, "XLA_FLAGS": "", **environment},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]
    return done.stdout


def run_python(code, **options):
    return run(sys.executable, "-c", textwrap.dedent(code), **options)


def run_mpi(ranks, *program):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    return run(
        mpiexec,
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "mpi4py",
        *program,
        OPENBLAS_NUM_THREADS="1",
    )


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]
