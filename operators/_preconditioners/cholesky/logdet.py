"""The log-determinant of a matrix that JAX traces, by callbacks. Its gradient is the inverse."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stepsizes.operators._arrays import JAX, Array, csr_from_stored
from stepsizes.operators._engines.jax.callback import call_host


def traced_logdet(A: Any, factorise: Callable[[Any], Any]) -> Array:
    """NaN if A is not definite, unless that can be raised."""
    values, *indices = JAX.stored_arrays(A) if JAX.is_sparse(A) else (A,)
    values = values.astype(jnp.result_type(values, float))
    on_host, real = _OnHost(A.shape, factorise), jnp.zeros((), jnp.finfo(values.dtype).dtype)

    def called(wants_gradient: bool, values: Array, *indices: Array) -> Any:
        like = (real, values) if wants_gradient else (real,)
        if not JAX.is_traced(values, *indices):
            found = on_host.solved(wants_gradient, *map(np.asarray, (values, *indices)))
            return tuple(map(jnp.asarray, found, (own.dtype for own in like)))
        return call_host(partial(on_host, wants_gradient), (values, *indices), real, like)

    logdet = jax.custom_jvp(lambda *arrays: called(False, *arrays)[0])
    with_gradient = jax.custom_jvp(partial(called, True))

    @logdet.defjvp  # type: ignore[untyped-decorator]
    def _(arrays: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        value, inverse = with_gradient(*arrays)
        return value, jnp.vdot(inverse, changes[0]).real

    def refuse(*_: Any) -> None:
        raise TypeError("Cholesky.logdet has only first derivatives.")

    with_gradient.defjvp(refuse)
    return logdet(values, *indices)


class _OnHost:
    def __init__(self, shape: tuple[int, int], factorise: Callable[[Any], Any]) -> None:
        self._shape, self._factorise = shape, factorise

    def solved(self, wants_gradient: bool, values: Array, *indices: Array) -> tuple[Array, ...]:
        matrix = csr_from_stored(values, *indices, shape=self._shape) if indices else values
        factor = self._factorise(matrix)
        factor._refuse_singular()
        if not wants_gradient:
            return (factor.logdet,)
        inverse, n = factor.selected_inverse(), self._shape[0]
        if not indices:
            return factor.logdet, inverse.toarray()
        places = indices[0].T  # what lies beyond the matrix is padding
        if len(indices) == 2:
            places = indices[1].searchsorted(np.arange(values.size), "right") - 1, indices[0]
        rows, columns = np.minimum(places, n - 1)
        return factor.logdet, inverse[rows, columns] * (np.max(places, axis=0) < n)

    def __call__(self, wants_gradient: bool, arrays: tuple[Array, ...], zeros: Array) -> Any:
        try:
            found = self.solved(wants_gradient, *arrays)
        except (ValueError, MemoryError):  # JAX leaves undefined what an error in a callback does
            found = (math.nan, math.nan * arrays[0])[: 1 + wants_gradient]
        types = zeros.dtype, arrays[0].dtype
        return tuple(np.array([own], dtype) for own, dtype in zip(found, types, strict=False))
