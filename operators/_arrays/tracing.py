"""Arrays that carry a history of how they were computed, for derivatives or a compiler."""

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
    """A, with its history, if it is a matrix. Otherwise None."""
    b: Array
    x0: Array
    run: Callable[[Any, Array, Array], Any]
    """The result for a `matrix`, b and x0 without history."""
    again: Callable[[Any, Array], Array]
    """The solution for a `matrix` and another right-hand side, both without history."""
    product: Callable[[Array], Array]
    """A times an array shaped like b, with the history of whatever A holds."""
