"""Preconditioners that are asked for by name."""

from stepsizes.operators._arrays import Vectors
from stepsizes.operators._engines import BoundOperator, cpu
from stepsizes.operators._preconditioners.base import Preconditioner
from stepsizes.operators._preconditioners.diagonal import Jacobi
from stepsizes.operators._preconditioners.factorisation import Cholesky
from stepsizes.operators._preconditioners.multigrid.operator import Aggregation
from stepsizes.operators._preconditioners.nystrom import Sketch

NAMES = ("jacobi", "amg", "cholesky", "nystrom")


def needs_entries(name: str, A: BoundOperator, vectors: Vectors) -> bool:
    """Whether the preconditioner needs more of A than it gives, so that A must be recovered."""
    if A.matrix or name not in NAMES or name == "nystrom" or vectors.ranks.count > 1:
        return False
    return name != "jacobi" or A.diagonal() is None


def named(name: str, A: BoundOperator, vectors: Vectors) -> Preconditioner:
    """Set up the preconditioner called `name`."""
    if name not in NAMES:
        raise ValueError(f"M={name!r} is not a preconditioner; the names are {NAMES}.")
    # A broken Numba has been warned of, and must not stop the solve.
    if name == "jacobi" or (name == "amg" and not cpu.numba_works()):
        return Jacobi.named(A, vectors)
    with vectors.ranks.agreeing():
        return {"amg": Aggregation.named, "cholesky": Cholesky.named, "nystrom": Sketch}[name](
            A, vectors
        )
