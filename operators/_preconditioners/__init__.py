"""The library's own preconditioners, and what they cost."""

from stepsizes.operators._preconditioners.auxiliary_space import AuxiliarySpace
from stepsizes.operators._preconditioners.base import no_entries
from stepsizes.operators._preconditioners.cholesky.operator import Cholesky
from stepsizes.operators._preconditioners.convolution import Convolution, traced_convolution
from stepsizes.operators._preconditioners.costs import (
    CPU,
    LOADING_KERNELS,
    USUAL_ROW,
    Cost,
    CostTable,
    table_for,
)
from stepsizes.operators._preconditioners.info import (
    REDUCTION,
    MatrixInfo,
    matrix_info,
    with_sample,
)
from stepsizes.operators._preconditioners.jacobi import RealDiagonal, real_diagonal
from stepsizes.operators._preconditioners.multigrid.operator import Multigrid, checked_near_null
from stepsizes.operators._preconditioners.nystrom import (
    BlockProduct,
    Nystrom,
    has_fast_blocks,
    traced_nystrom,
)
from stepsizes.operators._preconditioners.registry import (
    NAMES,
    BuiltIn,
    checked_name,
    estimates,
    requirements,
)

__all__ = [
    "CPU",
    "LOADING_KERNELS",
    "NAMES",
    "REDUCTION",
    "USUAL_ROW",
    "AuxiliarySpace",
    "BlockProduct",
    "BuiltIn",
    "Cholesky",
    "Convolution",
    "Cost",
    "CostTable",
    "MatrixInfo",
    "Multigrid",
    "Nystrom",
    "RealDiagonal",
    "checked_name",
    "checked_near_null",
    "estimates",
    "has_fast_blocks",
    "matrix_info",
    "no_entries",
    "real_diagonal",
    "requirements",
    "table_for",
    "traced_convolution",
    "traced_nystrom",
    "with_sample",
]
