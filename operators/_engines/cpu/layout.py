"""What every storage layout of a matrix provides."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import overload
from stepsizes.operators._engines.cpu.lanes import WIDTH

Maker = TypeVar("Maker", bound=Callable[..., Any])

STRIP = 8 * WIDTH


class Refill(NamedTuple):
    """The way to a layout of other values on the same pattern, without a new analysis."""

    build: Callable[[Any, int], "Layout"]
    """Takes the new `Rows`, and the number of workers."""
    is_halved: bool
    """Whether it stores one triangle, and so needs a symmetric matrix."""


@dataclass(frozen=True)
class Layout:
    """A matrix, stored for the kernels. Complex vectors count as twice as many reals."""

    storage: Any
    """A named tuple of arrays; its class selects the implementation of `multiply`."""
    bandwidth: int
    """Row i reads no entry of the vector further than this from i."""
    strip: int = STRIP
    """Products begin at multiples of this many rows."""
    work: Array = None
    """The running total of work over the rows, where they differ much."""
    is_regular: bool = True
    """Whether it has found diagonals or blocks, and so needs few indices."""
    refill: Refill | None = None
    """None if the choice of this layout depended on the values."""

    @cached_property
    def nbytes(self) -> int:
        """The bytes of the matrix that one product reads."""
        return sum(getattr(field, "nbytes", 0) for field in self.storage)


def for_kernels(x: Array) -> Array:
    """Copy the rare array that is strided or read-only, rather than compile a kernel for it."""
    return np.asarray(x) if x.flags.carray else np.array(x, order="C")


def as_reals(x: Array) -> Array:
    """View a contiguous vector as real numbers, a complex entry as two."""
    return x.view(x.real.dtype) if x.dtype.kind == "c" else x


def multiply(storage: Any, x: Array, y: Array, begin: int, end: int) -> None:
    """Write rows `begin` to `end` of the product with `x` to `y`. Only kernels can call it."""
    raise NotImplementedError


def multiplies(storage_class: type) -> Callable[[Maker], Maker]:
    """Register a function that takes the Numba type of a storage and returns its `multiply`."""

    def register(make: Maker) -> Maker:
        @overload(multiply)
        def _(storage: Any, x: Any, y: Any, begin: Any, end: Any) -> Any:
            return make(storage) if storage.instance_class is storage_class else None

        return make

    return register
