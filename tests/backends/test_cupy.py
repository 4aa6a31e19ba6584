"""CuPy's own classes, and the transfers to the host, which only the stand-in can count."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import stepsizes as ss
from stepsizes import rules
from stepsizes.cli import main
from tests.support import GRADIENT_ONLY, SOLVE_METHODS, rotated, run, tridiagonal

on_cupy = pytest.mark.parametrize("backend", ["cupy"], indirect=True)
A, b = rotated(np.geomspace(1, 1e5, 100))


def test_the_gpu_suite_passes_on_the_stand_in():
    here = Path(__file__).parent
    command = sys.executable, "-m", "pytest", "-q", here, "-k", "cupy and not stand_in"
    assert "skipped" not in run(*command, PYTHONPATH=str(here / "cupy_double"))


@on_cupy
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "operator"])
def test_sparse_formats_and_linear_operators(backend, form):
    module, rhs = importlib.import_module("cupyx.scipy.sparse"), backend.array(np.ones(9))
    with backend.current():
        matrix = getattr(module, f"{form}_matrix", module.csr_matrix)(
            tridiagonal(9, dtype=np.float32).tocoo()
        )
    if form == "operator":
        linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
        matrix = linalg.LinearOperator((9, 9), matvec=matrix.__matmul__, dtype=rhs.dtype)
    before = getattr(module, "conversions", 0)
    x = backend.host(ss.solve(matrix, rhs).x, rhs)
    np.testing.assert_allclose(tridiagonal(9) @ x, 1)
    assert getattr(module, "conversions", 0) - before <= 1


@on_cupy
def test_the_command_line(backend, tmp_path):
    ss.problems.write_vector(tmp_path / "A.mtx", tridiagonal(3).toarray())
    options = ["--backend", "cupy", "--device", f"cuda:{backend.target.device.id}"]
    assert main(["solve", str(tmp_path / "A.mtx"), "-o", str(tmp_path / "x.npy"), *options]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 1)
    assert main(["solve", "dai_yuan_2d", *options]) == main(["minimize", "obstacle", *options]) == 0


@on_cupy
def test_two_devices_are_named(backend):
    if backend.target.device.id == 0:
        pytest.skip("no GPU beside the first")
    with pytest.raises(ValueError, match=r"b is on device .*1.* but A is on device .*0"):
        ss.solve(backend.target.xp.asarray(A), backend.array(b))


@pytest.fixture
def transfers(backend):
    """The transfers that a longer run adds to a shorter one, and both results."""
    cupy = backend.target.xp
    if not hasattr(cupy, "transfers"):
        pytest.skip("a real GPU does not count its transfers")

    def count(run):
        counts, results = [], []
        for maxiter in (24, 72):
            before = cupy.transfers
            results.append(run(maxiter))
            counts.append(cupy.transfers - before)
        assert [result.nit for result in results] == [24, 72]
        return counts[1] - counts[0], *results

    return count


def solving(backend, **options):
    return lambda maxiter: ss.solve(
        backend.array(A), backend.array(b), maxiter=maxiter, rtol=1e-12, **options
    )


@on_cupy
@pytest.mark.parametrize(
    "method", [m for m in SOLVE_METHODS if m not in ("cg", "cs", "acs", "bb-safeguarded")]
)
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_one_transfer_for_each_step(backend, transfers, method, M):
    added, *_ = transfers(solving(backend, method=method, M=M))
    assert abs(added - 48) <= 2  # verifying a kept point takes two


@on_cupy
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_cg_makes_one_transfer_for_each_burst(backend, transfers, M):
    added, *_ = transfers(solving(backend, method="cg", M=M))
    assert added <= 48 / 16


@on_cupy
@pytest.mark.parametrize(
    ("method", "most"),
    [
        (rules.Chebyshev((1, 1e5)), 2),
        (rules.GA((1, 1e5)), 2),
        (rules.LMSD(3), 16),
        (rules.SDC(2, 10), 12),
        ("retard", 12),
    ],
)
def test_steps_known_in_advance_need_no_transfer(backend, transfers, method, most):
    added, *_ = transfers(solving(backend, method=method, check_every=24))
    assert added <= most + 2


@on_cupy
@pytest.mark.parametrize("method", ss.methods("minimize"))
def test_at_most_two_transfers_for_each_trial(backend, transfers, method):
    H, rhs = backend.array(A), backend.array(b)
    added, short, long = transfers(
        lambda maxiter: ss.minimize(
            lambda x: x @ (H @ x) / 2 - rhs @ x, rhs, jac=lambda x: H @ x - rhs, method=method,
            hess=None if method in GRADIENT_ONLY else H, maxiter=maxiter, gtol=0,
        )
    )  # fmt: skip
    assert added <= (1.1 if method in ss.methods("root") else 2) * (long.nfev - short.nfev)
