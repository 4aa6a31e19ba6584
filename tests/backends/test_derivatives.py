"""Derivatives are right, or loud: every way of passing A, b and M, against a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from jax.experimental import sparse as jax_sparse

import stepsizes as ss
from tests.support import noise, periodic, tridiagonal

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
N = 6
T = tridiagonal(N).toarray()
ENDS = np.isin(np.arange(N), [0, N - 1])


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64():
        yield


class Module(torch.nn.Module):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def forward(self, v):
        return torch.tensor(T) @ v + self.shift * v


def dense(xp, shift):
    return xp.asarray(T) + xp.diag(shift)


def sparse_tensor(xp, shift):
    if xp is jnp:
        return jax_sparse.BCOO.fromdense(dense(xp, shift), nse=3 * N - 2)
    return dense(xp, shift).to_sparse()


def with_identity_rows(xp, shift):
    return xp.where(xp.asarray(ENDS[:, None]), xp.diag(shift), dense(xp, shift))


FORMS = {
    "tensor": dense,
    "sparse": sparse_tensor,
    "identity rows": with_identity_rows,
    "stencil": lambda xp, shift: ss.operators.Laplacian(N, diagonal=shift),
    "closure": lambda xp, shift: lambda v: xp.asarray(T) @ v + shift * v,
    "closure of a stencil": lambda xp, shift: ss.operators.Laplacian(N, diagonal=shift).matvec,
    "module": lambda xp, shift: Module(shift) if xp is torch else jax.jit(dense(xp, shift).dot),
}
PRECONDITIONERS = {
    "none": lambda xp, shift: None,
    "diagonal": lambda xp, shift: ss.operators.Diagonal(1 / (2 + shift)),
    "tensor": lambda xp, shift: xp.linalg.inv(dense(xp, shift + 1)),
    "closure": lambda xp, shift: lambda v: v / (2 + shift),
}


def march(xp, form, M, way, moving, shift, rhs):
    """Two time steps, each with a matrix of its own, and a second term in the loss."""
    shift = shift if "A" in moving else xp.asarray(np.linspace(1, 2, N))
    x, solver = (rhs if "b" in moving else xp.asarray(noise(N))), None
    for dt in (1.0, 3.0):
        if way == "exact":
            x = xp.linalg.solve(
                (FORMS[form] if form == "identity rows" else dense)(xp, dt * shift), x
            )
            continue
        A, own = FORMS[form](xp, dt * shift), PRECONDITIONERS[M](xp, shift)
        if way == "LinearSolver":
            solver = solver or ss.LinearSolver(A, N, M=own)
            solver.update(A)
            x = solver.solve(x, rtol=1e-12).x
        else:
            A = ss.operators.as_operator(A, N) if way == "as_operator" else A
            x = ss.solve(A, x, M=own, rtol=1e-12).x
    return (x**3).sum() + (shift * rhs).sum()


def gradients(xp, loss, *at):
    if xp is jnp:
        return jax.grad(loss, (0, 1))(*map(jnp.asarray, at))
    at = [torch.tensor(own, requires_grad=True) for own in at]
    return torch.autograd.grad(loss(*at), at, materialize_grads=True)


def assert_exact(xp, form, M, way, moving, seed):
    at = 0.5 + np.random.default_rng(seed).random((2, N))
    ours, exact = (
        gradients(xp, lambda *given, own=own: march(xp, form, M, own, moving, *given), *at)
        for own in (way, "exact")
    )
    np.testing.assert_allclose(np.array(ours), np.array(exact), rtol=1e-7, atol=1e-10)


WAYS = ["solve", "as_operator", "LinearSolver"]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=30)
@given(
    st.sampled_from(list(PRECONDITIONERS)),
    st.sampled_from(WAYS),
    st.sampled_from(["A", "b", "Ab"]),
    st.integers(0, 99),
)
def test_pytorch(form, M, way, moving, seed):
    assert_exact(torch, form, M, way, moving, seed)


# Each form compiles for seconds, so it meets only one of the preconditioners.
@pytest.mark.parametrize(("form", "M"), list(zip(FORMS, 2 * list(PRECONDITIONERS), strict=False)))
@settings(max_examples=4)
@given(st.sampled_from(WAYS), st.integers(0, 99))
def test_jax(form, M, way, seed):
    assert_exact(jnp, form, M, way, "Ab", seed)


@pytest.mark.parametrize("xp", [torch, jnp])
def test_a_function_with_identity_rows_and_a_singular_one(xp):
    rhs, ring = noise(N) * ~ENDS, periodic(N).toarray()
    blocks = np.kron(np.eye(2), tridiagonal(3, corners=1).toarray())
    signed = ring * np.outer(rhs + 1, rhs + 1)
    for make, b in [
        (lambda k: with_identity_rows(xp, k), rhs),
        (lambda k: k[0] * xp.asarray(ring), ring @ rhs),
        (lambda k: k[0] * xp.asarray(blocks), blocks @ rhs),
        (lambda k: k[0] * xp.asarray(signed), signed @ rhs),
    ]:
        ours, exact = (
            gradients(xp, lambda k, b, own=own, make=make: own(make(k), b)[1], 1 + rhs**2, b)
            for own in (
                lambda A, b: ss.solve(lambda v: A @ v, b, rtol=1e-11).x,
                lambda A, b: xp.linalg.pinv(A) @ b,
            )
        )
        np.testing.assert_allclose(np.array(ours), np.array(exact), atol=1e-7)


@pytest.mark.parametrize("xp", [torch, jnp])
def test_an_operator_that_is_not_symmetric_gives_no_gradient_though_its_solve_succeeds(xp):
    A = xp.asarray(np.eye(N) * 4 + 0.01 * np.eye(N, k=1) + 0.03 * np.eye(N, k=-1))

    def loss(k, b):
        result = ss.solve(lambda v: A @ v + k * v, b, rtol=1e-6)
        assert result.success
        return result.x[2]

    if xp is torch:
        with pytest.raises(RuntimeError, match=r"no derivative.*not symmetric"):
            gradients(xp, loss, np.ones(N), noise(N))
    else:
        assert np.isnan(gradients(xp, loss, np.ones(N), noise(N))).all()


def test_a_loop_variable_is_seen_as_it_was():
    def in_a_loop(x):
        for dt in (1.0, 9.0):
            x = ss.solve(lambda u: u + dt * u, x).x  # noqa: B023
        return x.sum()

    start = torch.ones(3, dtype=torch.float64)
    for gradient in (
        torch.autograd.functional.jacobian(in_a_loop, start),
        torch.func.grad(in_a_loop)(start),
    ):
        torch.testing.assert_close(gradient, 0.05 * start)


def test_a_change_that_cannot_be_undone_is_an_error():
    start, gains = torch.ones(3, requires_grad=True), torch.full((3,), 2.0)
    x = ss.solve(lambda u: gains * u, start).x
    gains += 1
    with pytest.raises(RuntimeError, match=r"has changed|modified by an inplace"):
        x.sum().backward()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("form", ["stencil", "diagonal", "matrix", "scalar"])
def test_an_operator_follows_its_parameter(form, way):
    values = {"matrix": T + np.eye(N), "scalar": 1.0}.get(form, np.ones(N))
    parameter = torch.nn.Parameter(torch.tensor(values, dtype=torch.float64))
    with torch.no_grad():
        A = parameter if form == "matrix" else ss.operators.Diagonal(parameter)
        A = ss.operators.Laplacian(N, parameter) if form in ("stencil", "scalar") else A
        A = ss.operators.as_operator(A) if way == "as_operator" else A
        solve = ss.LinearSolver(A).solve if way == "LinearSolver" else lambda b: ss.solve(A, b)
    b, optimiser = torch.ones(N, dtype=torch.float64), torch.optim.SGD([parameter], lr=0.01)
    for turn in range(4):
        matrix = parameter if form == "matrix" else torch.diag(parameter.expand(N))
        matrix = matrix + torch.tensor(T) * (form in ("stencil", "scalar"))
        exact, x = torch.linalg.solve(matrix, b), solve(b).x
        (expected,) = torch.autograd.grad(exact.sum(), parameter)
        optimiser.zero_grad()
        x.sum().backward()
        torch.testing.assert_close((x, parameter.grad), (exact, expected), rtol=1e-6, atol=1e-8)
        if turn % 2:
            parameter.data *= 1.5  # which does not count as a new version
        else:
            optimiser.step()


def test_a_function_without_parameters_gives_a_plain_tensor():
    assert not ss.solve(lambda v: 2 * v, torch.ones(3)).x.requires_grad
