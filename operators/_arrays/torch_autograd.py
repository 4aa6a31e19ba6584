"""Derivatives of a linear solve in PyTorch, by one adjoint solve."""

from collections.abc import Callable
from typing import Any

import torch

from stepsizes.operators._arrays.types import Array


class ImplicitSolve(torch.autograd.Function):  # type: ignore[misc]
    """Ties a finished solution x of A x = b to A and b, whatever steps led to it.

    A is Hermitian, so the adjoint y solves A y = dL/dx. Then dL/db = y and dL/dA = -y x^H.
    """

    @staticmethod
    def forward(context: Any, A: Any, b: Any, x: Array, solve: Callable[[Array], Array]) -> Array:
        x = x.clone()
        context.solve = solve
        context.save_for_backward(*(v if torch.is_tensor(v) else None for v in (A, b)), x)
        return x

    @staticmethod
    def backward(context: Any, upstream: Array) -> tuple[Any, ...]:
        A, b, x = context.saved_tensors
        y = context.solve(upstream)
        wants_A, wants_b = context.needs_input_grad[:2]
        by_A = _matrix_gradient(A, y, x) if wants_A else None
        return by_A, _in_type_of(b, y) if wants_b else None, None, None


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
