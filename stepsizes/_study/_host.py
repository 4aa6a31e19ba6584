"""Vectors and matrices of any backend, fetched as NumPy arrays to be studied."""

from functools import partial
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, backend_of, common_space
from stepsizes.operators._internal import adapt

_MOST_DENSE = 5000


def on_host(x: Array) -> Array:
    """The entries of `x` as a flat NumPy array."""
    backend = None if isinstance(x, np.ndarray | np.generic) else backend_of(x)
    return np.asarray(x if backend is None else backend.to_host(backend.detach(x))).ravel()


def dense(A: Any, x: Array) -> Array:
    """The NumPy matrix of a matrix, operator or function that multiplies vectors like `x`."""
    n, space = on_host(x).size, common_space({"x": x})
    if n > _MOST_DENSE:
        raise ValueError(
            f"The spectrum needs a dense matrix, so at most {_MOST_DENSE} unknowns, not {n}."
        )
    identity = space.xp.eye(n, dtype=space.dtype, device=space.device)
    return on_host(adapt(A, "the Hessian", np.shape(x)) @ identity).reshape(n, n)


def hessian_at(source: Any, x: Array) -> Array:
    """The dense Hessian from a matrix, a function of x, or a problem with `hess` or `hessp`."""
    hess = getattr(source, "hess", None if hasattr(source, "x0") else source)
    if hess is not None:
        return dense(hess(x) if callable(hess) and not hasattr(hess, "shape") else hess, x)
    if getattr(source, "hessp", None) is None:
        raise ValueError(f"{source!r} has neither hess nor hessp, so its spectrum is unknown.")
    return dense(partial(source.hessp, x), x)
