"""What the built-in preconditioners have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Literal, NamedTuple, Self

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors, backend_of
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._dirichlet import symmetric_form
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners.costs import Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo
from stepsizes.operators._recovery import Recovery


class Hints(NamedTuple):
    """What a solver knows besides A."""

    near_null: Array = None
    residual: Array = None
    """The present one, if the set-up will serve no other right-hand side."""
    rtol: float = 0.0
    """The factor by which that is to be reduced."""


class Preconditioner(BaseOperator):
    """An operator that is set up in two stages: for the pattern of A, and for its values.

    Some subclasses are public, so the stages have private names. Solvers reach them through
    `registry.BuiltIn`.
    """

    _name: ClassVar[str]
    """What ``M`` takes, and the result reports."""
    _needs: ClassVar[Literal["matvecs", "diagonal", "entries"]] = "entries"
    _uses_kernels: ClassVar[bool] = False
    _is_direct: ClassVar[bool] = False
    """Whether it is the inverse of A, but for rounding."""
    _nmatvec = 0
    """The matvecs that the last stage took."""
    _is_indefinite = False
    """Whether the set-up has shown that A is not positive semidefinite."""
    _is_useless = False
    """Whether it has shown that this preconditioner would not help."""

    @classmethod
    def _estimate(cls, info: MatrixInfo, table: CostTable) -> Cost | None:
        """What it would cost. With None, it is never chosen unasked."""
        return None

    def _cost(self, info: MatrixInfo, table: CostTable) -> Cost | None:
        """The same, with what the analysis has shown."""
        return self._estimate(info, table)

    def _analyze(self, A: BoundOperator, vectors: Vectors, hints: Hints) -> None:
        """Do what depends on the pattern alone."""

    @abstractmethod
    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        """Do what depends on the values. It replaces attributes, and never writes into an array."""

    def _updated(self, A: BoundOperator, vectors: Vectors) -> Self:
        """A copy with the values of `A`. Runs that use this one are not disturbed."""
        other = copy(self)
        vars(other).update(vars(self))  # also what a pickle leaves out
        other._cache = {}
        other._update(A, vectors)
        return other

    def rmatvec(self, x: Any) -> Array:
        """Multiply by the adjoint, which is the operator itself. SciPy's ``bicg`` asks for it."""
        return self @ x


def entries_of(A: BoundOperator, wanted_by: str) -> Any:
    """The matrix of an operator, or an error for one that gives none."""
    if A.matrix is None:
        raise no_entries(wanted_by)
    return A.matrix()


def no_entries(wanted_by: str) -> ValueError:
    """The error for an operator whose matrix cannot be recovered."""
    return ValueError(
        f"{wanted_by} needs the entries of A. A must be a matrix, a stencil, or a symmetric "
        "operator that connects each unknown to a few others, so that its matrix can be "
        'recovered. For a dense one, try M="convolution" or M="nystrom".'
    )


@contextmanager
def with_entries(
    A: Any, like: Any, wanted_by: str, earlier: BaseOperator | None = None
) -> Iterator[tuple[BaseOperator, BoundOperator, Vectors]]:
    """The user's `A`, checked, and bound to a copy of its entries, which may be recovered ones.

    It must have the shape of an `earlier` operator.
    """
    operator = adapt_like(A, like)
    if earlier is not None and operator.shape != earlier.shape:
        raise ValueError(f"A has shape {operator.shape} but must have shape {earlier.shape}.")
    with outside_a_solve(operator, like) as vectors:
        _, bound = symmetric_form(operator, vectors, check=True)
        if not bound.matrix and (recovered := Recovery(operator, bound, vectors).recover()):
            bound = recovered._bind(vectors, "A", check=False)
        if bound.matrix is None:
            raise no_entries(wanted_by)
        # A layout may read the user's own arrays, which may change. A GPU's matrix may stay there.
        fetch, stored = bound.matrix, bound.stored
        if not vectors.on_host and backend_of(stored):
            stored = vectors.backend.prepare(stored, stored.dtype, copy=True)
        copied = replace(bound, matrix=cache(lambda: fetch().copy()), stored=stored, layout=None)
        yield operator, copied, vectors
