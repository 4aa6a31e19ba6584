"""One solve on every array library that is installed: only the type of b changes."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np

import stepsizes as ss

A = ss.operators.Laplacian((20, 20), diagonal=1.0)
b = np.random.default_rng(0).standard_normal((20, 20)).astype(np.float32)

for library in ("numpy", "torch", "jax.numpy", "dask.array", "cupy"):
    if find_spec(library.partition(".")[0]):
        result = ss.solve(A, import_module(library).asarray(b))
        print(f"{library:<11}{result.nit} iterations, x is {type(result.x).__name__}")
        assert result.success
