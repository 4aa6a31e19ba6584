"""Calls into the user's code, which may keep, change or reuse any array that it touches."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._arrays import (
    NUMPY,
    Array,
    Vectors,
    are_apart,
    backend_of,
    numbers,
    type_name,
)
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator


class ComplexOutputError(TypeError):
    """A function answered a real vector with a complex one."""


class UserFunction:
    """Calls a function of one array with a copy of a flat vector."""

    def __init__(
        self, function: Callable[[Array], Any], vectors: Vectors, shape: tuple[int, ...], name: str
    ) -> None:
        self._function = vectors.ranks.guarded(vectors.backend.as_called(function))
        self._vectors, self._shape, self.name = vectors, shape, name
        shapes = (shape, (vectors.size,)) if vectors.on_host else ()
        self._fitting = [(vectors.dtype, own) for own in shapes]

    def __call__(self, x: Array) -> Any:
        return self._function(self._shaped(self._vectors.copy(x)))

    def _shaped(self, x: Array) -> Array:
        if len(self._shape) == 1:
            return x
        vectors = self._vectors
        return x.reshape(self._shape) if vectors.on_host else vectors.xp.reshape(x, self._shape)

    def vector(self, answer: Any, name: str | None = None) -> Array:
        """An answer as a flat vector of the run's type. It may still be the user's buffer."""
        if type(answer) is np.ndarray and (answer.dtype, answer.shape) in self._fitting:
            return answer if answer.ndim == 1 else answer.reshape(-1)
        vectors, name = self._vectors, name or self.name
        backend = backend_of(answer)
        if backend is None or isinstance(answer, np.generic):
            backend, answer = NUMPY, numbers(answer, f"The value that {name} returns")
        elif backend.name != vectors.backend.name:
            raise TypeError(
                f"{name} returned a {backend.name} array for a {vectors.backend.name} argument; "
                f"write {name} with {vectors.backend.name}, or convert the other arguments."
            )
        elif are_apart(backend.device(answer := backend.detach(answer)), vectors.space.device):
            raise ValueError(
                f"{name} returned an array on device {backend.device(answer)} for an argument on "
                f"device {vectors.space.device}."
            )
        shape, n = tuple(answer.shape), vectors.size
        if shape not in (self._shape, (n,), (n, 1), (1, n)) and (shape, n) != ((), 1):
            raise ValueError(
                f"{name} does not match its argument: it returned shape {shape} for an argument "
                f"of shape {self._shape}."
            )
        if "complex" in type_name(answer.dtype) and not vectors.is_complex:
            raise ComplexOutputError(f"{name} returned complex values for a real argument.")
        return vectors.xp.reshape(vectors.space.convert(answer, name), (-1,))

    def borrowed(self, x: Array) -> Array:
        """The function's value at `x`, which its next call may overwrite."""
        return self.vector(self(x))

    def image(self, x: Array) -> Array:
        """The function's value at `x`, as a flat vector of our own."""
        try:
            return self._vectors.copy(self.vector(self(x)))
        except Exception as error:
            self._vectors.ranks.defer(error)
            return self._vectors.zeros()


class UserOperator(BaseOperator):
    """A function, or an object with a shape and ``@`` or ``matvec``."""

    _calls_user_code = True

    def __init__(
        self, product: Callable[[Array], Array], vector_shape: tuple[int, ...], source: Any
    ) -> None:
        n = math.prod(vector_shape)
        self._product, self._grid, self._source = product, vector_shape, source
        self.shape, self.dtype = (n, n), getattr(source, "dtype", None)

    def _matmat(self) -> Callable[[Array], Array] | None:
        # Without a `matmat` of the user's, SciPy's `LinearOperator` loops over the columns.
        is_loop = getattr(self._source, "_CustomLinearOperator__matmat_impl", True) is None
        return None if is_loop else getattr(self._source, "matmat", None)

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        assert self._grid is not None
        function = UserFunction(self._product, vectors, self._grid, name)

        def diagonal() -> Array:
            entries = getattr(self._source, "diagonal", None)
            entries = entries() if callable(entries) else None
            return None if entries is None else function.vector(entries, f"{name}.diagonal()")

        return BoundOperator(
            function.image,
            diagonal,
            offered_block=self._matmat(),
            grid=tuple(getattr(self._source, "dims", self._grid)),  # as PyLops calls it
            # Under MPI an error must wait for the other ranks, which `image` sees to.
            borrow=function.borrowed if vectors.ranks.count == 1 else None,
        )
