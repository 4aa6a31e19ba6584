"""JAX's arrays."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend, Function
from stepsizes.operators._arrays.tracing import (
    DEPENDENCE,
    FIRST_ORDER_ONLY,
    TRACKS_DERIVATIVES,
    Equation,
    TracedError,
    unnoted,
)
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space

_ONLY_CG = (
    "Only solve with CG runs under JAX's transformations, and then without callback, history or "
    "progress; minimize and root run under jax.grad alone, if x0 is a JAX array or a dict of them. "
    "Other runs decide each iteration in Python. Call it outside them and jit the operator or "
    "objective instead."
)
_USERS_PRECISION: ContextVar[str | None] = ContextVar("users_precision", default=None)


class _Jax(Backend):
    has_numpy_types = has_derivatives = True

    def namespace(self, array: Array) -> Namespace:
        return super().namespace(self.entries(array))

    def device(self, array: Array) -> Any:
        # A traced array has none, and a sharded one has several. JAX places those itself.
        entries = self.entries(array)
        is_placed = entries is not None and not _is_tracer(entries) and len(entries.devices()) == 1
        return next(iter(entries.devices())) if is_placed else None

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        return _full_precision()

    def as_called(self, function: Function) -> Function:
        at_precision = sys.modules["jax"].default_matmul_precision(_USERS_PRECISION.get())
        return unnoted(at_precision(function))

    def is_on_host(self, device: Any) -> bool:
        return device is not None and device.platform == "cpu"

    def is_gpu(self, device: Any) -> bool:
        is_default_gpu = sys.modules["jax"].default_backend() != "cpu"  # where traced arrays go
        return is_default_gpu if device is None else not self.is_on_host(device)

    def from_host(self, array: Array, device: Any) -> Array:
        jax = sys.modules["jax"]
        # An array that is committed to the default device would make the user's jit compile again.
        is_default = device == (jax.config.jax_default_device or jax.devices()[0])
        # JAX takes its arrays to be constant, whereas ours change in place.
        return jax.device_put(array.copy(), None if is_default else device)

    def like(self, x: Array, example: Array) -> Array:
        jax = sys.modules["jax"]
        is_sharded = isinstance(example, jax.Array) and self.device(example) is None
        return jax.device_put(x, example.sharding) if is_sharded and x.shape == example.shape else x

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return sys.modules["jax"].jit(function)  # type: ignore[no-any-return]

    def branch(self, condition: Array, *branches: Any) -> Any:
        return sys.modules["jax"].lax.cond(condition, *branches)

    def loop(self, goes_on: Any, body: Any, state: Any) -> Any:
        return sys.modules["jax"].lax.while_loop(goes_on, body, state)

    def fetch(self, xp: Namespace, scalars: list[Array]) -> list[float]:
        for scalar in scalars:
            self.detach(scalar).copy_to_host_async()
        return [float(np.asarray(scalar)) for scalar in scalars]

    def padded(self, xp: Namespace, array: Array, radii: tuple[int, ...]) -> Array:
        return xp.pad(array, [(radius, radius) for radius in radii])

    def has_double(self, xp: Namespace, device: Any) -> bool:
        return bool(sys.modules["jax"].config.jax_enable_x64)

    def to_host(self, array: Array) -> Array:
        return np.asarray(self.detach(array))

    def stored_arrays(self, matrix: Any) -> tuple[Array, ...]:
        """The values of a sparse matrix, and then its indices, as `csr_from_stored` takes them."""
        if hasattr(matrix, "indptr") and not (matrix.n_batch or matrix.n_dense):
            return matrix.data, matrix.indices, matrix.indptr
        listed = _listed(matrix)
        return listed.data, listed.indices

    def matrix_to_host(self, matrix: Any) -> Any:
        if not self.is_sparse(matrix):
            return self.to_host(matrix)
        return csr_from_stored(*map(self.to_host, self.stored_arrays(matrix)), shape=matrix.shape)

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        from jax.experimental.sparse import BCOO

        matrix.sum_duplicates()
        listed = matrix.tocoo()
        on_host = listed.data, np.stack(listed.coords, 1)
        parts = sys.modules["jax"].device_put(on_host, space.device)
        return BCOO(parts, shape=matrix.shape, indices_sorted=True, unique_indices=True)

    def split(self, flat: Array, sizes: list[int]) -> list[Array]:
        return list(self.namespace(flat).split(flat, list(accumulate(sizes))[:-1]))

    def multiplier(self, matrix: Any, workers: int = 1) -> Callable[[Array], Array]:
        return partial(_compiled_product(), matrix)

    def detach(self, array: Array) -> Array:
        if not _is_tracer(self.entries(array)) or TRACKS_DERIVATIVES.get():
            return array
        if (dependence := DEPENDENCE.get()) is None:
            raise TracedError(_ONLY_CG)
        dependence[:] = [array]
        return _values(array)

    def held(self, array: Array) -> Array:
        return array

    def is_traced(self, *arrays: Array) -> bool:
        staged = sys.modules["jax"].lax.neg(0)  # under jit, even this has no value
        return any(_is_tracer(self.entries(own)) for own in (staged, *arrays))

    def is_sparse(self, matrix: Any) -> bool:
        module = sys.modules.get("jax.experimental.sparse")
        return module is not None and isinstance(matrix, (module.BCOO, module.BCSR))

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        matrix = self.detach(matrix)
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        return matrix if matrix.dtype == dtype else matrix.astype(dtype)

    def diagonal(self, matrix: Any) -> Array:
        if not self.is_sparse(matrix):
            return matrix.diagonal()
        listed = _listed(matrix)
        row, column = listed.indices.T
        zeros = self.namespace(matrix).zeros(matrix.shape[0], dtype=matrix.dtype)
        return zeros.at[row].add(listed.data * (row == column), mode="drop")

    def is_recording(self) -> bool:
        return True

    def implicit(self, x: Array, equation: Equation) -> Array:
        jax = sys.modules["jax"]
        residual, pullback = jax.vjp(lambda x: equation.residual(x).astype(x.dtype), x)
        adjoint = _adjoint(_values(pullback))  # it is used after the trace has ended
        equation.check(adjoint)
        if not _is_tracer(residual):
            return None

        def forward(residual: Array) -> tuple[Array, None]:
            if _is_tracer(residual):
                raise TypeError(FIRST_ORDER_ONLY)
            return x, None

        def backward(_: None, upstream: Array) -> tuple[Array]:
            if _is_tracer(upstream):
                raise TypeError(
                    f"{FIRST_ORDER_ONLY} Use jax.grad or jax.vjp, outside jit and vmap."
                )
            return (-equation.solve(adjoint, upstream.conj()).conj(),)

        tie = jax.custom_vjp(lambda residual: x)
        tie.defvjp(forward, backward)
        return tie(residual)

    def differentiable_gradient(self, fun: Function, jac: Function | None, x: Array) -> Array:
        return (jac or sys.modules["jax"].grad(fun))(x)

    def value_and_gradient(self, function: Function) -> Function:
        return sys.modules["jax"].value_and_grad(function)  # type: ignore[no-any-return]

    def hessian_product(self, function: Function) -> Callable[[Array, Array], Array]:
        jax = sys.modules["jax"]
        return lambda x, v: jax.jvp(jax.grad(function), (x,), (v,))[1]


def _listed(matrix: Any) -> Any:
    """A BCOO matrix with a row and a column for each entry."""
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    is_listed = not (matrix.n_batch or matrix.n_dense)
    return matrix if is_listed else matrix.update_layout(n_batch=0, n_dense=0)


def csr_from_stored(
    values: Array, places: Array, starts: Array = None, *, shape: tuple[int, int]
) -> Sparse:
    """A new CSR matrix of SciPy's, from NumPy's views of the arrays of a BCOO or BCSR matrix."""
    if starts is not None:  # what follows the last row is padding
        used = slice(starts[-1])
        return sparse.csr_array((values[used], places[used], starts), shape, copy=True)
    rows, columns = map(np.ascontiguousarray, places.T)
    if rows.max(initial=0) >= shape[0] or columns.max(initial=0) >= shape[1]:
        is_entry = (rows < shape[0]) & (columns < shape[1])  # the others are padding
        values, rows, columns = values[is_entry], rows[is_entry], columns[is_entry]
    return sparse.csr_array((values, (rows, columns)), shape)


@cache
def _compiled_product() -> Callable[[Any, Array], Array]:
    return sys.modules["jax"].jit(lambda matrix, x: matrix @ x)  # type: ignore[no-any-return]


def _is_tracer(array: Array) -> bool:
    return isinstance(array, sys.modules["jax"].core.Tracer)


def _adjoint(pullback: Function) -> Function:
    """JAX's pullback transposes without conjugating."""
    return lambda v: pullback(v.conj())[0].conj()


def _values(tree: Any) -> Any:
    """The arrays behind a pytree's tracers. Those of grad have them, but not of jit or vmap."""
    jax = sys.modules["jax"]

    def value(leaf: Any) -> Any:
        if _is_tracer(leaf) and (leaf := leaf.to_concrete_value()) is None:
            raise TracedError(_ONLY_CG)
        return leaf

    return jax.tree_util.tree_map(value, tree)


@contextmanager
def _full_precision() -> Iterator[None]:
    jax = sys.modules["jax"]
    token = _USERS_PRECISION.set(jax.config.jax_default_matmul_precision)
    try:
        with jax.default_matmul_precision("highest"):
            yield
    finally:
        _USERS_PRECISION.reset(token)


JAX = _Jax("JAX")
