"""PyTorch's tensors."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend, Function
from stepsizes.operators._arrays.cupy import CUPY
from stepsizes.operators._arrays.torch_modes import UNMAPPED, full_precision, in_users_modes
from stepsizes.operators._arrays.tracing import (
    DEPENDENCE,
    FIRST_ORDER_ONLY,
    TRACKS_DERIVATIVES,
    Dependence,
    Equation,
    Solving,
    unnoted,
)
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space

_REVERSE_MODE_ONLY = f"{FIRST_ORDER_ONLY} Use backward or torch.autograd.grad."


F = TypeVar("F", bound=Callable[..., Any])


class _Torch(Backend):
    has_derivatives = has_cheap_operations = True

    def has_double(self, xp: Namespace, device: Any) -> bool:
        return not _is_apple(device)

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        return full_precision(device)

    def as_called(self, function: Function) -> Function:
        return unnoted(in_users_modes(function))

    def is_on_host(self, device: Any) -> bool:
        return bool(device.type == "cpu")

    def is_gpu(self, device: Any) -> bool:
        return not self.is_on_host(device)

    def shares_with_cupy(self, device: Any) -> bool:
        return device.type == "cuda" and _has_cupy()

    def to_cupy(self, array: Any) -> Any:
        import cupy
        from cupyx.scipy.sparse import csr_matrix

        if not self.is_sparse(array):
            return cupy.from_dlpack(array.detach().resolve_conj())
        values, *indices = map(self.to_cupy, _csr_arrays(array))
        with values.device:  # the indices are copies, and sorting them must not move our values
            parts = values.copy(), *(own.astype(np.int32) for own in indices)
            return CUPY.prepare(csr_matrix(parts, shape=tuple(array.shape)), values.dtype, False)

    def through_cupy(self, function: Function) -> Function:
        def call(x: Array) -> Array:
            with (view := self.to_cupy(x)).device:
                return sys.modules["torch"].from_dlpack(function(view))

        return call

    def from_host(self, array: Array, device: Any) -> Array:
        return sys.modules["torch"].from_numpy(array)

    def to_host(self, array: Array) -> Array:
        return np.asarray(self.detach(array).numpy(force=True))

    def matrix_to_host(self, matrix: Any) -> Any:
        if not self.is_sparse(matrix):
            return self.to_host(matrix)
        if matrix.is_sparse:
            places, values = self.to_host(matrix.indices()), self.to_host(matrix.values())
            return sparse.csr_array((values, tuple(places)), tuple(matrix.shape))
        values, *indices = map(self.to_host, _csr_arrays(matrix))
        index = np.int32 if max(values.size, *matrix.shape) < 2**31 else np.int64
        narrow = (own.astype(index, copy=False) for own in indices)
        return sparse.csr_array((values, *narrow), tuple(matrix.shape))

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        listed = matrix.tocoo()
        stored = np.stack(listed.coords), listed.data, matrix.shape
        tensor = sys.modules["torch"].sparse_coo_tensor(*stored, check_invariants=False)
        return self.prepare(tensor.to(space.device), tensor.dtype, copy=False)

    def fetch(self, xp: Namespace, scalars: list[Array]) -> list[float]:
        if scalars[0].is_cpu:
            return [scalar.item() for scalar in scalars]
        return sys.modules["torch"].stack(scalars).tolist()  # type: ignore[no-any-return]

    def queue_depth(self, device: Any) -> int:
        return 0 if device.type == "cpu" else super().queue_depth(device)

    def add_multiple(self, y: Array, factor: Any, x: Array) -> Array:
        # PyTorch refuses a Python number that overflows the tensor's type.
        if isinstance(factor, float):
            return y.add_(x, alpha=factor) if abs(factor) < 1e38 else y.add_(factor * x)
        return y.addcmul_(x, factor)

    def detach(self, array: Array) -> Array:
        if TRACKS_DERIVATIVES.get():
            return array
        plain = _unwrapped(array)
        if plain.ndim != array.ndim:
            raise TypeError(UNMAPPED)
        if (dependence := DEPENDENCE.get()) is not None and not dependence:
            unpack = sys.modules["torch"].autograd.forward_ad.unpack_dual
            if plain is not array or unpack(array).tangent is not None:
                raise TypeError(_REVERSE_MODE_ONLY)
            dependence += [array] * array.requires_grad
        # A sparse tensor cannot be detached in inference mode, and seldom needs to be.
        return plain if self.is_sparse(plain) and not plain.requires_grad else plain.detach()

    def held(self, array: Array) -> Array:
        return array if self.is_mapped(array) else self.detach(array)

    def is_transformed(self, array: Array) -> bool:
        unpack = sys.modules["torch"].autograd.forward_ad.unpack_dual
        return _unwrapped(array) is not array or unpack(array).tangent is not None

    def is_mapped(self, array: Array) -> bool:
        return bool(_unwrapped(array).ndim != array.ndim)

    def records_graphs(self) -> bool:
        return bool(sys.modules["torch"].is_grad_enabled())

    def recorded_adjoint(self, matvec: Function, u: Array) -> Function | None:
        torch = sys.modules["torch"]
        try:
            with _recording(u) as u:
                image = matvec(u)
        except (RuntimeError, TypeError):  # it leaves PyTorch, or runs under torch.func
            return None

        def adjoint(v: Array) -> Array:
            wants_graph = torch.is_grad_enabled() and v.requires_grad
            return torch.autograd.grad(image, u, v, retain_graph=True, create_graph=wants_graph)[0]

        try:
            adjoint(u.detach())
        except RuntimeError:
            return None
        return adjoint

    def copy(self, xp: Namespace, array: Array) -> Array:
        return array.clone(memory_format=sys.modules["torch"].contiguous_format)

    def requires_grad(self, array: Array) -> bool:
        torch = sys.modules["torch"]
        is_tracked = getattr(array, "requires_grad", False) and torch.is_grad_enabled()
        # Under a transformation, even a function's closure may have one.
        is_forward = getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0
        return bool(is_tracked or is_forward or torch._C._are_functorch_transforms_active())

    def is_parameter(self, array: Array) -> bool:
        return bool(array.requires_grad) or self.requires_grad(array)

    def changed_values(self, parameter: Array, snapshot: Array) -> Array:
        # The tensor's version would miss a write through .data, and those of fused optimisers.
        if _unwrapped(parameter) is not parameter:
            return None
        now, then = (self.prepare(own, snapshot.dtype, False) for own in (parameter, snapshot))
        if sys.modules["torch"].equal(self.entries(now), self.entries(then)):
            return None
        return now.clone()

    def is_sparse(self, matrix: Any) -> bool:
        return bool(matrix.layout != sys.modules["torch"].strided)

    def prepare(self, matrix: Any, dtype: DType, copy: bool) -> Any:
        matrix = self.detach(matrix)
        if self.is_sparse(matrix) and _is_apple(matrix.device):
            matrix = matrix.to_sparse_coo().coalesce()  # it has no CSR
        elif self.is_sparse(matrix) and matrix.layout != sys.modules["torch"].sparse_csr:
            with warnings.catch_warnings():  # PyTorch calls CSR beta, but COO is 30 times slower
                warnings.filterwarnings("ignore", message="Sparse")
                matrix = matrix.to_sparse_coo().coalesce().to_sparse_csr()
        return matrix.to(dtype, copy=copy)

    def multiplier(self, matrix: Any, workers: int = 1) -> Callable[[Array], Array]:
        if not matrix.is_sparse:
            return super().multiplier(matrix)
        (row, column), values = matrix.indices(), matrix.values()
        return lambda x: x.new_zeros(matrix.shape[0]).index_add(0, row, values * x[column])

    def split(self, flat: Array, sizes: list[int]) -> list[Array]:
        return list(flat.split(sizes))

    def transposed_product(self, matrix: Any, x: Array) -> Array:
        return self.multiplier(self.transpose(matrix))(x)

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

    def tie(self, solving: Solving) -> Any:
        from stepsizes.operators._arrays.torch_autograd import tie

        return tie(solving)

    def with_gradient(self, value: float, matrix: Any, gradient: Callable[[], Sparse]) -> Any:
        from stepsizes.operators._arrays.torch_autograd import Scalar

        return Scalar.apply(matrix, value, gradient)

    def is_recording(self) -> bool:
        torch = sys.modules["torch"]
        return self.records_graphs() or getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0

    def without_own_graph(self, value: Array, size: int) -> Array:
        if not (value.requires_grad and DEPENDENCE.get() == []):
            return value
        from stepsizes.operators._arrays.torch_implicit import leaves

        return value.detach() if sum(own.numel() for own in leaves(value)) == size else value

    def implicit(self, x: Array, equation: Equation) -> Array:
        from stepsizes.operators._arrays.torch_implicit import implicit

        return implicit(x, equation)

    def underivable(self, x: Array, dependence: Dependence, message: str) -> Array:
        from stepsizes.operators._arrays.torch_implicit import underivable

        return underivable(x, dependence[0], message)

    def differentiable_gradient(self, fun: Function, jac: Function | None, x: Array) -> Array:
        if jac and getattr(gradient := jac(x), "requires_grad", False):
            return gradient
        x = x if x.requires_grad else x.detach().requires_grad_()
        return _torch_gradient(fun(x), x, again=True)

    def value_and_gradient(self, function: Function) -> Function:
        if sys.modules["torch"]._C._are_functorch_transforms_active():
            raise TypeError(_REVERSE_MODE_ONLY)
        dependence = DEPENDENCE.get()

        def both(x: Array) -> tuple[Array, Array]:
            with _recording(x) as x:
                value = function(x)
                gradient = _torch_gradient(value, x, again=False)
            if dependence is not None and not dependence:
                from stepsizes.operators._arrays.torch_implicit import has_other_leaves

                value = value if has_other_leaves(value, x) else value.detach()
            return value, gradient

        return both

    def hessian_product(self, function: Function) -> Callable[[Array, Array], Array]:
        def product(x: Array, v: Array) -> Array:
            with _recording(x) as x:
                slope = (_torch_gradient(function(x), x, again=True) * v.clone()).sum()
                return _torch_gradient(slope, x, again=False) if slope.requires_grad else 0 * v

        return product


def uncompiled(function: F) -> F:
    """An entry point that ``torch.compile`` calls as it is, since a run branches on values."""
    disabled = cache(lambda: sys.modules["torch"].compiler.disable(function))

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        return (disabled() if "torch._dynamo" in sys.modules else function)(*args, **keywords)

    return cast(F, call)


@cache
def _has_cupy() -> bool:
    try:
        import cupy

        return bool(cupy.ones(1) + 1)  # this compiles, which needs CUDA's libraries
    except Exception:
        return False


def _is_apple(device: Any) -> bool:
    return bool(device.type == "mps")


def _csr_arrays(matrix: Any) -> tuple[Array, Array, Array]:
    return matrix.values(), matrix.col_indices(), matrix.crow_indices()


def _unwrapped(array: Array) -> Array:
    """The tensor inside the wrappers of ``torch.func``."""
    inside = sys.modules["torch"]._C._functorch
    while inside.is_functorch_wrapped_tensor(array):
        array = inside.get_unwrapped(array)
    return array


@contextmanager
def _recording(x: Array) -> Iterator[Array]:
    """Give `x` as a leaf of a new graph, whatever mode the caller is in."""
    torch = sys.modules["torch"]
    with torch.inference_mode(False), torch.enable_grad():
        yield (x.clone() if x.is_inference() else x.detach()).requires_grad_()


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


TORCH = _Torch("PyTorch")
