"""Arrays that record how they were computed, for derivatives or a compiler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from stepsizes.operators._arrays.types import Array

TRACKS_DERIVATIVES: ContextVar[bool] = ContextVar("tracks_derivatives", default=False)


@contextmanager
def tracking_derivatives() -> Iterator[None]:
    """A block in which `Backend.detach` does nothing, so that products can be traced."""
    token = TRACKS_DERIVATIVES.set(True)
    try:
        yield
    finally:
        TRACKS_DERIVATIVES.reset(token)


Dependence = list[Array]
"""Empty, or one array with derivatives that a run has taken the values of."""

DEPENDENCE: ContextVar[Dependence | None] = ContextVar("dependence", default=None)
FIRST_ORDER_ONLY = "The x of minimize and root has only first derivatives, in reverse mode."


@contextmanager
def noting_dependence(is_wanted: bool) -> Iterator[Dependence]:
    """A block in which `Backend.detach` may note that it has cut off derivatives."""
    found: Dependence = []
    token = DEPENDENCE.set(found if is_wanted else None)
    try:
        yield found
    finally:
        DEPENDENCE.reset(token)


def unnoted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The user's function, whose own calls of this library are no part of the run that notes."""
    return function if DEPENDENCE.get() is None else noting_dependence(False)(function)


class Equation(NamedTuple):
    """The equation that defines an x, as a library needs it to differentiate that x."""

    residual: Callable[[Array], Array]
    solve: Callable[[Callable[[Array], Array], Array], Array]
    """The solution for the adjoint of its Jacobian and a right-hand side."""
    check: Callable[[Callable[[Array], Array]], None]
    """Raises ValueError unless that adjoint is right."""


class TracedError(TypeError):
    """Python needs the value of an array that is being traced."""


class Solving(NamedTuple):
    """A call of `solve`, as a library needs it to differentiate the solution."""

    matrix: Any
    """A, as the graph knows it, if it is a matrix. Otherwise None."""
    b: Array
    x0: Array
    run: Callable[[Any, Array, Array], Any]
    """The result for a `matrix`, b and x0 outside the graph."""
    again: Callable[[Any, Array, bool], Array]
    """The solution for a `matrix` and another right-hand side; if true, that with the adjoint."""
    product: Callable[[Array], Array]
    """A times an array shaped like b, as a function of whatever A holds."""
