"""Which library an array belongs to.

No library is imported here: an array of its type shows that the user has imported it.
"""

from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.cupy import CUPY
from stepsizes.operators._arrays.dask import DASK
from stepsizes.operators._arrays.jax import JAX
from stepsizes.operators._arrays.numpy import NUMPY, SCIPY_SPARSE
from stepsizes.operators._arrays.torch import TORCH

_ON_HOST = np.ndarray, np.generic, *SCIPY_SPARSE


def backend_of(value: Any) -> Backend | None:
    """The library of a dense or sparse array, or None for anything else."""
    if isinstance(value, _ON_HOST):
        return NUMPY
    if value is None:
        return None
    if compat.is_torch_array(value):
        return TORCH
    if compat.is_cupy_array(value) or CUPY.is_sparse(value):
        return CUPY
    if compat.is_jax_array(value) or JAX.is_sparse(value):
        return JAX
    if compat.is_dask_array(value):
        return DASK
    if hasattr(value, "__array_namespace__"):
        return _named(value.__array_namespace__().__name__)
    return None


_named = cache(Backend)
