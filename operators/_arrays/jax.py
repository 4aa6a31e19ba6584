"""JAX's arrays."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend, Function
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space


class _Jax(Backend):
    has_numpy_types = True

    def namespace(self, array: Array) -> Namespace:
        return super().namespace(self.entries(array))

    def device(self, array: Array) -> Any:
        # A traced array has none. Operators can be traced; only the solvers cannot.
        return getattr(self.entries(array), "device", None)

    def has_double(self, xp: Namespace, device: Any) -> bool:
        return bool(sys.modules["jax"].config.jax_enable_x64)

    def to_host(self, array: Array) -> Array:
        return np.asarray(self.detach(array))

    def matrix_to_host(self, matrix: Any) -> Any:
        if not self.is_sparse(matrix):
            return self.to_host(matrix)
        listed = matrix.update_layout(n_batch=0, n_dense=0)
        places, values = self.to_host(listed.indices), self.to_host(listed.data)
        is_entry = (places < matrix.shape).all(axis=1)  # the others are padding
        return sparse.csr_array((values[is_entry], tuple(places[is_entry].T)), matrix.shape)

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        from jax.experimental.sparse import BCOO

        return sys.modules["jax"].device_put(BCOO.from_scipy_sparse(matrix), space.device)

    def detach(self, array: Array) -> Array:
        if isinstance(self.entries(array), sys.modules["jax"].core.Tracer):
            raise TypeError(
                "stepsizes decides each step in Python, so it cannot run under jax.jit, jax.grad "
                "or jax.vmap. Call it outside them and jit the operator or objective instead; "
                "to differentiate a solve, wrap it in jax.pure_callback and "
                "jax.lax.custom_linear_solve."
            )
        return array

    def is_sparse(self, matrix: Any) -> bool:
        module = sys.modules.get("jax.experimental.sparse")
        return module is not None and isinstance(matrix, (module.BCOO, module.BCSR))

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        return matrix if matrix.dtype == dtype else matrix.astype(dtype)

    def diagonal(self, matrix: Any) -> Array:
        if not self.is_sparse(matrix):
            return matrix.diagonal()
        listed = matrix.update_layout(n_batch=0, n_dense=0)
        row, column = listed.indices.T
        zeros = self.namespace(matrix).zeros(matrix.shape[0], dtype=matrix.dtype)
        return zeros.at[row].add(listed.data * (row == column), mode="drop")

    def value_and_gradient(self, function: Function) -> Function:
        return sys.modules["jax"].value_and_grad(function)  # type: ignore[no-any-return]

    def hessian_product(self, function: Function) -> Callable[[Array, Array], Array]:
        jax = sys.modules["jax"]
        return lambda x, v: jax.jvp(jax.grad(function), (x,), (v,))[1]


JAX = _Jax("JAX")
