"""What the built-in preconditioners have in common."""

from abc import ABC, abstractmethod
from typing import Any

from stepsizes.operators._arrays import Vectors
from stepsizes.operators._engines import BoundOperator


class Preconditioner(ABC):
    """The outcome of a set-up. It serves every later solve with the same matrix."""

    name: str
    """What ``M`` takes, and the result reports."""
    nmatvec = 0
    """The products with A that the set-up took."""
    is_indefinite = False
    """Whether the set-up has shown that A is not positive semidefinite."""

    @abstractmethod
    def action(self, A: BoundOperator, vectors: Vectors) -> BoundOperator:
        """Make it ready for a run."""


def entries_of(A: BoundOperator, wanted_by: str) -> Any:
    """The matrix of an action, or an error for an operator that gives none."""
    if A.matrix is None:
        raise ValueError(
            f"{wanted_by} needs the entries of A. A must be a matrix, a stencil, or a symmetric "
            "operator that links each unknown to a few neighbours at regular offsets, so that its "
            'matrix can be recovered. For a dense kernel, try M="nystrom".'
        )
    return A.matrix()
