"""A function on a mesh, a blur or a kernel is solved in few calls, with no hints."""

import importlib
import pickle

import numpy as np
import pylops
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg, spsolve

import stepsizes as ss
from asv_benchmarks import cases, dense_operators, matrix_free, meshes
from tests.support import Counted, failing, noise, shuffled, slow

MESH = shuffled(cases.poisson_mesh(10_000))


@pytest.mark.parametrize(
    ("make", "most_calls"),
    [
        (lambda: meshes.diffusion(70, seed=1), 130),
        (lambda: meshes.elasticity(50, seed=2), 160),
        (lambda: meshes.labels(10_000, seed=3), 130),
        (lambda: meshes.hubs(5000, seed=4), 200),
    ],
    ids=["diffusion", "elasticity", "labels", "hubs"],
)
def test_meshes_and_graphs_take_few_calls(make, most_calls):
    function, b = make()
    x = ss.solve(counted := Counted(function), b, rtol=1e-8).x
    assert np.linalg.norm(function(x) - b) <= 1e-8 * np.linalg.norm(b)
    assert counted.calls <= most_calls


@pytest.mark.parametrize("dtype", "fD")
def test_meshes_in_other_types(dtype):
    phases = sparse.diags_array(np.exp(1j * noise(10_000)[: MESH.shape[0]] * (dtype == "D")))
    A = phases @ MESH @ phases.conj()
    A, b = (A if dtype == "D" else A.real).astype(dtype), np.ones(A.shape[0], dtype)
    result = ss.solve(A.__matmul__, b, M="amg")
    exact = spsolve(A.astype(complex).tocsc(), b)
    assert np.linalg.norm(result.x - exact) <= 1e4 * np.finfo(dtype).eps ** 0.9 * abs(exact).sum()
    assert result.nit < 60


def test_an_update_refills_the_pattern():
    b = noise(MESH.shape[0])
    solver = ss.LinearSolver(MESH.__matmul__, b.shape)
    solver.solve(b)
    A = MESH + sparse.diags_array(abs(b) / 1000)
    solver.update(counted := Counted(A.__matmul__))
    np.testing.assert_allclose(solver.solve(b).x, spsolve(A.tocsc(), b), atol=1e-8)
    assert counted.calls < 30


@pytest.mark.parametrize(
    "fault",
    [
        lambda u: u**3,
        lambda u: 1e-3 * np.linalg.norm(u) * noise(u.size, seed=hash(u.sum()) % 999) / 100,
        (0.5 * sparse.tril(MESH, -1)).__matmul__,
    ],
    ids=["nonlinear", "noisy", "not symmetric"],
)
def test_a_faulty_function_on_a_mesh_fails_promptly(fault):
    counted = Counted(lambda u: MESH @ u + fault(u))
    failing(ss.solve, counted, noise(MESH.shape[0]), rtol=1e-8)
    assert counted.calls < 2500


@pytest.mark.parametrize(
    ("make", "least_gain"),
    [
        (lambda: dense_operators.deblur((70, 90)), 5),
        (lambda: dense_operators.deblur((70, 90), "constant"), 2),
        (lambda: dense_operators.deblur((20, 24, 28), "wrap"), 5),
        (lambda: dense_operators.deblur_hole(64), 0.85),
        (lambda: dense_operators.kriging(3000, 50), 10),
        (lambda: dense_operators.spectral((64, 81)), 5),
        (lambda: dense_operators.mri(48), 1.5),
        (lambda: dense_operators.kernel(1500), 2),
    ],
    ids=["mirrored", "zero edges", "3-D", "hole", "Toeplitz", "spectral", "MRI", "kernel"],
)
def test_dense_operators_take_fewer_calls_than_scipy(make, least_gain):
    function, b = make()
    x = ss.solve(counted := Counted(function), b, rtol=1e-6).x
    assert np.linalg.norm(function(x) - b) <= 1e-6 * np.linalg.norm(b)
    assert matrix_free.calls(cg, function, b) >= least_gain * counted.calls


def test_pylops_gives_the_grid():
    h = ndimage.gaussian_filter(np.pad([[1.0]], 12), 2.5)
    blur = pylops.signalprocessing.Convolve2D((60, 70), h, offset=(12, 12))
    A, b = blur.H @ blur + 1e-4 * pylops.Identity((60, 70)), noise(4200)
    result = ss.solve(A, b, rtol=1e-6)
    assert np.linalg.norm(A @ result.x - b) <= 1e-6 * np.linalg.norm(b)
    assert 2 * result.nmatvec < ss.solve(A, b, rtol=1e-6, method="cg").nmatvec


def test_a_convolution_pickles_and_serves_scipy():
    function, b = dense_operators.deblur((40, 50))
    M = pickle.loads(pickle.dumps(ss.operators.Convolution(function, like=b)))
    A = LinearOperator(M.shape, lambda v: function(v.reshape(b.shape)))
    assert cg(A, b.ravel(), M=M, rtol=1e-8, maxiter=5)[1] == 0


@pytest.mark.parametrize("dtype", "dDf")
def test_columns_share_their_iterations(dtype):
    K = dense_operators.kernel(800)[0](np.eye(800)).astype(dtype)
    B = noise(800, 12).astype(dtype) * np.logspace(-8, 8, 12, dtype=K.real.dtype)
    B[:, 3], B[:, 4] = 0, B[:, 5]
    counted, rtol = Counted(K.__matmul__), 1e-2 if dtype == "f" else 1e-8
    X = ss.solve(LinearOperator(K.shape, counted, matmat=counted, dtype=dtype), B, rtol=rtol).x
    assert (np.linalg.norm(K @ X - B, axis=0) <= 1.2 * rtol * np.linalg.norm(B, axis=0)).all()
    assert counted.calls < 200


@pytest.mark.parametrize(("maxiter", "callback"), [(0, None), (5, None), (5, lambda s: s.nit > 2)])
def test_shared_iterations_heed_the_limit_and_the_callback(maxiter, callback):
    K = dense_operators.kernel(800)[0](np.eye(800))
    A = LinearOperator(K.shape, K.__matmul__, matmat=K.__matmul__, dtype=float)
    result = ss.solve(A, B := noise(800, 4), maxiter=maxiter, callback=callback)
    ending = (ss.Status.CALLBACK, 3) if callback else (ss.Status.MAX_ITERATIONS, maxiter)
    assert (result.status, result.nit) == ending
    assert result.residual_norm == pytest.approx(np.linalg.norm(K @ result.x - B, axis=0).max())


def _on_edges(xp, add_at):
    """The mesh's product by gather and scatter, in an array library."""
    i, j, values = (own if xp.__name__ != "torch" else xp.asarray(own) for own in sparse.find(MESH))
    return lambda u: add_at(0 * u, i, values * u[j])


def _blurred(xp):
    symbol = xp.asarray(1e-4 + np.exp(-90 * np.add.outer(*[np.fft.fftfreq(96) ** 2] * 2)))
    return lambda u: xp.fft.ifft2(symbol * xp.fft.fft2(u)).real


@pytest.mark.parametrize("kind", ["mesh", "blur"])
@pytest.mark.parametrize("library", ["torch", slow("jax"), slow("jit")])
def test_other_libraries_with_derivatives(library, kind):
    b = noise(MESH.shape[0]) if kind == "mesh" else noise(96, 96)
    x = ss.solve(MESH if kind == "mesh" else _blurred(np), b).x
    module = pytest.importorskip("torch" if library == "torch" else "jax")

    def loss(scale, xp, add_at):
        function = _on_edges(xp, add_at) if kind == "mesh" else _blurred(xp)
        result = ss.solve(lambda u: scale * function(u), xp.asarray(b))
        return (result.x * xp.asarray(b)).sum(), result.nit

    if library == "torch":
        scale = module.ones((), dtype=module.float64, requires_grad=True)
        value, nit = loss(scale, module, lambda u, i, v: u.index_add(0, i.long(), v))
        slope = module.autograd.grad(value, scale)[0]
    else:
        xp = importlib.import_module("jax.numpy")
        gradient = module.grad(lambda s: loss(s, xp, lambda u, i, v: u.at[i].add(v)), has_aux=True)
        with module.enable_x64():
            slope, nit = (module.jit(gradient) if library == "jit" else gradient)(1.0)
    assert float(slope) == pytest.approx(-np.vdot(x, b), rel=1e-8)
    assert int(nit) < 200
