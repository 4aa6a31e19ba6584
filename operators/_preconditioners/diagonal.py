"""Jacobi's preconditioner: the inverse of the diagonal."""

import math

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, scaling
from stepsizes.operators._preconditioners.base import Preconditioner


class Jacobi(Preconditioner):
    """It needs a positive diagonal, which `named` and `if_useful` see to."""

    name = "jacobi"

    def __init__(self, diagonal: Array) -> None:
        self._bound = scaling(1 / diagonal)

    def action(self, A: BoundOperator, vectors: Vectors) -> BoundOperator:
        return self._bound

    @classmethod
    def named(cls, A: BoundOperator, vectors: Vectors) -> "Jacobi":
        """Jacobi, or an error that says why not."""
        diagonal, smallest, _ = _diagonal_and_range(A, vectors)
        if diagonal is None:
            raise ValueError(
                'M="jacobi" needs the diagonal of A, which this operator neither gives nor lets '
                "be recovered. Pass M=stepsizes.operators.Diagonal(1 / diagonal) instead."
            )
        if not smallest > 0:
            raise ValueError(
                f"A is not positive definite: its diagonal holds {smallest:g}, so "
                'M="jacobi" is undefined. If A is negative definite, negate A and b.'
            )
        return cls(diagonal)

    @classmethod
    def if_useful(cls, A: BoundOperator, vectors: Vectors) -> "Jacobi | None":
        """Jacobi, unless the diagonal is unknown, not positive or constant."""
        diagonal, smallest, largest = _diagonal_and_range(A, vectors)
        varies = largest > smallest * (1 + math.sqrt(vectors.eps))
        return cls(diagonal) if vectors.tiny <= smallest and varies else None


def _diagonal_and_range(bound: BoundOperator, vectors: Vectors) -> tuple[Array, float, float]:
    with vectors.ranks.agreeing():
        diagonal = bound.diagonal()
    if not all(vectors.ranks.gather(diagonal is not None)):
        return None, math.nan, math.nan
    xp, ends = vectors.xp, vectors.extremes(diagonal)
    return xp.astype(xp.real(diagonal), vectors.dtype) if vectors.is_complex else diagonal, *ends
