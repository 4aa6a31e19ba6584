"""PyTorch's tensors."""

import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.backend import Backend, Function
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space


class _Torch(Backend):
    def to_host(self, array: Array) -> Array:
        return np.asarray(array.numpy(force=True))

    def matrix_to_host(self, matrix: Any) -> Any:
        if not self.is_sparse(matrix):
            return self.to_host(matrix)
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        return sparse.csr_array(tuple(map(self.to_host, parts)), tuple(matrix.shape))

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        matrix.sum_duplicates()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse")
            return sys.modules["torch"].sparse_csr_tensor(
                matrix.indptr, matrix.indices, matrix.data, matrix.shape,
                device=space.device, check_invariants=False,
            )  # fmt: skip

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

    def tie(self, A: Any, b: Array, x: Array, solve: Callable[[Array], Array]) -> Array:
        if not any(getattr(operand, "requires_grad", False) for operand in (A, b)):
            return x
        from stepsizes.operators._arrays.torch_autograd import ImplicitSolve

        return ImplicitSolve.apply(A, b, x, solve)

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


TORCH = _Torch("PyTorch")
