"""The way from the user's arrays to flat vectors, and back."""

import dataclasses
from copy import copy
from typing import Any

import numpy as np

from stepsizes._result import Result
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Space, common_space, shape_of, transposed
from stepsizes.operators._internal import Operand


def shape_of_b(b: Array) -> tuple[int, ...]:
    """The shape of the user's right-hand side."""
    if b is None:
        raise TypeError("b must be an array, but got None.")
    return shape_of(b, "b")


class Operands:
    """The operators of a solve, and the shape and space of its vectors."""

    def __init__(self, A: Operand, b: Array, x0: Array, M: Any) -> None:
        self.A, self.b, self.x0 = A, b, x0
        self.source = A
        """A as it was given, even in a view on the host."""
        self._shape = shape = shape_of_b(b)
        self.count = None if shape == A.shape[:1] else A.count_columns(shape)
        """That of the columns, or None if b is one vector."""
        if self.count == 0:
            raise ValueError(f"b has shape {shape}: it has no columns to solve for.")
        self.vector_shape = shape if self.count is None else shape[:1]
        self.M = None if M is None else Operand.of_preconditioner(M, self.vector_shape)
        if x0 is not None and (own := shape_of(x0, "x0")) != shape:
            flat = A.shape[:1]
            if self.count not in (None, 1) or own not in (flat, (*flat, 1)):
                raise ValueError(f"x0 has shape {own} but b has shape {shape}.")
        self.space = self._space()
        self._outer: Space | None = None
        """Where the user's arrays live, if the run works on views of them."""

    def promote(self, *dtypes: str) -> None:
        """Widen the space to hold these types too."""
        self.space = self._space(self.space.type_name, *dtypes)

    def _space(self, *dtypes: str) -> Space:
        """Where the run's vectors live. M is approximate, so it sets no precision."""
        A, named = self.A, {"b": self.b, "x0": self.x0}
        if A.is_list:  # like any list, it goes with the arrays beside it
            dtypes += ("complex" if A.dtype.kind == "c" else "int",)
        else:
            named["A"], dtypes = A.array, (A.dtype, *dtypes)
        space = common_space(named, dtypes)
        if self.M is None:
            return space
        both = common_space({**named, "M": self.M.array}, (self.M.dtype,))
        widened = "complex" in both.type_name and "complex" not in space.type_name
        return common_space(named, (space.type_name, "complex")) if widened else space

    def viewed_on_host(self) -> "Operands":
        """These operands as NumPy sees them, if they are in the host's memory."""
        space = self.space
        if space.xp is np or not space.backend.is_on_host(space.device):
            return self
        view = copy(self)
        view.A, view.M, view._outer = self.A.on_host(space), self.M and self.M.on_host(space), space
        view.space = common_space({}, (space.type_name,))
        return view

    def table(self, given: Array, name: str) -> Array:
        """An array shaped like b as one flat vector, or as columns."""
        if self._outer is not None:
            given = self._outer.backend.to_host(self._outer.convert(given, name))
        array, n = self.space.convert(given, name), self.A.shape[0]
        shape = (n, self.count) if self.count else (n,)
        return array if array.shape == shape else self.space.xp.reshape(array, shape)

    def shaped(self, table: Array) -> Array:
        """The reverse."""
        x = table if table.shape == self._shape else self.space.xp.reshape(table, self._shape)
        return self._users(x)

    def _users(self, x: Array) -> Array:
        outer = self._outer
        return x if outer is None else outer.backend.from_host(x, outer.device)

    def split(self, given: Array, name: str) -> list[Array]:
        """The flat vectors of an array shaped like b."""
        table = self.table(given, name)
        if self.count and self.space.xp is np:  # each pass over a strided column reads them all
            return list(transposed(table))
        return [table[:, k] for k in range(self.count)] if self.count else [table]

    def join(self, vectors: list[Array]) -> Array:
        """The array, shaped like b, of these flat vectors."""
        xp = self.space.xp
        if self.count and xp is np:
            return self.shaped(transposed(np.stack(vectors)))
        x = self.shaped(xp.stack(vectors, axis=1) if self.count else vectors[0])
        return self.space.backend.like(x, self.b)

    def combine(self, results: list[Result]) -> Result:
        """One result for all right-hand sides."""
        x = self.join([result.x for result in results])
        if not self.count:
            return results[0] if x is results[0].x else dataclasses.replace(results[0], x=x)
        worst = max(results, key=lambda result: list(Status).index(result.status))
        blame = "" if worst.success or self.count == 1 else f"Column {results.index(worst)}: "
        whole = dataclasses.replace(
            worst,
            x=x,
            message=blame + worst.message,
            nit=max(result.nit for result in results),
            residual_norm=max(result.residual_norm or 0.0 for result in results),
            error_estimate=max(result.error_estimate or 0.0 for result in results),
            nmatvec=sum(result.nmatvec or 0 for result in results),
            columns=tuple(dataclasses.replace(own, x=self._users(own.x)) for own in results),
        )
        # The history of the whole is that of the column that took longest.
        return dataclasses.replace(whole, history=max(results, key=lambda own: own.nit).history)
