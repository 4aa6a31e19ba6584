"""CuPy's own classes, and the transfers to the host, which only the stand-in can count."""

import importlib
import pickle
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes import rules
from stepsizes.cli import main
from stepsizes.cli._backends import select
from stepsizes.operators._arrays import CUPY, TORCH
from tests.support import (
    GRADIENT_ONLY,
    SECANT_METHODS,
    SOLVE_METHODS,
    grid,
    noise,
    rotated,
    tridiagonal,
)

on_cupy = pytest.mark.parametrize("backend", ["cupy"], indirect=True)
A, b = rotated(np.geomspace(1, 1e5, 100))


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

    def count(run, counter="transfers"):
        counts, results = [], []
        run(1)  # the first use of the kernels tests them
        for maxiter in (24, 72):
            before = getattr(cupy, counter)
            results.append(run(maxiter))
            counts.append(getattr(cupy, counter) - before)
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
def test_one_transfer_for_each_iteration(backend, transfers, method, M):
    added, *_ = transfers(solving(backend, method=method, M=M))
    assert abs(added - 48) <= 2  # verifying a kept point takes two


@on_cupy
@pytest.mark.parametrize("M", [None, "jacobi"])
def test_cg_makes_one_transfer_for_each_batch(backend, transfers, M):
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
@pytest.mark.parametrize("method", [own for own in ss.methods("minimize") if own != "newton"])
def test_at_most_two_transfers_for_each_trial(backend, transfers, method):
    H, rhs = backend.array(A), backend.array(b)
    added, short, long = transfers(
        lambda maxiter: ss.minimize(
            lambda x: x @ (H @ x) / 2 - rhs @ x, rhs, jac=lambda x: H @ x - rhs, method=method,
            hess=None if method in GRADIENT_ONLY else H, maxiter=maxiter, gtol=0,
        )
    )  # fmt: skip
    assert added <= (1.1 if method in SECANT_METHODS else 2) * (long.nfev - short.nfev)


@on_cupy
def test_masks_and_nonzero_count_as_waits(backend, transfers):
    cupy, x = backend.target.xp, backend.array(b)
    with backend.current():
        before = cupy.transfers
        x[x > 0], cupy.nonzero(x), cupy.where(x > 0), cupy.where(x > 0, x, x), x[:3]
    assert cupy.transfers - before == 3


def laplacian(backend, form):
    stencil = ss.operators.Laplacian(200, backend.array(np.linspace(0, 1e-4, 200)))
    matrix = tridiagonal(200) + sparse.diags_array(np.linspace(0, 1e-4, 200))
    return stencil if form == "stencil" else backend.target.matrix(matrix)


@on_cupy
@pytest.mark.parametrize("M", [None, "jacobi"])
@pytest.mark.parametrize(
    ("form", "method", "most"),
    [("csr", "cg", 5), ("stencil", "cg", 4), ("csr", "bbq", 4), ("stencil", "abbmin", 4)],
)
def test_gpu_calls_for_each_iteration(backend, transfers, form, method, M, most):
    given, rhs = laplacian(backend, form), backend.array(noise(200))
    solve = partial(ss.solve, given, rhs, method=method, M=M)
    assert transfers(lambda maxiter: solve(maxiter=maxiter), "calls")[0] <= most * 48
    if method == "cg":
        assert transfers(lambda maxiter: solve(maxiter=maxiter))[0] <= 48 / 16


def calls_for_each_iteration(transfers, *system, **options):
    solve = partial(ss.solve, *system, method="cg", **options)
    return transfers(lambda maxiter: solve(maxiter=maxiter), "calls")[0] / 48


def on_device(backend, matrix):
    """As a user would move it, with its indices as they are."""
    with backend.current():
        return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)


@on_cupy
@pytest.mark.parametrize("prepare", [lambda matrix: matrix, ss.operators.as_operator])
def test_wide_indices_keep_the_fused_matvec(backend, transfers, prepare):
    wide = tridiagonal(200)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    given, rhs = on_device(backend, wide), backend.array(noise(200))
    assert calls_for_each_iteration(transfers, prepare(given), rhs) < 3.5
    assert given.indices.dtype == np.int64


@on_cupy
def test_a_sparse_diagonal_preconditioner_is_fused(backend, transfers):
    given, rhs = laplacian(backend, "csr"), backend.array(noise(200))
    with backend.current():
        M = importlib.import_module("cupyx.scipy.sparse").diags(1 / given.diagonal())
    assert calls_for_each_iteration(transfers, given, rhs, M=M) < 3.5


@on_cupy
def test_one_entry_in_each_row_need_not_be_a_diagonal(backend):
    swap = on_device(backend, sparse.csr_array([[0.0, 1], [1, 0]]))
    with backend.current():
        assert not CUPY.is_diagonal(swap, swap.diagonal)


@on_cupy
@pytest.mark.parametrize(("length", "is_fused"), [(100, True), (2000, False)])
def test_a_very_long_row_is_left_to_cusparse(backend, monkeypatch, length, is_fused):
    engine = importlib.import_module("stepsizes.operators._engines.cuda.engine")
    kernels, choose = [], engine.fused_matvec
    monkeypatch.setattr(
        engine, "fused_matvec", lambda *args: kernels.append(choose(*args)) or kernels[-1]
    )
    arrow = sparse.eye_array(2000, format="lil")
    arrow[0, 1:length] = arrow[1:length, 0] = 0.01
    x = ss.solve(on_device(backend, arrow.tocsr()), backend.array(np.ones(2000))).x
    np.testing.assert_allclose(arrow @ x.get(), 1, rtol=1e-6)
    assert (kernels[-1] is not None) == is_fused


@on_cupy
@pytest.mark.parametrize(
    ("prepare", "expected"), [(lambda matrix: matrix, 0), (ss.operators.as_operator, 1)]
)
def test_only_as_operator_copies_a_canonical_matrix(backend, transfers, prepare, expected):
    module = importlib.import_module("cupyx.scipy.sparse")
    given, rhs = on_device(backend, tridiagonal(9)), backend.array(np.ones(9))
    ss.solve(given, rhs)  # the first use of the kernels tests them
    before = module.copies
    assert ss.solve(prepare(given), rhs, M="jacobi").success
    assert module.copies - before == expected


@on_cupy
def test_repeated_entries_stay_in_the_users_matrix(backend):
    values = [1.0, 1.0, 4.0]
    given = on_device(backend, sparse.csr_array((values, [0, 0, 1], [0, 2, 3])))
    np.testing.assert_allclose(ss.solve(given, backend.array(np.ones(2))).x.get(), [0.5, 0.25])
    assert given.data.get().tolist() == values


@on_cupy
def test_matrices_travel_without_scipys_matrix_classes(backend, monkeypatch):
    matrix = grid(tridiagonal(12))
    monkeypatch.delattr(sparse, "csr_matrix")
    given = backend.target.matrix(matrix)
    with backend.current():
        assert (CUPY.matrix_to_host(given) != matrix).nnz == 0


@on_cupy
def test_no_vector_of_a_cycle_visits_the_host(backend, transfers):
    weak = ss.operators.Multigrid(ss.operators.Laplacian(500, diagonal=3.0))
    solve = partial(ss.solve, ss.operators.Laplacian(500), backend.array(noise(500)), M=weak)
    assert transfers(lambda maxiter: solve(maxiter=maxiter))[0] <= 48 / 16


@on_cupy
@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-5, 1e-9])
def test_cg_does_not_overshoot(backend, rtol):
    matrix, rhs = grid(tridiagonal(12)), noise(144, 2)
    ours = ss.solve(backend.target.matrix(matrix), backend.array(rhs), method="cg", rtol=rtol)
    expected = ss.solve(matrix, rhs, method="cg", rtol=rtol)
    assert [own.nit for own in ours.columns] == [own.nit for own in expected.columns]
    np.testing.assert_allclose(ours.x.get(), expected.x, atol=1e-9)


def irregular(n, entries, dtype):
    """Hermitian and definite, with rows of very different lengths."""
    rng = np.random.default_rng(0)
    couplings = sparse.random_array((n, n), density=entries / n, rng=rng, dtype=dtype).tolil()
    couplings[0] = 0.1
    couplings = (couplings + couplings.conj().T).tocsr()
    return sparse.csr_array(
        couplings + sparse.diags_array(1 + abs(couplings).sum(axis=1)), dtype=dtype
    )


@on_cupy
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("method", ["cg", "bb1"])
@pytest.mark.parametrize(
    "form", [(1, 1), (33, 1), (300, 4), (90, 70), "stencil", "function"], ids=str
)
def test_the_kernels_agree_with_the_array_api(backend, monkeypatch, dtype, method, form):
    launch = importlib.import_module("stepsizes.operators._engines.cuda.launch")
    self_test = importlib.import_module("stepsizes.operators._engines.cuda.self_test")
    monkeypatch.setattr(launch, "_MOST_BLOCKS", 2)  # so that threads take several entries
    if form == "stencil":
        weights = -np.abs(noise(3, 5, 3))
        added = backend.array((100 + noise(5, 9, 13)).astype(dtype).real)
        given, n = ss.operators.Stencil(weights + np.flip(weights), added.shape, added), added.size
    else:
        matrix = backend.target.matrix(irregular(*(40, 3) if form == "function" else form, dtype))
        given, n = (lambda x: matrix @ x) if form == "function" else matrix, matrix.shape[0]
    rhs = backend.array(rotated([1] * min(n, 99), dtype=dtype)[1].take(range(n), mode="wrap"))
    options = {"method": method, "maxiter": 3, "history": True, "rtol": 1e-6}
    for M in (None, ss.operators.Diagonal(backend.array(np.linspace(1, 2, n, dtype="f")))):
        ours = ss.solve(given, rhs, M=M, **options)
        with monkeypatch.context() as patch:
            patch.setattr(self_test, "cuda_engine", lambda *_: None)
            expected = ss.solve(given, rhs, M=M, **options)
        rounding = 300 * np.finfo(dtype).eps
        assert abs(ours.x.get() - expected.x.get()).max() <= rounding * abs(ours.x.get()).max()
        np.testing.assert_allclose(ours.history.step, expected.history.step, rtol=rounding)


@on_cupy
@pytest.mark.parametrize(
    ("line", "spoilt"),
    [
        ("half /= 2) {\n        __syncthreads();", "half /= 2) {"),
        ("re += a * u;", "re -= a * u;"),
        ("re, half, lanes);", "re, half - 1, lanes);"),
        ("b[i] - value : value", "b[i] + value : value"),
        ("real* q, double target", "real* q, float target"),
        ("typedef REAL real;", "no C++"),
    ],
)
def test_broken_kernels_warn_once_and_are_not_used(backend, monkeypatch, request, line, spoilt):
    if not hasattr(backend.target.xp, "transfers") and (
        "__syncthreads" in line or "target" in line
    ):
        pytest.skip("on a real GPU, a race or a wrong argument need not show")
    launch = importlib.import_module("stepsizes.operators._engines.cuda.launch")
    code = launch.source("float64")
    assert line in code
    monkeypatch.setattr(launch, "source", lambda _: code.replace(line, spoilt))
    monkeypatch.setattr("stepsizes.operators._engines.cuda.self_test._HAS_PASSED", {})
    request.addfinalizer(launch._module.cache_clear)
    launch._module.cache_clear()
    solve = partial(ss.solve, backend.target.matrix(tridiagonal(9)), backend.array(np.ones(9)))
    with pytest.warns(RuntimeWarning, match="failed their self-test"):
        assert solve().success
    assert solve().success


@on_cupy
@pytest.mark.parametrize("is_built_on_device", [False, True])
def test_gpu_calls_for_an_iteration_with_multigrid(backend, transfers, is_built_on_device):
    cupy, stencil = backend.target.xp, ss.operators.Laplacian((500, 500))
    given, rhs = backend.target.matrix(stencil.tocsr()), backend.array(np.ones(250_000))
    M = ss.operators.Multigrid(given if is_built_on_device else stencil)
    M @ rhs  # places the levels
    before = cupy.calls
    cycled = M @ rhs
    assert cupy.calls - before <= 30
    exact = ss.solve(stencil, np.ones(250_000)).x
    assert np.linalg.norm(cycled.get() - exact) < 0.8 * np.linalg.norm(exact)


@on_cupy
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("corners", [2, 1], ids=["definite", "singular"])
def test_the_fused_cycle_agrees_with_the_array_api(backend, monkeypatch, dtype, corners):
    phases = sparse.diags_array(
        np.exp(1j * noise(2500)) if dtype == np.complex128 else np.ones(2500)
    )
    matrix = sparse.csr_array(phases @ grid(tridiagonal(50, corners)) @ phases.conj(), dtype=dtype)
    given, rhs = backend.target.matrix(matrix), backend.array(matrix @ noise(2500).astype(dtype))
    solve = partial(ss.solve, given, rhs, M="amg", rtol=1e-5, history=True)
    ours = solve()
    self_test = importlib.import_module("stepsizes.operators._engines.cuda.self_test")
    monkeypatch.setattr(self_test, "kernels_work", lambda _: False)
    expected = solve()
    assert (ours.success, ours.nit) == (True, expected.nit)
    assert ours.nit < 12
    np.testing.assert_allclose(ours.history.step[:4], expected.history.step[:4], rtol=1e-3)


@on_cupy
def test_the_default_recovers_a_function_and_sets_up_multigrid(backend, without_kernels):
    k, f = cases.wavy_coefficient(200), np.ones((200, 200))
    result = ss.solve(cases.flow(backend.array(k)), backend.array(f), rtol=1e-6)
    assert (result.preconditioner, result.nit < 300) == ("amg", True)  # 1321 without it
    assert np.linalg.norm(cases.flow(k)(result.x.get()) - f) < 1.01e-6 * 200


@on_cupy
@pytest.mark.parametrize(("shift", "chosen"), [(0.0, "amg"), (1.0, None)])
def test_a_solver_sets_up_only_what_pays_and_keeps_it(backend, without_kernels, shift, chosen):
    solver = ss.LinearSolver(ss.operators.Laplacian((95, 95), diagonal=shift))
    *_, last = (solver.solve(backend.array(noise(9025, seed=k)), rtol=1.5e-8) for k in range(8))
    assert (last.preconditioner, last.nit < 30) == (chosen, True)


SCALAR = {
    "plane": lambda: cases.grid_laplacian(90, 90),
    "layered": lambda: cases.layered((80, 80), (1, 0.001)),
    "jumps": lambda: cases.by_cells(cases.jumps((18, 18, 18), 2)),
    "triangulation": lambda: cases.delaunay(6000, local=False),
    "hubs": lambda: cases.hubs(6000),
    "singular": lambda: grid(tridiagonal(80, corners=1)),
    "islands": lambda: sparse.block_diag([tridiagonal(3, 1)] * 900 + [grid(tridiagonal(60))]),
}


@pytest.fixture
def without_kernels(monkeypatch):
    """The stand-in runs each of their threads in turn, which takes long."""
    self_test = importlib.import_module("stepsizes.operators._engines.cuda.self_test")
    monkeypatch.setattr(self_test, "kernels_work", lambda _: False)
    monkeypatch.setattr(self_test, "cuda_engine", lambda *_: None)


@on_cupy
@pytest.mark.parametrize("name", SCALAR)
def test_the_set_up_on_the_device_is_as_good_as_the_hosts(backend, without_kernels, name):
    matrix, cupy = sparse.csr_array(SCALAR[name]()), backend.target.xp
    given, rhs = backend.target.matrix(matrix), matrix @ noise(matrix.shape[0])
    before = getattr(cupy, "fetched", 0)
    M, again = ss.operators.Multigrid(given), ss.operators.Multigrid(given)
    coarsest = int(repr(M).split()[-1].replace(",", ""))
    assert getattr(cupy, "fetched", 0) - before < 2 * (12 * coarsest + 20_000) < 24 * matrix.nnz
    assert repr(M) == repr(again)
    result = ss.solve(given, backend.array(rhs), M=M, rtol=1e-8)
    assert np.linalg.norm(matrix @ result.x.get() - rhs) <= 1e-8 * np.linalg.norm(rhs)
    assert result.nit <= 1.1 * ss.solve(matrix, rhs, M="amg", rtol=1e-8).nit + 1


@on_cupy
def test_a_multigrid_of_the_device_updates_pickles_and_serves_the_host(backend, without_kernels):
    first, second = (cases.by_cells(cases.porous((60, 60), 3) ** power) for power in (1, 1.1))
    M, rhs = ss.operators.Multigrid(given := backend.target.matrix(first)), noise(3600)
    with backend.current():
        given.data *= 0  # M has its own copy
    assert ss.solve(first, rhs, M=M, rtol=1e-8).nit < 25
    for matrix in (1e5 * second, cases.delaunay(3600)):
        M.update(given := backend.target.matrix(matrix))
        for own in (M, pickle.loads(pickle.dumps(M))):
            assert ss.solve(given, backend.array(rhs), M=own, rtol=1e-8).nit < 25


@on_cupy
def test_pytorch_sets_up_through_cupy(backend, without_kernels, monkeypatch):
    torch, matrix = pytest.importorskip("torch"), cases.grid_laplacian(60, 60)
    if is_stand_in := hasattr(backend.target.xp, "fetched"):
        monkeypatch.setattr(TORCH, "is_on_host", lambda _: False)
        monkeypatch.setattr(TORCH, "shares_with_cupy", lambda _: True)
    elif not torch.cuda.is_available():
        pytest.skip("this PyTorch has no CUDA")
    target = select("torch", "cpu" if is_stand_in else "cuda")
    monkeypatch.delattr(type(TORCH), "matrix_to_host")
    result = ss.solve(target.matrix(matrix), target.array(np.ones(3600)), M="amg", rtol=1e-8)
    np.testing.assert_allclose(matrix @ result.x.cpu().numpy(), 1, rtol=1e-6)
    assert result.nit < 20
