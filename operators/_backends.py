"""The few things that the array API leaves to each library.

No backend is imported here: an array of its type shows that the user has imported it.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np
from scipy import sparse

from stepsizes.operators._types import Array, DType, Namespace

Function = Callable[[Array], Any]


class Backend:
    """Any library that follows the array API standard."""

    def __init__(self, name: str) -> None:
        self.name = name

    def namespace(self, array: Array) -> Namespace:
        """The module of array-API functions."""
        return compat.array_namespace(array)

    def device(self, array: Array) -> Any:
        """Where a dense or sparse array lives."""
        return compat.device(array)

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        """A context in which new arrays land on `device`."""
        return nullcontext()

    def to_host(self, array: Array) -> Array:
        """Fetch a few scalars as a NumPy array. This waits for the device."""
        return np.from_dlpack(array)

    def detach(self, array: Array) -> Array:
        """The same values without a history of how they were computed."""
        return array

    def settle(self, arrays: tuple[Array, ...], like: Array) -> tuple[Array, ...]:
        """Make a lazy library compute these vectors now, and keep them."""
        return arrays

    def is_sparse(self, matrix: Any) -> bool:
        """Whether this is one of the library's sparse matrices."""
        return False

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        """A matrix in the type and format that multiply vectors of `dtype` fastest."""
        return self.namespace(matrix).astype(matrix, dtype, copy=copy)

    def transpose(self, matrix: Any) -> Any:
        """The transpose, not conjugated, in a format that multiplies."""
        return matrix.T

    def diagonal(self, matrix: Any) -> Array:
        """The main diagonal."""
        return self.namespace(matrix).linalg.diagonal(matrix)

    def entries(self, matrix: Any) -> Array:
        """A dense array that holds the stored values."""
        return matrix.data if self.is_sparse(matrix) else matrix

    def value_and_gradient(self, function: Function) -> Function | None:
        """Differentiate a scalar function automatically, if the library can."""
        return None

    def hessian_product(self, function: Function) -> Callable[[Array, Array], Array] | None:
        """Give a scalar function's Hessian times a vector automatically, if the library can."""
        return None


class _NumPy(Backend):
    def namespace(self, array: Array) -> Namespace:
        return np

    def device(self, array: Array) -> Any:
        return "cpu"

    def to_host(self, array: Array) -> Array:
        return array

    def is_sparse(self, matrix: Any) -> bool:
        return bool(sparse.issparse(matrix))

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        if not self.is_sparse(matrix):
            return np.array(matrix, dtype=dtype, copy=copy or None)
        # SciPy's own astype would sort and merge the entries.
        if matrix.format != "csr":
            matrix, copy = matrix.tocsr(), False
        values = matrix.data.astype(dtype, copy=False)
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=copy)

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


class _CuPy(Backend):
    def device(self, array: Array) -> Any:
        return self.entries(array).device

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        return device  # type: ignore[no-any-return]

    def to_host(self, array: Array) -> Array:
        return array.get()

    def namespace(self, array: Array) -> Namespace:
        return super().namespace(self.entries(array))

    def is_sparse(self, matrix: Any) -> bool:
        return _is_instance(matrix, "cupyx.scipy.sparse", "issparse")

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        with self.device(matrix):
            if not self.is_sparse(matrix):
                return super().prepare(matrix, dtype, copy)
            # Other formats are converted on every product, and a first product merges repeated
            # entries in place. So work on a CSR matrix of our own.
            own = matrix.copy().tocsr()
            own.sum_duplicates()
            return own if own.dtype == dtype else own.astype(dtype)

    def diagonal(self, matrix: Any) -> Array:
        return matrix.diagonal()


class _Torch(Backend):
    def to_host(self, array: Array) -> Array:
        return np.array(array.tolist())

    def detach(self, array: Array) -> Array:
        return array.detach()

    def is_sparse(self, matrix: Any) -> bool:
        return bool(matrix.layout != sys.modules["torch"].strided)

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        matrix = matrix.detach()
        if self.is_sparse(matrix) and matrix.layout != sys.modules["torch"].sparse_csr:
            with warnings.catch_warnings():  # PyTorch calls CSR beta, but COO is 30 times slower
                warnings.filterwarnings("ignore", message="Sparse")
                matrix = matrix.to_sparse_coo().coalesce().to_sparse_csr()
        return matrix.to(dtype, copy=copy)

    def transpose(self, matrix: Any) -> Any:
        return self.prepare(matrix.t(), matrix.dtype, copy=False)

    def diagonal(self, matrix: Any) -> Array:
        if not self.is_sparse(matrix):
            return matrix.diagonal()
        listed = matrix.to_sparse_coo().coalesce()
        (row, column), values = listed.indices(), listed.values()
        return values.new_zeros(matrix.shape[0]).index_add(0, row, values * (row == column))

    def entries(self, matrix: Any) -> Array:
        return matrix.values() if self.is_sparse(matrix) else matrix

    def value_and_gradient(self, function: Function) -> Function:
        def both(x: Array) -> tuple[Array, Array]:
            with sys.modules["torch"].enable_grad():
                x = x.detach().requires_grad_()
                value = function(x)
                return value, _torch_gradient(value, x, again=False)

        return both

    def hessian_product(self, function: Function) -> Callable[[Array, Array], Array]:
        def product(x: Array, v: Array) -> Array:
            with sys.modules["torch"].enable_grad():
                x = x.detach().requires_grad_()
                slope = (_torch_gradient(function(x), x, again=True) * v).sum()
                return _torch_gradient(slope, x, again=False) if slope.requires_grad else 0 * v

        return product


def _torch_gradient(value: Array, x: Array, again: bool) -> Array:
    if getattr(value, "requires_grad", False):
        differentiate = sys.modules["torch"].autograd.grad
        (gradient,) = differentiate(value.sum(), x, create_graph=again, allow_unused=True)
        if gradient is not None:
            return gradient
    raise TypeError(
        "PyTorch cannot differentiate fun: its value is not a tensor computed from x. "
        "Return the tensor itself (no .item(), .detach() or NumPy), or pass jac."
    )


class _Jax(Backend):
    def namespace(self, array: Array) -> Namespace:
        return super().namespace(self.entries(array))

    def device(self, array: Array) -> Any:
        # A traced array has none. Operators can be traced; only the solvers cannot.
        return getattr(self.entries(array), "device", None)

    def to_host(self, array: Array) -> Array:
        return np.asarray(self.detach(array))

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


class _Dask(Backend):
    def device(self, array: Array) -> Any:
        return None

    def to_host(self, array: Array) -> Array:
        return array.compute()

    def settle(self, arrays: tuple[Array, ...], like: Array) -> tuple[Array, ...]:
        # Unpersisted, each scalar would replay the whole run; unaligned, the chunks would split.
        aligned = (array.rechunk(like.chunks) for array in arrays)
        return sys.modules["dask"].persist(*aligned)  # type: ignore[no-any-return]

    def diagonal(self, matrix: Any) -> Array:
        return self.namespace(matrix).diagonal(matrix)


NUMPY, TORCH = _NumPy("NumPy"), _Torch("PyTorch")
_CUPY, _JAX, _DASK = _CuPy("CuPy"), _Jax("JAX"), _Dask("Dask")


def _is_instance(value: Any, module: str, test: str) -> bool:
    return module in sys.modules and bool(getattr(sys.modules[module], test)(value))


def backend_of(value: Any) -> Backend | None:
    """The library of a dense or sparse array, or None for anything else."""
    if isinstance(value, np.ndarray | np.generic) or sparse.issparse(value):
        return NUMPY
    if compat.is_torch_array(value):
        return TORCH
    if compat.is_cupy_array(value) or _CUPY.is_sparse(value):
        return _CUPY
    if compat.is_jax_array(value) or _JAX.is_sparse(value):
        return _JAX
    if compat.is_dask_array(value):
        return _DASK
    if hasattr(value, "__array_namespace__"):
        return Backend(value.__array_namespace__().__name__)
    return None
