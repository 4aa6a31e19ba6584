"""A stack of matrices, as an array or as an operator of shape (..., n, n)."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from stepsizes.operators._arrays import Array, Space, backend_of, tracking_derivatives


def is_stack(A: Any) -> bool:
    """Whether it has more than two axes."""
    return len(getattr(A, "shape", ())) > 2


class Stack:
    """Multiplies stacks of vectors of `space`. Its `matrices` are None unless it is dense."""

    def __init__(self, product: Callable[[Array], Array], space: Space, matrices: Array) -> None:
        self._product, self._space, self.matrices = product, space, matrices

    @classmethod
    def of(cls, A: Any, space: Space, name: str) -> Self:
        """With its derivatives."""
        backend = backend_of(A)
        if backend and not backend.is_sparse(A):
            with tracking_derivatives():
                return cls.dense(space.convert(A, name), space)
        by_matmul = hasattr(A, "__matmul__") and (lambda x: (A @ x[..., None])[..., 0])
        if not callable(matvec := getattr(A, "matvec", None) or by_matmul or A):
            raise TypeError(f"{name} must be an array, an operator or a function.")

        def product(x: Array) -> Array:
            image = space.backend.as_called(matvec)(space.backend.copy(space.xp, x))
            if (shape := getattr(image, "shape", None)) != x.shape:
                raise ValueError(f"{name} returned shape {shape} for an argument of {x.shape}.")
            if "complex" in str(image.dtype) and "complex" not in space.type_name:
                raise TypeError(f"{name} returned complex values; give it a dtype, or b that type.")
            return space.xp.astype(image, space.dtype, copy=True)

        return cls(product, space, None)

    @classmethod
    def dense(cls, matrices: Array, space: Space) -> Self:
        """For an array of that space."""
        return cls(lambda x: (matrices @ x[..., None])[..., 0], space, matrices)

    def __call__(self, x: Array) -> Array:
        return self._product(x)

    def converted(self, there: Callable[[Array], Array], space: Space) -> Self:
        """For the vectors of another space, to which a function takes ours."""
        if self.matrices is not None:
            return self.dense(there(self.matrices), space)
        converted = partial(self._space.convert, name="x")
        back: Any = (lambda x: x) if space is self._space else converted
        return type(self)(lambda x: there(self(back(x))), space, None)

    def adjoint(self, _: Array = None) -> Self:
        """An operator is taken to be its own."""
        if self.matrices is None:
            return self
        xp, swapped = self._space.xp, self._space.xp.matrix_transpose(self.matrices)
        is_complex = "complex" in self._space.type_name
        return self.dense(xp.conj(swapped) if is_complex else swapped, self._space)

    def diagonal(self) -> Array:
        """None unless it is dense."""
        return None if self.matrices is None else self._space.xp.linalg.diagonal(self.matrices)

    def solve(self, *each: Array) -> list[Array]:
        """By the library's own LU, which some refuse for all if one member is singular."""
        space, xp, B = self._space, self._space.xp, self._space.xp.stack(each, axis=-1)
        matrices = xp.broadcast_to(self.matrices, (*B.shape[:-1], B.shape[-2]))
        for shift in (0, B.shape[-2] * float(xp.finfo(space.dtype).eps), 1):
            if shift:
                sizes = xp.abs(self.diagonal())
                added = shift * xp.where(sizes > 0, sizes, 1 + sizes)[..., None]
                identity = xp.eye(B.shape[-2], dtype=space.dtype, device=space.device)
                matrices = matrices + added * identity
            with contextlib.suppress(getattr(xp.linalg, "LinAlgError", ValueError)):
                X = xp.linalg.solve(matrices, B)
                return [X[..., k] for k in range(len(each))]
        return list(each)
