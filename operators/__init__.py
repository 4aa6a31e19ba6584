"""Linear operators: the protocol, matrix-free stencils, adapters and preconditioners."""

from stepsizes.operators._adapters import as_operator
from stepsizes.operators._base import Diagonal, Operator
from stepsizes.operators._checks import OperatorReport, check_operator
from stepsizes.operators._distributed.matrix import DistributedMatrix
from stepsizes.operators._normal import NormalEquations
from stepsizes.operators._preconditioners import (
    AuxiliarySpace,
    Cholesky,
    Convolution,
    Multigrid,
    Nystrom,
)
from stepsizes.operators._stencil import Laplacian, Stencil

__all__ = [
    "AuxiliarySpace",
    "Cholesky",
    "Convolution",
    "Diagonal",
    "DistributedMatrix",
    "Laplacian",
    "Multigrid",
    "NormalEquations",
    "Nystrom",
    "Operator",
    "OperatorReport",
    "Stencil",
    "as_operator",
    "check_operator",
]
