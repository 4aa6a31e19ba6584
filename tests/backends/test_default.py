"""The default `solve` sets up on every library what it sets up on NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.experimental import sparse as jax_sparse
from scipy.sparse.linalg import spsolve

import stepsizes as ss
from asv_benchmarks.cases import flow, flow_matrix, wavy_coefficient
from stepsizes.cli._backends import select
from stepsizes.operators._preconditioners.multigrid.hierarchy import Hierarchy
from tests.support import Counted, noise, relative_residual

K, F = wavy_coefficient(160), np.ones((160, 160))
MATRIX = flow_matrix(K)

pytestmark = pytest.mark.usefixtures("x64")

# Each takes the coefficient of its library, and returns A.
FORMS = {
    "function": flow,
    "CSR": lambda k: select("torch", None).matrix(MATRIX),
    "BCOO": lambda k: jax_sparse.BCOO.from_scipy_sparse(MATRIX),
    "BCSR": lambda k: jax_sparse.BCSR.from_scipy_sparse(MATRIX),
    "stencil": lambda k: ss.operators.Laplacian(F.shape, diagonal=1e-4 * k[1:, 1:]),
}


def right_hand_side(form):
    return F if form in ("function", "stencil") else F.ravel()


def on_numpy(form):
    A = FORMS[form](K) if form in ("function", "stencil") else MATRIX
    return ss.solve(A, right_hand_side(form), rtol=1e-6)


@pytest.mark.parametrize(
    ("xp", "form"),
    [(torch, own) for own in ("function", "CSR", "stencil")]
    + [(jnp, own) for own in ("function", "BCOO", "BCSR", "stencil")],
)
def test_an_eager_call_takes_the_iterations_of_numpy(xp, form):
    b, expected = xp.asarray(right_hand_side(form)), on_numpy(form)
    result = ss.solve(FORMS[form](xp.asarray(K)), b, rtol=1e-6)
    # JAX compiles a function's iterations, which so take longer to repay the probing.
    further = 40 if (xp, form) == (jnp, "function") else 0
    assert expected.nit <= result.nit <= expected.nit + further
    assert (type(result.x), result.preconditioner) == (type(b), "amg")
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-4)


@pytest.mark.parametrize("form", ["function", "BCOO", "BCSR", "stencil"])
def test_a_jitted_call_adds_only_its_opening_iterations(form):
    b, expected = jnp.asarray(right_hand_side(form)), on_numpy(form)
    if form.startswith("BC"):
        result = jax.jit(lambda A: ss.solve(A, b, rtol=1e-6))(FORMS[form](K))
    else:
        result = jax.jit(lambda k: ss.solve(FORMS[form](k), b, rtol=1e-6))(K)
    assert (result.success, result.preconditioner) == (True, expected.preconditioner)
    assert result.nit <= expected.nit + 50
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-4)


@pytest.mark.parametrize("way", ["numpy", "torch", "jax", "jit"])
def test_the_guides_problem_succeeds_in_single_precision(way):
    xp, k = {"numpy": np, "torch": torch}.get(way, jnp), wavy_coefficient(400).astype(np.float32)

    def solve(k):
        return ss.solve(flow(k), xp.ones((400, 400), dtype=k.dtype))

    result = (jax.jit(solve) if way == "jit" else solve)(xp.asarray(k))
    assert "as good as this precision allows" in result.message
    assert (bool(result.success), result.nit < 160) == (True, True)
    exact = ss.solve(flow_matrix(k.astype(float)), np.ones(160_000)).x.reshape(400, 400)
    assert abs(np.asarray(result.x) - exact).max() < 1e-4 * exact.max()


@pytest.mark.parametrize(("xp", "kind"), [(torch, torch.Tensor), (jnp, jax.Array)])
def test_the_function_gets_only_its_own_arrays_and_verifies_the_answer(xp, kind):
    product, seen = flow(xp.asarray(K)), []
    result = ss.solve(lambda u: seen.append(u) or product(u), xp.asarray(F))
    assert all(isinstance(own, kind) for own in seen)
    np.testing.assert_array_equal(seen[-1], result.x)


def test_a_jax_function_that_cannot_be_traced_is_recovered_too():
    result = ss.solve(lambda u: jnp.asarray(MATRIX @ np.asarray(u)), jnp.ones(F.size))
    assert (result.success, result.nit < 40) == (True, True)


@pytest.mark.parametrize("xp", [torch, jnp])
def test_a_dense_matrix_is_factorised(xp):
    dense = flow_matrix(wavy_coefficient(30) ** 3).toarray()
    assert ss.solve(dense, np.ones(900)).preconditioner == "cholesky"
    assert ss.solve(xp.asarray(dense), xp.asarray(np.ones(900))).preconditioner == "cholesky"


@pytest.mark.parametrize("library", ["torch", "jax", "jit"])
def test_a_derivative_reuses_the_set_up(monkeypatch, library):
    weights, set_ups = noise(160, 160), Counted(Hierarchy.__init__)
    monkeypatch.setattr(Hierarchy, "__init__", lambda *given: set_ups(*given))

    def loss(k, xp=jnp):
        return (ss.solve(flow(k), xp.asarray(F)).x * xp.asarray(weights)).sum()

    if library == "torch":
        k = torch.tensor(K, requires_grad=True)
        (gradient,) = torch.autograd.grad(loss(k, torch), k)
    else:
        gradient = (jax.jit(jax.grad(loss)) if library == "jit" else jax.grad(loss))(K)
    gradient, change = np.asarray(gradient), noise(*K.shape)
    x, y = spsolve(MATRIX.tocsc(), np.column_stack([F.ravel(), weights.ravel()])).T
    assert np.vdot(gradient, change) == pytest.approx(-y @ flow_matrix(change) @ x, rel=1e-6)
    assert set_ups.calls == 1


def test_a_solver_keeps_its_set_up_for_a_function_of_another_library():
    solver = ss.LinearSolver(flow(jnp.asarray(K)), F.shape)
    _, second = (solver.solve(jnp.asarray(noise(160, 160, seed=k)), rtol=1.5e-8) for k in range(2))
    assert second.nit < 20
    assert relative_residual(MATRIX, second.x.ravel(), noise(F.size, seed=1)) < 2e-8
