"""A or M as a solver sees it."""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, TypeVar

from stepsizes.operators._adapters import adapt, checked, outside_a_solve
from stepsizes.operators._arrays import Array, Space, Vectors
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._dirichlet import symmetric_form
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._host_view import HostView
from stepsizes.operators._matrix import Matrix
from stepsizes.operators._modified import Modified

T = TypeVar("T")


class Operand:
    """All that a solver may know of an operator, whose own attributes stay private."""

    def __init__(self, operator: BaseOperator) -> None:
        self.operator = operator
        self.shape, self.dtype, self.comm = operator.shape, operator.dtype, operator._comm
        self.grid = operator._grid
        """A shape other than (n,) that one vector may have."""
        self.is_matrix = isinstance(operator, Matrix)
        self.is_list = isinstance(operator, Matrix) and operator._is_list
        """Whether it was given as nested lists, which go with arrays of any library."""
        self.is_reused = operator._is_kept
        self.calls_user_code = operator._calls_user_code
        self.array = operator._array
        """An array that ties the operator to a library and a device, or None."""
        self.parameter = operator._live
        """The user's own form of that array, if it has derivatives."""

    @classmethod
    def of(cls, A: Any, name: str, vector_shape: tuple[int, ...] | None) -> "Operand":
        """Wrap a matrix, operator or function. Only a plain function needs `vector_shape`."""
        operator = adapt(A, name, vector_shape)
        is_own = operator._live is None or operator is not A or operator._is_kept
        return cls(operator if is_own else operator._followed())

    @classmethod
    def of_preconditioner(cls, M: Any, vector_shape: tuple[int, ...]) -> "Operand":
        """Wrap `M`, and check that it fits the vectors."""
        operand, n = cls(adapt(M, "M", vector_shape)), math.prod(vector_shape)
        if operand.shape != (n, n):
            raise ValueError(f"M has shape {operand.shape} but must have shape {(n, n)}.")
        return operand.followed()

    @classmethod
    def snapshot(
        cls, A: Any, vector_shape: tuple[int, ...] | None, check: bool, earlier: "Operand | None"
    ) -> "Operand":
        """A checked copy of `A`. It takes over the analysis of an `earlier` one of its pattern."""
        operator = adapt(A, "A", vector_shape, copy=True)
        if earlier and isinstance(operator, Matrix) and operator is not A:
            operator._inherit(earlier.operator)
        return cls(checked(operator, check, lays_out=False))

    def checked_copy(self, vectors: Vectors, name: str, earlier: "Operand | None") -> "Operand":
        """The same of an operand, which is checked now for these vectors."""
        operator = self.operator
        if isinstance(operator, Matrix):
            entries = operator._array.tolist() if self.is_list else operator._array
            operator = Matrix(entries, name, copy=True)
            if earlier:
                operator._inherit(earlier.operator)
        operator._bind(vectors.plain(), name, check=True)
        return Operand(operator)

    def modified(self, added: Array, free: Array) -> "Operand":
        """With a diagonal added, after zeroing the rows and columns where `free` is 0."""
        return Operand(Modified(self.operator, added, free))

    def check_across_ranks(self) -> None:
        """Check a distributed matrix, which all its ranks must do together."""
        if self.comm is not None:
            with outside_a_solve(self.operator) as vectors:
                self.bind(vectors, "A", check=True)

    @staticmethod
    def comm_of(A: Any) -> Any:
        """The communicator of a distributed matrix, and otherwise None."""
        return A._comm if isinstance(A, BaseOperator) else None

    def count_columns(self, shape: tuple[int, ...]) -> int | None:
        """How many columns a right-hand side of this shape has, or None if it is one vector."""
        return self.operator._count_columns(shape, "b", "A")

    def bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        """Make the operator ready for a run, first checking its entries if asked."""
        return self.operator._bind(vectors, name, check)

    def bind_symmetric(self, vectors: Vectors, check: bool) -> tuple["Operand", BoundOperator]:
        """The same for A, with its Dirichlet unknowns eliminated if that makes it symmetric."""
        operator, bound = symmetric_form(self.operator, vectors, check)
        return self if operator is self.operator else Operand(operator), bound

    def on_host(self, space: Space) -> "Operand":
        """The operator for NumPy's views of the vectors of `space`."""
        operator = self.operator
        view = HostView(operator, space) if self.calls_user_code else operator._on_host(space)
        return Operand(view)

    def followed(self) -> "Operand":
        """Itself, or a new snapshot if its `parameter` has been changed in place."""
        if self.parameter is None:
            return self
        operator = self.operator._followed()
        return self if operator is self.operator else Operand(operator)

    def tracked_product(self, x: Array) -> Array:
        """A times an array, as a function of the `parameter` or of what A closes over."""
        return self.operator._named_product(x, "A")

    def adjoint(self, vectors: Vectors) -> Callable[[Array], Array] | None:
        """The product of a matrix's adjoint with these vectors; None for any other operator."""
        if not isinstance(self.operator, Matrix):
            return None
        return partial(self.operator._prepared(vectors, "A").adjoint_product, vectors)

    def held_solver(self, make: Callable[["Operand"], T]) -> T:
        """The solver that an operator from `as_operator` holds."""
        operator = self.operator
        if "solver" not in operator._held:
            # A twin spares the operator a reference cycle, which would keep its memory for long.
            twin = copy(operator)
            twin._cache, twin._live, twin._is_kept = operator._cache, operator._live, False
            operator._held.setdefault("solver", make(Operand(twin)))
        return operator._held["solver"]  # type: ignore[no-any-return]
