"""PyTorch's derivative of an x that an equation defines."""

from collections.abc import Callable, Iterator
from typing import Any

import torch

from stepsizes.operators._arrays.tracing import FIRST_ORDER_ONLY, Equation
from stepsizes.operators._arrays.types import Array


def leaves(value: Array) -> Iterator[Array]:
    """The tensors that the graph of a value leads to."""
    waiting, seen = [value.grad_fn], {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            if hasattr(node, "variable"):
                yield node.variable
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]


def has_other_leaves(value: Array, x: Array) -> bool:
    """Whether any of them is not `x`."""
    return any(own is not x for own in leaves(value))


def implicit(x: Array, equation: Equation) -> Array:
    """As `Backend.implicit`."""
    leaf = x.detach().requires_grad_()
    residual = equation.residual(leaf).to(x.dtype)

    def adjoint(v: Array) -> Array:
        return torch.autograd.grad(residual, leaf, v, retain_graph=True)[0]

    def backward(upstream: Array) -> Array:
        with torch.no_grad():
            y = -equation.solve(adjoint, upstream.detach())
        # With create_graph, the next pass would take J and x for constants.
        return underivable(y, residual, FIRST_ORDER_ONLY) if torch.is_grad_enabled() else y

    equation.check(adjoint)
    return _Tie.apply(residual, x, backward) if has_other_leaves(residual, leaf) else None


def underivable(x: Array, source: Array, message: str) -> Array:
    """`x` as a function of `source`, whose backward pass raises."""

    def backward(upstream: Array) -> Array:
        raise RuntimeError(message)

    return _Tie.apply(source, x, backward)


class _Tie(torch.autograd.Function):  # type: ignore[misc]
    """Gives x, and hands `source` what a function makes of x's gradient."""

    @staticmethod
    def forward(context: Any, source: Array, x: Array, backward: Callable[[Array], Array]) -> Array:
        context.function = backward
        return x.clone()

    @staticmethod
    def backward(context: Any, upstream: Array) -> tuple[Any, ...]:
        return context.function(upstream), None, None
