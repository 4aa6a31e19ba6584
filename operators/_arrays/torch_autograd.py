"""Derivatives of a linear solve in PyTorch, each by one more solve, whatever steps led to x."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch

from stepsizes.operators._arrays.tracing import Solving
from stepsizes.operators._arrays.types import Array


def tie(solving: Solving) -> Any:
    """Run a solve, and tie its x to b and to whatever A is made of."""
    results = []

    def run(matrix: Any, b: Array, x0: Array) -> Array:
        results.append(solving.run(matrix, b, x0))
        return results[-1].x.clone()

    def again(matrix: Any, rhs: Array, _: None) -> Array:
        # Loss scaling looks for these in the gradient, and then tries again.
        return solving.again(matrix, rhs) if rhs.isfinite().all() else math.nan * rhs

    b = solving.b
    if solving.matrix is not None:
        x = _Solve.apply(solving.matrix, b, solving.x0, run, again, False)
    else:
        # What an operator holds shows only in its products. A step of refinement with a residual
        # of zero has the first derivatives of x, and two have the second ones too.
        x = _Solve.apply(None, b, solving.x0, run, again, False).detach()
        b = torch.as_tensor(b, device=x.device).to_dense()
        for is_for_second_order in (True, False):
            residual = b - solving.product(x)
            zero = residual - residual.detach()
            x = x + _Solve.apply(None, zero, None, again, again, is_for_second_order)
    worst = next((result for result in results if not result.success), results[0])
    return dataclasses.replace(worst, x=x)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """A is Hermitian, so the adjoint y solves A y = dL/dx. Then dL/db = y and dL/dA = -y x^H."""

    @staticmethod
    def forward(A: Any, b: Any, x0: Any, run: Callable[..., Array], *_: Any) -> Array:
        return run(A, b, x0)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], x: Array) -> None:
        A, b, _, _, context.again, context.is_for_second_order = inputs
        tensors = [v if torch.is_tensor(v) else None for v in (A, b, x)]
        context.constant = None if torch.is_tensor(A) else A
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.set_materialize_grads(False)

    @staticmethod
    def solve(context: Any, A: Any, rhs: Array) -> Array:
        A = context.constant if A is None else A
        return _Solve.apply(A, rhs, None, context.again, context.again, False)

    @staticmethod
    def backward(context: Any, upstream: Array) -> tuple[Any, ...]:
        context.is_for_second_order &= not torch.is_grad_enabled()  # a second pass may follow
        if upstream is None or context.is_for_second_order:
            return (None,) * 6
        A, b, x = context.saved_tensors
        y = _Solve.solve(context, A, upstream)
        wants_A, wants_b = context.needs_input_grad[:2]
        by_A = _matrix_gradient(A, y, x) if wants_A else None
        return by_A, _in_type_of(b, y) if wants_b else None, None, None, None, None

    @staticmethod
    def jvp(context: Any, of_A: Any, of_b: Array, *_: Any) -> Array:
        A, _, x = context.saved_tensors
        change = torch.zeros_like(x) if of_b is None else of_b.to(x.dtype)
        if of_A is not None:
            change = change - of_A.to(x.dtype) @ x
        return _Solve.solve(context, A, change)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Array, int]:
        def member(k: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [own.select(axis, k) if isinstance(axis, int) else own for own, axis in pairs]

        return torch.stack([_Solve.apply(*member(k)) for k in range(info.batch_size)]), 0


def _in_type_of(argument: Array, gradient: Array) -> Array:
    return (gradient if argument.is_complex() else gradient.real).to(argument.dtype)


def _matrix_gradient(A: Array, y: Array, x: Array) -> Array:
    y, x = y.reshape(A.shape[0], -1), x.reshape(A.shape[0], -1).conj()
    if A.layout == torch.strided:
        return _in_type_of(A, -y @ x.T)
    # Only the stored entries of a sparse matrix are variables.
    places = A.detach().to_sparse_coo().coalesce().indices()
    values = _in_type_of(A, -(y[places[0]] * x[places[1]]).sum(dim=1))
    gradient = torch.sparse_coo_tensor(places, values, A.shape, check_invariants=False).coalesce()
    # PyTorch wants CSR for a CSR tensor, but cannot accumulate a gradient in the other layouts.
    return gradient.to_sparse_csr() if A.layout == torch.sparse_csr else gradient
