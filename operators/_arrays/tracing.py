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
