"""`solve` under a compiler's transformations, where no array has a value yet."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from stepsizes._linear.aim import UNEVEN, WARM_CUT, Tolerances
from stepsizes._linear.equipment import Equipment
from stepsizes._linear.operands import Operands
from stepsizes._result import Result
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.operators._arrays import Array, Ranks, TracedError, Vectors, tracking_derivatives
from stepsizes.operators._engines import BoundOperator, plain_vectors, scaling, tracing_engine

_LEAVES = "x", "success", "nit", "nmatvec", "residual_norm", "_cause"


class TracedResult(Result):
    """Its numbers are arrays. `status` and `message` can be read once those have values."""

    _cause: Array

    @property
    def status(self) -> Status:
        """That of the worst member of a batch."""
        return Status(tracing_engine().CAUSES[int(np.max(self._cause))])

    @property
    def message(self) -> str:
        """The same in words."""
        return self.status.message

    def __repr__(self) -> str:
        try:
            return super().__repr__()
        except TypeError:
            return "<Result, being traced>"


def _built(names: tuple[str | None, ...], leaves: Any) -> TracedResult:
    result = object.__new__(TracedResult)
    vars(result).update(zip(("method", "preconditioner", *_LEAVES), (*names, *leaves), strict=True))
    return result


@cache
def _engine() -> Any:
    def flatten(result: TracedResult) -> Any:
        return [getattr(result, name) for name in _LEAVES], (result.method, result.preconditioner)

    engine = tracing_engine()
    engine.register(TracedResult, flatten, _built)
    return engine


def _warn() -> None:
    message = "The derivative is inexact: its solve did not reach the tolerance."
    warnings.warn(message, ConvergenceWarning, stacklevel=1)


def solve_traced(
    operands: Operands,
    b: Array,
    x0: Array,
    named: str | None,
    asked: Tolerances,
    maxiter: int,
    check: bool,
) -> TracedResult:
    """Run CG. Whatever depends on no traced array is checked and set up as usual."""
    engine, space = _engine(), operands.space
    wants_diagonal = named == "jacobi" or (asked.is_auto and not (named or operands.M))
    with space.selected():
        with engine.at_once():
            like = space.xp.zeros(operands.A.shape[0], dtype=space.dtype)
            vectors = plain_vectors(space, like, Ranks(), None)
            prepared = _prepared(operands, vectors, named, wants_diagonal, check)
        with tracking_derivatives():
            A, M, name = prepared or _unprepared(operands, vectors, wants_diagonal)
            weights = _weights(M, vectors) if asked.is_auto else None
            programs = [own and engine.Program.of(own.apply, like) for own in (A, M)]
            given = [own if own is None else operands.table(own, "b") for own in (b, x0)]
        limits = engine.Limits(asked.rtol, asked.atol, maxiter, WARM_CUT * asked.is_default, _warn)
        x, (cause, nit, nmatvec, norm) = engine.solve(limits, *programs, weights, *given)
    xp = space.xp
    numbers = xp.all(cause == 0), xp.max(nit), xp.sum(nmatvec), xp.max(norm), xp.max(cause)
    return _built(("cg", name), (operands.shaped(x), *numbers))


def _prepared(
    operands: Operands, vectors: Vectors, named: str | None, wants_diagonal: bool, check: bool
) -> tuple[BoundOperator, BoundOperator | None, str | None] | None:
    """A, M and its name; None if they depend on traced arrays."""
    try:
        equipment = Equipment(operands.A, operands.M, vectors, True, check, decouples=False)
        if named:
            equipment.use_named(named)
        elif wants_diagonal:
            equipment.use_diagonal()
    except TracedError:
        if named and not (wants_diagonal and operands.A._array is not None):
            raise TypeError(
                f"M={named!r} is set up from the values of A, which a transformation hides. Build "
                "it outside from a nearby matrix, such as stepsizes.operators.Multigrid(A0)."
            ) from None
        return None
    system, made = equipment.system, equipment.preconditioner
    return system.A, system.M, made.name if made else None


def _unprepared(
    operands: Operands, vectors: Vectors, wants_diagonal: bool
) -> tuple[BoundOperator, BoundOperator | None, str | None]:
    A, xp = operands.A._bind(vectors, "A", False), vectors.xp
    if operands.M is not None:
        with _engine().at_once():
            return A, operands.M._bind(vectors, "M", False), None
    if not wants_diagonal or (diagonal := A.diagonal()) is None:
        return A, None, None
    sizes = xp.abs(diagonal)
    return A, scaling(xp.astype(1 / xp.where(sizes > 0, sizes, 1), vectors.dtype)), "jacobi"


def _weights(M: BoundOperator | None, vectors: Vectors) -> Array:
    """The scales of the rows, or zeros if they differ little."""
    if M is None or not M.is_diagonal:
        return None
    xp, sizes = vectors.xp, vectors.xp.abs(M.diagonal())
    return sizes / xp.max(sizes) * (xp.max(sizes) > UNEVEN * xp.min(sizes))
