"""One suite for every array library. NumPy's dense algebra gives the expected values."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from tests.support import (
    GRADIENT_ONLY,
    SOLVE_METHODS,
    noise,
    relative_residual,
    rotated,
    tridiagonal,
)

A, b = rotated(np.linspace(1, 3, 8))


@pytest.mark.parametrize("method", SOLVE_METHODS)
@pytest.mark.parametrize(("dtype", "M"), [(np.float64, "jacobi"), (np.complex64, None)])
def test_solve(backend, method, dtype, M):
    A, b = rotated(np.linspace(1, 3, 8), dtype=dtype)
    rhs = backend.array(b)
    result = ss.solve(backend.array(A), rhs, method=method, M=M, rtol=1e-4, history=True)
    assert result.success
    np.testing.assert_allclose(backend.host(result.x, rhs), np.linalg.solve(A, b), atol=3e-4)
    np.testing.assert_array_equal(backend.host(rhs, rhs), b)


@pytest.mark.parametrize("method", ["auto", "lmsd"])
def test_sparse_matrices_and_many_right_hand_sides(backend, method):
    if backend.target.name == "strict":
        matrix = backend.array(tridiagonal(8).toarray() + np.diag(np.arange(8.0)))
    else:
        matrix = backend.target.matrix(tridiagonal(8) + sparse.diags_array(np.arange(8.0)))
    B = np.column_stack([b, 1e-200 * b[::-1]])
    rhs = backend.array(B)
    result = ss.solve(
        ss.operators.as_operator(matrix), rhs, rhs, method=method, check_every=3, rtol=1e-6
    )
    exact = np.linalg.solve(tridiagonal(8).toarray() + np.diag(np.arange(8.0)), B)
    np.testing.assert_allclose(
        backend.host(result.x, rhs) / [1, 1e-200], exact / [1, 1e-200], atol=1e-5
    )
    assert result.preconditioner == ("jacobi" if method == "auto" else None)


def test_stencils_functions_and_normal_equations(backend):
    added, image = np.arange(8.0).reshape(2, 4), backend.array(b.reshape(2, 4))
    exact = np.linalg.solve(ss.operators.Laplacian((2, 4), added).tocsr().toarray(), b)
    stencil = ss.operators.Laplacian((2, 4), backend.array(added))
    for form in (stencil, lambda x: stencil @ x):
        x = ss.solve(form, image, M=None if form is stencil else lambda r: r / 4).x
        np.testing.assert_allclose(backend.host(x, image).ravel(), exact, atol=1e-6)
    normal = ss.operators.NormalEquations(backend.array(A[:, :3]))
    with backend.current():
        rhs = normal.rhs(backend.array(b))
    x = backend.host(ss.solve(normal, rhs).x, image)
    np.testing.assert_allclose(x, np.linalg.lstsq(A[:, :3], b)[0], atol=1e-6)
    assert ss.operators.check_operator(stencil)


@pytest.mark.parametrize("form", ["sparse", "stencil", "function", "kept", "identity rows"])
def test_multigrid(backend, form):
    if backend.target.name in ("strict", "dask"):
        with pytest.raises(ValueError, match="no sparse matrices"):
            ss.solve(backend.array(A), backend.array(b), M="amg")
        return
    stencil, rhs = ss.operators.Laplacian((30, 30)), backend.array(noise(900))
    matrix = stencil.tocsr()
    if form == "identity rows":
        is_free = np.arange(900) % 31 > 0
        matrix = sparse.csr_array(matrix * is_free[:, None] + sparse.diags_array(1.0 - is_free))
    given = {"stencil": stencil, "function": lambda x: stencil @ x}.get(form)
    given = backend.target.matrix(matrix) if given is None else given
    M = ss.operators.Multigrid(given) if form == "kept" else "amg"
    result = ss.solve(given, rhs, M=M, method="bbq" if form == "stencil" else "cg")
    assert relative_residual(matrix, backend.host(result.x, rhs), noise(900)) < 3e-8
    assert result.nit < 22


def test_faults_are_named(backend):
    rhs = backend.array(b)
    with pytest.raises(ValueError, match="A is not symmetric"):
        ss.solve(backend.array(np.tril(A)), rhs)
    with pytest.raises(ValueError, match="b is not finite"):
        ss.solve(backend.array(A), backend.array(b * np.nan))
    with pytest.warns(ss.ConvergenceWarning, match="A is not positive definite"):
        ss.solve(backend.array(-A), rhs)
    if backend.target.name != "numpy":
        with pytest.raises(TypeError, match=r"b is a .* but A is a NumPy"):
            ss.solve(tridiagonal(8), rhs)
        with pytest.raises(TypeError, match="A returned a NumPy array"):
            ss.solve(lambda x: b, rhs)


@pytest.mark.parametrize("method", ss.methods("minimize"))
def test_minimize(backend, method):
    xp, H, rhs = backend.xp, backend.array(A), backend.array(b)
    bounds = (-0.2, backend.array(np.full(8, 0.3)))
    result = ss.minimize(
        lambda x: (xp.sum(x * (H @ x / 2 - rhs)), H @ x - rhs), rhs, jac=True, method=method,
        hess=None if method in GRADIENT_ONLY else H, bounds=bounds, gtol=1e-3,
    )  # fmt: skip
    x = backend.host(result.x, rhs)
    np.testing.assert_allclose(backend.host(result.jac, rhs), A @ x - b, atol=1e-12)
    moved = x - (A @ x - b)
    assert np.abs(np.clip(moved, -0.2, 0.3) - x).max() <= 1e-3


def test_minimize_without_a_gradient_and_with_a_projection(backend):
    xp, x0 = backend.xp, backend.array(np.zeros((1, 2), np.float32))
    result = ss.minimize(
        lambda x: xp.sum((x - 2) ** 2), x0, project=lambda x: xp.minimum(x, xp.ones_like(x))
    )
    np.testing.assert_allclose(backend.host(result.x, x0), [[1, 1]])


@pytest.mark.parametrize("method", ["auto", "bbq"])
def test_default_tests_see_through_units(backend, method):
    xp, sizes = backend.xp, np.array([1e10, 1.0, 1e-8])
    size, x0 = backend.array(sizes), backend.array(np.zeros(3))
    result = ss.minimize(
        lambda x: (xp.sum((x / size - 2) ** 2), 2 * (x / size - 2) / size),
        x0, jac=True, bounds=(0, backend.array(3 * sizes)), method=method,
    )  # fmt: skip
    np.testing.assert_allclose(backend.host(result.x, x0), 2 * sizes, rtol=1e-4)
    result = ss.root(lambda x: x * x * x - 8, backend.array(np.full(3, 1e4)), method=method)
    np.testing.assert_allclose(backend.host(result.x, x0), 2, rtol=1e-4)


def _stiff_string(backend):
    """A gradient that is written for any library, and its zero."""
    xp, n = backend.xp, 8 if backend.target.name == "dask" else 420
    load = np.cos(np.arange(n) / 50) / 1000
    rhs, zero = backend.array(load), backend.array(np.zeros(1))

    def gradient(x):
        return 2 * x - xp.concat([zero, x[:-1]]) - xp.concat([x[1:], zero]) - rhs

    return gradient, rhs, np.linalg.solve(tridiagonal(n).toarray(), load)


@pytest.mark.parametrize("solver", ["minimize", "bounded", "root"])
def test_a_local_derivative_is_recovered(backend, solver):
    (gradient, rhs, exact), xp = _stiff_string(backend), backend.xp
    with backend.current():
        x0 = 0 * rhs

    def evaluate(x):
        return xp.sum(x * ((g := gradient(x)) - rhs)) / 2, g

    def run(**options):
        if solver == "root":
            return ss.root(gradient, x0, **options)
        return ss.minimize(
            evaluate, x0, jac=True, bounds=(-99, 99) if solver == "bounded" else None, **options
        )

    if backend.target.name in ("strict", "dask"):
        with pytest.raises(ValueError, match="M='amg' needs the"):
            run(M="amg")
        return
    result = run()
    np.testing.assert_allclose(backend.host(result.x, rhs), exact, atol=1e-4)
    assert ("Took up the recovered" in result.message, result.nfev < 45) == (True, True)


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_hessian_is_recovered_by_autodiff(library, dtype, x64):
    xp = pytest.importorskip("jax.numpy" if library == "jax" else library)

    def energy(u):
        jumps = xp.sum((u[1:] - u[:-1]) ** 2) + xp.sum((u[:, 1:] - u[:, :-1]) ** 2)
        return (jumps + xp.sum(u[0] ** 2)) / 2 + xp.sum(u**4 - u) / 2500

    energy = pytest.importorskip(library).jit(energy) if library == "jax" else energy
    result = ss.minimize(energy, xp.asarray(np.zeros((50, 50), dtype)))
    assert (result.success, result.method, result.nfev < 40) == (True, "newton", True)
    assert result.nhev > 5


@pytest.mark.parametrize("method", ss.methods("root"))
def test_root(backend, method):
    J, rhs = backend.array(np.tril(A)), backend.array(b)
    result = ss.root(lambda x: J @ x - rhs, rhs, method=method, rtol=1e-4)
    np.testing.assert_allclose(
        backend.host(result.x, rhs), np.linalg.solve(np.tril(A), b), atol=1e-3
    )


@pytest.mark.parametrize("name", ["obstacle", "logistic", "tv_denoising", "nqp3"])
def test_problems_run_as_on_numpy(backend, name):
    with backend.current():
        theirs = ss.problems.get(name, 25, xp=backend.target.xp, device=backend.target.device)
    results = [
        ss.minimize(p.fun, p.x0, jac=p.jac, bounds=p.bounds, maxiter=4)
        for p in (theirs, ss.problems.get(name, 25))
    ]
    np.testing.assert_allclose(backend.host(results[0].x, theirs.x0), results[1].x, atol=1e-10)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_stack(backend, is_dense):
    members = np.array([rotated(np.arange(1.0, 5), seed)[0] for seed in range(3)])
    A, rhs = backend.array(members), backend.array(np.ones((3, 4)))
    operator = SimpleNamespace(shape=A.shape, matvec=lambda x: (A @ x[..., None])[..., 0])
    x = backend.host(ss.solve(A if is_dense else operator, rhs).x, rhs)
    np.testing.assert_allclose(members @ x[..., None], 1)
