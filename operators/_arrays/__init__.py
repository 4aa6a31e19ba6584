"""Vectors of any library: where they live, their arithmetic, and the ranks and threads for it."""

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.control import Control
from stepsizes.operators._arrays.cupy import CUPY
from stepsizes.operators._arrays.host import HostVectors, transposed
from stepsizes.operators._arrays.jax import JAX, csr_from_stored
from stepsizes.operators._arrays.libraries import backend_of
from stepsizes.operators._arrays.machine import (
    available_cores,
    default_workers,
    fits_in_memory,
    is_out_of_memory,
)
from stepsizes.operators._arrays.numpy import NUMPY, SCIPY_SPARSE
from stepsizes.operators._arrays.ranks import MpiRanks, Ranks, private_duplicate, ranks_of
from stepsizes.operators._arrays.space import (
    Space,
    are_apart,
    common_space,
    numbers,
    shape_of,
    type_name,
)
from stepsizes.operators._arrays.stacks import StackVectors
from stepsizes.operators._arrays.threads import (
    in_ranges,
    start,
    together,
    worth_waking,
)
from stepsizes.operators._arrays.torch import TORCH, uncompiled
from stepsizes.operators._arrays.tracing import (
    TRACKS_DERIVATIVES,
    Dependence,
    Equation,
    Solving,
    TracedError,
    noting_dependence,
    tracking_derivatives,
)
from stepsizes.operators._arrays.trees import Tree
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse
from stepsizes.operators._arrays.vectors import Box, Vectors, require_finite

__all__ = [
    "CUPY",
    "JAX",
    "NUMPY",
    "SCIPY_SPARSE",
    "TORCH",
    "TRACKS_DERIVATIVES",
    "Array",
    "Backend",
    "Box",
    "Control",
    "DType",
    "Dependence",
    "Equation",
    "HostVectors",
    "MpiRanks",
    "Namespace",
    "Ranks",
    "Solving",
    "Space",
    "Sparse",
    "StackVectors",
    "TracedError",
    "Tree",
    "Vectors",
    "are_apart",
    "available_cores",
    "backend_of",
    "common_space",
    "csr_from_stored",
    "default_workers",
    "fits_in_memory",
    "in_ranges",
    "is_out_of_memory",
    "noting_dependence",
    "numbers",
    "private_duplicate",
    "ranks_of",
    "require_finite",
    "shape_of",
    "start",
    "together",
    "tracking_derivatives",
    "transposed",
    "type_name",
    "uncompiled",
    "worth_waking",
]
