"""The way from the user's arrays to flat vectors, and back."""

import dataclasses
from typing import Any

from stepsizes._result import Result
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Space, common_space, shape_of
from stepsizes.operators._internal import adapt, adapt_preconditioner


class Operands:
    """The operators of a solve, and the shape and space of its vectors."""

    def __init__(self, A: Any, b: Array, x0: Array, M: Any) -> None:
        if b is None:
            raise TypeError("b must be an array, but got None.")
        self._shape = shape = shape_of(b, "b")
        self.A = adapt(A, "A", shape)
        self.sides = self.A._count_columns(shape, "b", "A")
        if self.sides == 0:
            raise ValueError(f"b has shape {shape}: it has no columns to solve for.")
        one_vector = shape if self.sides is None else shape[:1]
        self.M = None if isinstance(M, str) else adapt_preconditioner(M, one_vector)
        flat = (self.A.shape[0],)
        fitting = (shape, flat, (*flat, 1)) if self.sides in (None, 1) else (shape,)
        if x0 is not None and shape_of(x0, "x0") not in fitting:
            raise ValueError(f"x0 has shape {shape_of(x0, 'x0')} but b has shape {shape}.")
        self._named = {"b": b, "x0": x0, "A": self.A._array}
        if isinstance(A, list | tuple):  # like any list, it goes with the arrays beside it
            self._named["A"] = A
        self.space = self._space()

    def promote(self, *dtypes: str) -> None:
        """Widen the space to hold these types too."""
        if set(dtypes) != {self.space.type_name}:
            self.space = self._space(self.space.type_name, *dtypes)

    def _space(self, *dtypes: str) -> Space:
        """Where the run's vectors live. M is approximate, so it sets no precision."""
        listed = isinstance(self._named["A"], list | tuple)
        space = common_space(self._named, (None if listed else self.A.dtype, *dtypes))
        if self.M is None:
            return space
        both = common_space({**self._named, "M": self.M._array}, (self.M.dtype,))
        widened = "complex" in both.type_name and "complex" not in space.type_name
        return common_space(self._named, (space.type_name, "complex")) if widened else space

    def split(self, given: Array, name: str) -> list[Array]:
        """The flat vectors of an array shaped like b."""
        xp, array = self.space.xp, self.space.convert(given, name)
        if not self.sides:
            return [array if array.ndim == 1 else xp.reshape(array, (self.A.shape[0],))]
        table = xp.reshape(array, (self.A.shape[0], self.sides))
        return [table[:, k] for k in range(self.sides)]

    def join(self, vectors: list[Array]) -> Array:
        """The array, shaped like b, of these flat vectors."""
        if self.sides:
            return self.space.xp.stack(vectors, axis=1)
        return (
            vectors[0] if len(self._shape) == 1 else self.space.xp.reshape(vectors[0], self._shape)
        )

    def combine(self, results: list[Result]) -> Result:
        """One result for all right-hand sides."""
        x = self.join([result.x for result in results])
        if not self.sides:
            return results[0] if x is results[0].x else dataclasses.replace(results[0], x=x)
        worst = max(results, key=lambda result: list(Status).index(result.status))
        blame = "" if worst.success or self.sides == 1 else f"Column {results.index(worst)}: "
        whole = dataclasses.replace(
            worst,
            x=x,
            message=blame + worst.message,
            nit=max(result.nit for result in results),
            residual_norm=max(result.residual_norm or 0.0 for result in results),
            nmatvec=sum(result.nmatvec or 0 for result in results),
            columns=tuple(results),
        )
        # The history of the whole is that of the column that took longest.
        return dataclasses.replace(whole, history=max(results, key=lambda own: own.nit).history)
