"""The library's own preconditioners."""

from stepsizes.operators._preconditioners.base import Preconditioner, entries_of
from stepsizes.operators._preconditioners.diagonal import Jacobi
from stepsizes.operators._preconditioners.factorisation import Band, Cholesky
from stepsizes.operators._preconditioners.multigrid.operator import Aggregation, Multigrid
from stepsizes.operators._preconditioners.named import NAMES, named, needs_entries
from stepsizes.operators._preconditioners.nystrom import Nystrom

__all__ = [
    "NAMES",
    "Aggregation",
    "Band",
    "Cholesky",
    "Jacobi",
    "Multigrid",
    "Nystrom",
    "Preconditioner",
    "entries_of",
    "named",
    "needs_entries",
]
