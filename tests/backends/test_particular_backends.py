"""What only one library does: derivatives, tracing, laziness and limited devices."""

import array_api_strict as strict
import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.experimental import sparse as jax_sparse

import stepsizes as ss
from tests.support import rotated, tridiagonal

A, b = rotated(np.linspace(1, 5, 4))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(4,), (4, 2)])
def test_a_torch_solve_has_the_derivatives_of_a_dense_solve(dtype, shape):
    A, b = rotated(np.linspace(1, 5, 4), dtype=dtype)
    inputs = (
        torch.tensor(A, requires_grad=True),
        torch.tensor(np.resize(b, shape), requires_grad=True),
    )
    derivatives = []
    for solve in (torch.linalg.solve, lambda A, b: ss.solve(A, b, rtol=1e-13).x):
        first = torch.autograd.grad(solve(*inputs).abs().pow(3).sum(), inputs, create_graph=True)
        derivatives.append(first + torch.autograd.grad(first[1].abs().pow(2).sum(), inputs[1]))
    torch.testing.assert_close(*derivatives)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_tensor_gets_derivatives_for_its_entries(layout):
    dense = torch.tensor(tridiagonal(4).toarray(), requires_grad=True)
    matrix = dense.detach().to_sparse(layout=layout).requires_grad_()
    torch.linalg.solve(dense, torch.tensor(b)).sum().backward()
    ss.solve(matrix, torch.tensor(b)).x.sum().backward()
    torch.testing.assert_close(matrix.grad.to_dense(), dense.grad * (dense != 0))


def test_no_graph_grows_with_the_steps():
    weight, rhs = torch.tensor(A, requires_grad=True), torch.tensor(b, requires_grad=True)

    def product(v):
        assert not v.requires_grad
        return weight @ v

    assert ss.solve(product, rhs).x.grad_fn.next_functions[0][0].variable is rhs
    for jac in (None, lambda x: weight @ x - rhs):
        result = ss.minimize(lambda x: x @ weight @ x / 2 - rhs @ x, rhs, jac=jac)
        assert result.success
        assert not result.x.requires_grad
        assert not result.jac.requires_grad
    assert weight.grad is rhs.grad is None


@pytest.mark.parametrize("xp", [torch, jnp])
@pytest.mark.parametrize("method", ["bbq", "sdc"])
def test_gradients_and_hessians_by_autodiff(xp, method):
    x0, laplacian = xp.zeros((40, 40)), ss.operators.Laplacian((40, 40), diagonal=1.0)
    result = ss.minimize(lambda x: (x * (laplacian @ x) / 2 + xp.exp(x)).sum(), x0, method=method)
    x = np.asarray(result.x)
    assert x.dtype == np.float32
    assert np.abs(laplacian @ x + np.exp(x)).max() <= 1.01e-3
    assert result.nfev < 60


def test_a_function_that_leaves_torch_is_explained():
    with pytest.raises(TypeError, match="pass jac"):
        ss.minimize(lambda x: (x * x).sum().item(), torch.ones(2))


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda v: jax.vmap(f)(v[None])])
@pytest.mark.parametrize(
    "run",
    [
        lambda v: ss.solve(jnp.eye(3), v),
        lambda v: ss.solve(jnp.diag(v), jnp.ones(3)),
        lambda v: ss.solve(lambda x: v * x, jnp.ones(3)),
        lambda v: ss.minimize(lambda x: jnp.sum((x - v) ** 2), jnp.zeros(3)),
        lambda v: ss.root(jnp.sin, v),
    ],
)
def test_tracing_gets_one_clear_error(transform, run):
    with pytest.raises(TypeError, match="Call it outside them"):
        transform(lambda v: run(v).x.sum())(jnp.ones(3))


def test_jax_takes_bcsr_and_jitted_operators():
    matrix = jax_sparse.BCSR.from_scipy_sparse(tridiagonal(4, corners=3, dtype=np.float32))
    for form in (matrix, jax.jit(lambda x: matrix @ x)):
        np.testing.assert_allclose(ss.solve(form, jnp.array([2, 0, 0, 2])).x, 1, rtol=1e-3)


def test_dask_computes_each_product_once():
    calls, d = [], np.geomspace(1, 100, 12)

    def product(x):
        return x.map_blocks(lambda block: calls.append(None) or d * block, meta=d)

    result = ss.solve(product, da.ones(12), method="bb1", maxiter=15)
    assert len(calls) == result.nmatvec


@pytest.mark.parametrize("device", ["device2", "no_float64"])
def test_devices_that_prefer_single_precision(device):
    rhs = strict.asarray([1.0, 2.0], device=strict.Device(device))
    x = ss.solve([[2, 0], [0, 4]], rhs).x
    assert (x.device, x.dtype) == (rhs.device, strict.float32)
    np.testing.assert_allclose(np.from_dlpack(x), 0.5)
    with pytest.raises(ValueError, match=r"b is on device .* but x0 is on device"):
        ss.solve([[2, 0], [0, 4]], rhs, strict.ones(2))
