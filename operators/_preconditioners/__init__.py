"""The library's own preconditioners, and what they cost."""

from stepsizes.operators._preconditioners.auxiliary_space import AuxiliarySpace as AuxiliarySpace
from stepsizes.operators._preconditioners.base import Hints as Hints, no_entries as no_entries
from stepsizes.operators._preconditioners.cholesky.operator import Cholesky as Cholesky
from stepsizes.operators._preconditioners.convolution import (
    Convolution as Convolution,
    traced_convolution as traced_convolution,
)
from stepsizes.operators._preconditioners.costs import (
    CPU as CPU,
    LOADING_KERNELS as LOADING_KERNELS,
    USUAL_ROW as USUAL_ROW,
    Cost as Cost,
    CostTable as CostTable,
    table_for as table_for,
)
from stepsizes.operators._preconditioners.info import (
    REDUCTION as REDUCTION,
    MatrixInfo as MatrixInfo,
    matrix_info as matrix_info,
    with_sample as with_sample,
)
from stepsizes.operators._preconditioners.jacobi import (
    RealDiagonal as RealDiagonal,
    real_diagonal as real_diagonal,
)
from stepsizes.operators._preconditioners.multigrid.operator import (
    Multigrid as Multigrid,
    checked_near_null as checked_near_null,
)
from stepsizes.operators._preconditioners.nystrom import (
    BlockProduct as BlockProduct,
    Nystrom as Nystrom,
    has_fast_blocks as has_fast_blocks,
    traced_nystrom as traced_nystrom,
)
from stepsizes.operators._preconditioners.registry import (
    NAMES as NAMES,
    BuiltIn as BuiltIn,
    checked_name as checked_name,
    estimates as estimates,
    requirements as requirements,
)
