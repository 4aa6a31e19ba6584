"""Derivatives of a linear solve in PyTorch, each by one more solve, whatever led to x."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from stepsizes.operators._arrays.tracing import Solving
from stepsizes.operators._arrays.types import Array


@dataclasses.dataclass(frozen=True)
class _Task:
    """Which solve a node of the graph stands for."""

    solving: Solving
    results: list[Any] | None = None
    """Collects the results of the user's own solve; None in the solve for a derivative."""
    is_adjoint: bool = False
    is_zero: bool = False
    """Whether the right-hand side is zero but for rounding, so that only derivatives count."""
    is_for_second_order: bool = False


def tie(solving: Solving) -> Any:
    """Run a solve, and tie its x to b and to whatever A is made of."""
    results: list[Any] = []
    x = _Solve.apply(solving.matrix, solving.b, solving.x0, _Task(solving, results))
    if solving.matrix is None:
        # What an operator holds shows only in its products. A step of refinement with a residual
        # of zero has the first derivatives of x, and two have the second ones too.
        x, b = x.detach(), torch.as_tensor(solving.b, device=x.device).to_dense()
        for is_for_second_order in (True, False):
            residual = b - solving.product(x)
            task = _Task(solving, is_zero=True, is_for_second_order=is_for_second_order)
            x = x + _Solve.apply(None, residual, None, task)
    worst = next((result for result in results if not result.success), results[0])
    return dataclasses.replace(worst, x=x)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """For x = A^-1 b, the adjoint y solves A^H y = dL/dx. Then dL/db = y and dL/dA = -y x^H."""

    @staticmethod
    def forward(A: Any, b: Any, x0: Any, task: _Task) -> Array:
        if task.is_zero:
            return torch.zeros_like(b)
        if task.results is None:
            return task.solving.again(A, b, task.is_adjoint)
        task.results.append(task.solving.run(A, b, x0))
        return task.results[-1].x.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], x: Array) -> None:
        A, b, _, task = inputs
        context.task, context.is_for_second_order = task, task.is_for_second_order
        tensors = [v if torch.is_tensor(v) else None for v in (A, b, x)]
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, upstream: Array) -> tuple[Any, ...]:
        context.is_for_second_order &= not torch.is_grad_enabled()  # a second pass may follow
        if upstream is None or context.is_for_second_order:
            return (None,) * 4
        (A, b, x), task = context.saved_tensors, context.task
        y = _Solve.apply(A, upstream, None, _Task(task.solving, is_adjoint=not task.is_adjoint))
        wants_A, wants_b = context.needs_input_grad[:2]
        by_A = _matrix_gradient(A, *((x, y) if task.is_adjoint else (y, x))) if wants_A else None
        return by_A, _in_type_of(b, y) if wants_b else None, None, None

    @staticmethod
    def jvp(context: Any, of_A: Any, of_b: Array, *_: Any) -> Array:
        (A, _, x), task = context.saved_tensors, context.task
        change = torch.zeros_like(x) if of_b is None else of_b.to(x.dtype)
        if of_A is not None:
            change = change - (of_A.mH if task.is_adjoint else of_A).to(x.dtype) @ x
        return _Solve.apply(A, change, None, _Task(task.solving, is_adjoint=task.is_adjoint))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Array, int]:
        def member(k: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [own.select(axis, k) if isinstance(axis, int) else own for own, axis in pairs]

        return torch.stack([_Solve.apply(*member(k)) for k in range(info.batch_size)]), 0


class Scalar(torch.autograd.Function):  # type: ignore[misc]
    """A real function of a matrix, whose gradient the host gives on demand."""

    @staticmethod
    def forward(A: Array, value: float, gradient: Any) -> Array:
        return torch.tensor(value, dtype=A.dtype.to_real(), device=A.device)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], _: Array) -> None:
        context.save_for_backward(inputs[0])
        context.gradient = inputs[2]

    @staticmethod
    def backward(context: Any, upstream: Array) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("Cholesky.logdet has only first derivatives, by backward or grad.")
        (A,), matrix = context.saved_tensors, context.gradient()

        def scaled(values: Array) -> Array:
            return upstream * torch.as_tensor(values, device=A.device).to(A.dtype)

        if A.layout == torch.strided:
            return scaled(matrix.toarray()), None, None

        def entries(i: Array, j: Array) -> Array:
            return scaled(matrix[i.cpu().numpy().copy(), j.cpu().numpy().copy()])

        return _on_pattern(A, entries), None, None


def _in_type_of(argument: Array, gradient: Array) -> Array:
    return (gradient if argument.is_complex() else gradient.real).to(argument.dtype)


def _matrix_gradient(A: Array, y: Array, x: Array) -> Array:
    y, x = y.reshape(A.shape[0], -1), x.reshape(A.shape[0], -1).conj()
    if A.layout == torch.strided:
        return _in_type_of(A, -y @ x.T)
    return _on_pattern(A, lambda rows, columns: -(y[rows] * x[columns]).sum(dim=1))


def _on_pattern(A: Array, entries: Callable[[Array, Array], Array]) -> Array:
    """Only the stored entries of a sparse matrix are variables."""
    places = A.detach().to_sparse_coo().coalesce().indices()
    values = _in_type_of(A, entries(*places))
    gradient = torch.sparse_coo_tensor(places, values, A.shape, check_invariants=False).coalesce()
    # PyTorch wants CSR for a CSR tensor, but cannot accumulate a gradient in the other layouts.
    return gradient.to_sparse_csr() if A.layout == torch.sparse_csr else gradient
