"""Vectors of any library: where they live, their arithmetic, and the ranks and threads for it."""

from stepsizes.operators._arrays.backend import Backend as Backend
from stepsizes.operators._arrays.control import Control as Control
from stepsizes.operators._arrays.cupy import CUPY as CUPY
from stepsizes.operators._arrays.host import HostVectors as HostVectors, transposed as transposed
from stepsizes.operators._arrays.jax import JAX as JAX, csr_from_stored as csr_from_stored
from stepsizes.operators._arrays.libraries import backend_of as backend_of
from stepsizes.operators._arrays.machine import (
    available_cores as available_cores,
    default_workers as default_workers,
    fits_in_memory as fits_in_memory,
    is_out_of_memory as is_out_of_memory,
)
from stepsizes.operators._arrays.numpy import NUMPY as NUMPY, SCIPY_SPARSE as SCIPY_SPARSE
from stepsizes.operators._arrays.ranks import (
    MpiRanks as MpiRanks,
    Ranks as Ranks,
    private_duplicate as private_duplicate,
    ranks_of as ranks_of,
)
from stepsizes.operators._arrays.space import (
    Space as Space,
    are_apart as are_apart,
    common_space as common_space,
    numbers as numbers,
    shape_of as shape_of,
    type_name as type_name,
)
from stepsizes.operators._arrays.stacks import StackVectors as StackVectors
from stepsizes.operators._arrays.threads import (
    in_ranges as in_ranges,
    start as start,
    together as together,
    worth_waking as worth_waking,
)
from stepsizes.operators._arrays.torch import TORCH as TORCH, uncompiled as uncompiled
from stepsizes.operators._arrays.tracing import (
    TRACKS_DERIVATIVES as TRACKS_DERIVATIVES,
    Equation as Equation,
    Solving as Solving,
    TracedError as TracedError,
    noting_dependence as noting_dependence,
    tracking_derivatives as tracking_derivatives,
)
from stepsizes.operators._arrays.trees import Tree as Tree
from stepsizes.operators._arrays.types import (
    Array as Array,
    DType as DType,
    Namespace as Namespace,
    Sparse as Sparse,
)
from stepsizes.operators._arrays.vectors import (
    Box as Box,
    Vectors as Vectors,
    require_finite as require_finite,
)
