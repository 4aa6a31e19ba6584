"""What only PyTorch does: derivatives, modes of precision, and NumPy's engines on its memory."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import stepsizes as ss
from stepsizes.cli._backends import select
from stepsizes.operators._arrays import TORCH, torch as torch_backend
from tests.support import grid, noise, relative_residual, rotated, tridiagonal

A, b = rotated(np.linspace(1, 5, 4))
pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit.script")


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


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_tensor_gets_derivatives_for_its_entries(layout):
    dense = torch.tensor(tridiagonal(4).toarray(), requires_grad=True)
    matrix = dense.detach().to_sparse(layout=layout).requires_grad_()
    torch.linalg.solve(dense, torch.tensor(b)).sum().backward()
    ss.solve(matrix, torch.tensor(b)).x.sum().backward()
    torch.testing.assert_close(matrix.grad.to_dense(), dense.grad * (dense != 0))


SHIFTED = {
    "matrix": lambda shift: torch.tensor(tridiagonal(4).toarray()) + torch.diag(shift),
    "as_operator": lambda shift: ss.operators.as_operator(SHIFTED["matrix"](shift)),
    "stencil": lambda shift: ss.operators.Laplacian(4, diagonal=shift),
    "kept stencil": lambda shift: ss.operators.as_operator(SHIFTED["stencil"](shift)),
    "function": lambda shift: lambda v: SHIFTED["matrix"](shift) @ v,
}


def by_dual_numbers(function):
    def derivative(at):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(at, at**2))).tangent

    return derivative


TRANSFORMS = {
    "backward": lambda f: lambda at: torch.autograd.functional.jacobian(f, at),
    "twice backward": lambda f: (
        lambda at: torch.autograd.functional.hessian(lambda v: f(v).sum(), at)
    ),
    "dual numbers": by_dual_numbers,
    "jvp": lambda f: lambda at: torch.func.jvp(f, (at,), (at**2,))[1],
    "jacfwd": torch.func.jacfwd,
    "jacrev": torch.func.jacrev,
    "grad": lambda f: torch.func.grad(lambda at: f(at).square().sum()),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
@pytest.mark.parametrize("form", SHIFTED)
def test_every_mode_gives_the_derivatives_of_a_dense_solve(transform, form):
    def ours(shift):
        return ss.solve(SHIFTED[form](shift), shift.sin(), rtol=1e-13).x

    def dense(shift):
        return torch.linalg.solve(SHIFTED["matrix"](shift), shift.sin())

    at = torch.linspace(1, 2, 4, dtype=torch.float64)
    torch.testing.assert_close(transform(ours)(at), transform(dense)(at))


@pytest.mark.parametrize("shape", [(), (2, 2)])
@pytest.mark.parametrize("kind", ["stencil", "diagonal", "normal equations"])
def test_an_operator_s_own_array_gets_its_gradient(kind, shape):
    own, eye = torch.full(shape, 0.5, dtype=torch.float64, requires_grad=True), torch.eye(4)
    full = own.expand(2, 2)
    laplacian = torch.tensor(ss.operators.Laplacian((2, 2)).tocsr().toarray())
    tall = torch.cat([laplacian, eye * full.ravel()])
    operator, dense = {
        "stencil": (ss.operators.Laplacian((2, 2), own), laplacian + eye * full.ravel()),
        "diagonal": (ss.operators.Diagonal(full), eye * full.ravel()),
        "normal equations": (ss.operators.NormalEquations(tall), tall.T @ tall),
    }[kind]
    solutions = ss.solve(operator, torch.tensor(b), rtol=1e-13).x, dense.inverse() @ torch.tensor(b)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.sum(), own, retain_graph=True) for x in solutions)
    )


def test_vmap_maps_over_tensors_and_refuses_the_rest():
    matrices, sides = torch.tensor(np.stack([A, A @ A])), torch.tensor(noise(2, 4))
    mapped = torch.func.vmap(lambda A, b: ss.solve(A, b, rtol=1e-12).x)(matrices, sides)
    torch.testing.assert_close(mapped, torch.linalg.solve(matrices, sides))
    with pytest.raises(TypeError, match="maps only over"):
        torch.func.vmap(lambda A, b: ss.solve(lambda v: A @ v, b).x)(matrices, sides)


@pytest.mark.parametrize("upstream", [np.inf, np.nan])
def test_a_gradient_that_is_not_finite_passes_through(upstream):
    rhs = torch.tensor(b, requires_grad=True)
    (upstream * ss.solve(torch.tensor(A), rhs).x).sum().backward()
    assert rhs.grad.isnan().all()


def test_no_graph_grows_with_the_steps():
    def nodes(node):
        return 1 + sum(nodes(child) for child, _ in node.next_functions) if node else 0

    weight, rhs = torch.tensor(A, requires_grad=True), torch.tensor(b, requires_grad=True)
    short, long = (ss.solve(lambda v: weight @ v, rhs, maxiter=k).x.grad_fn for k in (1, 4))
    assert nodes(short) == nodes(long)
    for jac in (None, lambda x: weight @ x - rhs):
        rough, result = (
            ss.minimize(lambda x: x @ weight @ x / 2 - rhs @ x, rhs, jac=jac, rtol=rtol)
            for rtol in (0.5, 1e-9)
        )
        assert (result.success, rough.nit < result.nit) == (True, True)
        assert nodes(rough.x.grad_fn) == nodes(result.x.grad_fn)
        assert not result.jac.requires_grad
    assert weight.grad is rhs.grad is None


def test_a_function_that_leaves_torch_is_explained():
    with pytest.raises(TypeError, match="pass jac"):
        ss.minimize(lambda x: (x * x).sum().item(), torch.ones(2))


@pytest.mark.parametrize("method", ["auto", "bbq"])
def test_autocast_does_not_reach_our_own_arithmetic(method):
    with torch.autocast("cpu"):
        for form in (1.003 * torch.eye(3), lambda v: 1.003 * v):
            result = ss.solve(form, torch.ones(3), method=method, M=torch.eye(3))
            np.testing.assert_allclose(result.x, 1 / 1.003, rtol=1e-6)
        assert torch.is_autocast_enabled("cpu")


def test_the_users_function_keeps_the_users_modes():
    seen = set()

    def product(v):
        seen.add((torch.is_autocast_enabled("cpu"), torch.get_float32_matmul_precision()))
        return 2 * v

    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu"):
            ss.solve(product, torch.ones(3))
            with TORCH.selecting(torch.device("cpu")):
                assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {(True, "high")}


def test_inference_mode():
    with torch.inference_mode():
        matrix, rhs = torch.tensor(A).to_sparse_csr(), torch.tensor(b)
        np.testing.assert_allclose(ss.solve(matrix, rhs).x, np.linalg.solve(A, b))
        for method in ("auto", "sdc"):
            found = ss.minimize(lambda x: (x - 1).cosh().sum(), rhs, method=method)
            np.testing.assert_allclose(found.x, 1, atol=1e-5)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_and_iterators_of_parameters_are_explained(half):
    weight, model = torch.eye(3, dtype=half), torch.nn.Linear(3, 2)
    assert ss.solve(2 * weight, torch.ones(3, dtype=half)).x.tolist() == [0.5] * 3
    with pytest.raises(TypeError, match=r"Half precision .* \.float\(\)"):
        ss.solve(lambda v: weight @ v, torch.ones(3, dtype=half))
    with pytest.raises(TypeError, match="Half precision"):
        ss.minimize(lambda x: model.to(half)(x).square().sum(), torch.ones(3, dtype=half))
    with pytest.raises(TypeError, match="parameters_to_vector"):
        ss.minimize(lambda x: x.sum(), model.parameters())


def test_bounds_with_more_digits_than_x_are_kept():
    lower, seen = torch.full((3,), 0.7, dtype=torch.float64), []
    assert lower.float().double()[0] < 0.7
    ss.minimize(lambda x: seen.append(x.min().item()) or x.sum(), torch.ones(3), bounds=(lower, 2))
    assert 0.7 <= min(seen) < 0.7001


@pytest.mark.parametrize("form", ["csr", "coo", "stencil"])
def test_the_cpu_has_the_kernels_and_the_purchases_of_numpy(form):
    stencil, rhs = ss.operators.Laplacian((200, 200)), noise(40_000)
    ours, theirs = stencil, stencil
    if form != "stencil":
        ours = select("torch", None).matrix(theirs := stencil.tocsr())
        ours = ours.to_sparse_coo() if form == "coo" else ours
    result, expected = ss.solve(ours, torch.tensor(rhs)), ss.solve(theirs, rhs)
    assert result.preconditioner == "amg"
    np.testing.assert_array_equal(result.x.numpy(), expected.x)


def test_a_kept_operator_keeps_its_set_up():
    kept = ss.operators.as_operator(select("torch", None).matrix(grid(tridiagonal(200))))
    first, second = (ss.solve(kept, torch.tensor(noise(40_000))) for _ in range(2))
    assert "Chose" in first.message
    assert (second.preconditioner, "Chose" in second.message) == (first.preconditioner, False)


def test_a_callback_and_a_preconditioner_get_tensors():
    seen, matrix = [], torch.tensor(A, dtype=torch.float32)
    for M in (None, ss.operators.Nystrom(matrix, 2), ss.operators.Diagonal(1 / matrix.diagonal())):
        assert ss.solve(matrix, matrix[0], M=M, callback=lambda state: seen.append(state.x)).success
    assert {type(x) for x in seen} == {torch.Tensor}


def test_damaged_indices_are_refused():
    matrix = torch.sparse_csr_tensor([0, 1, 2], [0, 9], [1.0, 1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="damaged"):
        ss.solve(matrix, torch.ones(2))


@pytest.fixture
def as_on_a_device(monkeypatch):
    """Take the path of a GPU, and return a list that grows with each transfer."""
    transfers, fetch = [], TORCH.fetch
    monkeypatch.setattr(TORCH, "is_on_host", lambda device: False)
    monkeypatch.setattr(TORCH, "queue_depth", lambda device: 32)
    monkeypatch.setattr(TORCH, "fetch", lambda *given: transfers.append(None) or fetch(*given))
    return transfers


@pytest.mark.parametrize("M", [None, "jacobi", "amg"])
def test_on_a_device_a_batch_is_one_transfer(as_on_a_device, M):
    matrix = grid(tridiagonal(60))
    result = ss.solve(select("torch", None).matrix(matrix), torch.tensor(noise(3600)), M=M)
    assert relative_residual(matrix, result.x.numpy(), noise(3600)) < 2e-8
    assert len(as_on_a_device) < 14 + result.nit / 16


@pytest.mark.parametrize("M", [None, "amg"])
def test_apples_gpus_get_single_precision_and_no_csr(as_on_a_device, monkeypatch, M):
    monkeypatch.setattr(torch_backend, "_is_apple", lambda device: True)
    matrix, rhs = grid(tridiagonal(30)), torch.ones(900)
    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "to_sparse_csr", None)
        target = select("torch", None)
        tensor = target.matrix(matrix)
        assert (tensor.layout, tensor.dtype) == (torch.sparse_coo, torch.float32)
        assert target.array(np.ones(2)).dtype == torch.float32
        assert relative_residual(matrix, ss.solve(tensor, rhs, M=M).x.numpy(), rhs.numpy()) < 4e-4


@pytest.mark.parametrize(
    "solve",
    [
        lambda A, b: ss.solve(A, b).x,
        lambda A, b: ss.LinearSolver(A).solve(b).x,
        lambda A, b: ss.operators.Cholesky(A) @ b,
        lambda A, b: ss.minimize(lambda x: x @ (A @ x) / 2 - b @ x, 0 * b).x,
        lambda A, b: ss.root(lambda x: A @ x - b, 0 * b).x,
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:torch")
def test_inside_torch_compile(solve):
    A = torch.diag(torch.arange(1.0, 6))
    x = torch.compile(lambda b: solve(A, 2 * b), backend="eager")(torch.ones(5))
    np.testing.assert_allclose(A @ x, 2, rtol=1e-2)
