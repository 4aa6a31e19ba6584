"""The check of a factor's answer, for a matrix that is singular or not quite symmetric."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array

# The backward error of a factorisation, in epsilons, with room for dense matrices.
_ROUNDING = 64
# A singular system counts as solved if the residual is below this power of epsilon times b. SciPy's
# cg passes its M residuals that are outside the range by up to about that much.
_IN_RANGE = 1 / 3
# In such a system, rounding explains no residual above this fraction of b.
_MOST_RESIDUAL = 1e-3


def refined(solve: Callable[[Array], Array], A: Any, b: Array, is_singular: bool) -> Array:
    """Solve for each column by iterative refinement, or raise an error."""
    eps = max(float(np.finfo(own.dtype).eps) for own in (A, b))
    size = np.linalg.norm(b, axis=0)
    enough, x, last = is_singular * eps**_IN_RANGE * size, solve(b), math.inf
    while True:
        norm = np.linalg.norm(residual := b - A @ x, axis=0)
        if not np.any(norm > enough):
            return x
        if not (worst := np.max(norm / np.where(size, size, 1))) < last / 2:
            break
        x, last = x + solve(residual), worst
    rounding = _ROUNDING * eps * np.linalg.norm(abs(A) @ abs(x), axis=0)
    allowed = np.maximum(enough, np.minimum(rounding, _MOST_RESIDUAL * size))
    if is_singular and np.any(norm > allowed):
        raise ValueError("A is singular, and b is not in its range.")
    if not is_singular and np.any(norm > rounding):
        raise ValueError(
            "A is too far from symmetric for its condition number. Factorise it by LU."
        )
    return x
