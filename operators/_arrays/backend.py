"""The few things that the array API leaves to each library."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, TypeVar

import array_api_compat as compat
import numpy as np
from scipy import sparse

from stepsizes.operators._arrays.tracing import Dependence, Equation, Solving
from stepsizes.operators._arrays.types import Array, DType, Namespace, Sparse

if TYPE_CHECKING:
    from stepsizes.operators._arrays.space import Space

T = TypeVar("T")
Function = Callable[[Array], Any]


class Backend:
    """Any library that follows the array API standard."""

    has_numpy_types = False
    """Whether the library spells its types as NumPy does."""
    has_derivatives = False
    """Whether the library differentiates or traces programs."""
    has_cheap_operations = False
    """Whether an operation on small arrays takes microseconds, and has NumPy's rules for types."""

    def __init__(self, name: str) -> None:
        self.name = name

    def namespace(self, array: Array) -> Namespace:
        """The module of array-API functions."""
        return compat.array_namespace(array)

    def device(self, array: Array) -> Any:
        """Where a dense or sparse array lives."""
        return compat.device(array)

    def has_double(self, xp: Namespace, device: Any) -> bool:
        """Whether the device computes in double precision."""
        return self.has_numpy_types or "float64" in xp.__array_namespace_info__().dtypes(
            device=device
        )

    def selecting(self, device: Any) -> AbstractContextManager[Any]:
        """A context in which new arrays land on `device`, and products have full precision."""
        return nullcontext()

    def as_called(self, function: Function) -> Function:
        """The user's function, under the settings that `selecting` has replaced."""
        return function

    def is_on_host(self, device: Any) -> bool:
        """Whether `to_host` shares the memory, so that NumPy's engines can work in it."""
        return False

    def is_gpu(self, device: Any) -> bool:
        """Whether the GPU's table of costs applies."""
        return False

    def shares_with_cupy(self, device: Any) -> bool:
        """Whether CuPy can work in the memory of that device."""
        return False

    def to_cupy(self, array: Any) -> Any:
        """If so, CuPy's view of a vector or of a prepared sparse matrix."""
        return array

    def through_cupy(self, function: Function) -> Function:
        """A function of CuPy's vectors as one of this library's."""
        return function

    def from_host(self, array: Array, device: Any) -> Array:
        """A NumPy array on a device that `is_on_host`, in the same memory if the library allows."""
        raise NotImplementedError

    def like(self, x: Array, example: Array) -> Array:
        """An answer, spread over devices as `example` is."""
        return x

    def random(self, seed: int, template: Array) -> Array:
        """Entries between 1 and 2, if the library's vectors may not fit the host."""
        return None

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A pure function of arrays, compiled if the library can."""
        return function

    def branch(self, condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        """An ``if`` that a compiler can trace."""
        return if_true() if condition else if_false()

    def loop(self, goes_on: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """The same for ``while``."""
        while goes_on(state):
            state = body(state)
        return state

    def with_gradient(self, value: float, matrix: Any, gradient: Callable[[], Sparse]) -> Any:
        """A number as a function of a matrix that `requires_grad`."""
        raise NotImplementedError

    def to_host(self, array: Array) -> Array:
        """Fetch an array as a NumPy array. This waits for the device."""
        return np.from_dlpack(array)

    def matrix_to_host(self, matrix: Any) -> Any:
        """Fetch a prepared matrix as a NumPy array, or as SciPy's CSR if it is sparse."""
        return self.to_host(matrix)

    def matrix_from_host(self, matrix: Any, space: "Space") -> Any:
        """The reverse, in the type and on the device of `space`."""
        if isinstance(matrix, np.ndarray):
            return space.convert(matrix, "A")
        if not sparse.issparse(matrix):  # it is there already
            return self.prepare(matrix, space.dtype, copy=False)
        return self.sparse_from_host(matrix.astype(space.type_name), space)

    def sparse_from_host(self, matrix: Sparse, space: "Space") -> Any:
        """Anything that multiplies like this matrix, which is ours to change."""
        raise ValueError(f"{self.name} has no sparse matrices, which this needs.")

    def fetch(self, xp: Namespace, scalars: list[Array]) -> list[float]:
        """Fetch 0-d arrays in one transfer."""
        return self.to_host(xp.stack(scalars)).tolist()  # type: ignore[no-any-return]

    def queue_depth(self, device: Any) -> int:
        """How many iterations to queue before waiting for a scalar; 0 where waiting is free."""
        return 32

    def padded(self, xp: Namespace, array: Array, radii: tuple[int, ...]) -> Array:
        """The array with this many zeros at both ends of each axis."""
        for axis, radius in enumerate(radii):
            if radius:
                face = xp.zeros_like(array[(slice(None),) * axis + (slice(0, 1), ...)])
                array = xp.concat([face] * radius + [array] + [face] * radius, axis=axis)
        return array

    def split(self, flat: Array, sizes: list[int]) -> Sequence[Array]:
        """Its consecutive parts, whose derivatives together cost no more than the whole's."""
        return [flat[begin:end] for begin, end in pairwise(accumulate(sizes, initial=0))]

    def copy(self, xp: Namespace, array: Array) -> Array:
        """An array that shares no memory with this one."""
        return xp.asarray(array, copy=True)

    def add_multiple(self, y: Array, factor: Any, x: Array) -> Array:
        """Return ``y + factor * x``, in the memory of `y` if the library allows."""
        y += x if isinstance(factor, float) and factor == 1 else factor * x
        return y

    def assign(self, array: Array, k: int, values: Any) -> Array:
        """`array`, which is given up, with entry or row `k` replaced."""
        array[k, ...] = values
        return array

    def multiplier(self, matrix: Any, workers: int = 1) -> Callable[[Array], Array]:
        """The product of a prepared matrix with a vector of its type."""
        return matrix.__matmul__  # type: ignore[no-any-return]

    def transposed_product(self, matrix: Any, x: Array) -> Array:
        """One product with the transpose of a prepared matrix."""
        return self.transpose(matrix) @ x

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

    def is_diagonal(self, matrix: Any, diagonal: Callable[[], Array]) -> bool:
        """Whether a prepared matrix is known to store its `diagonal` and nothing else."""
        is_csr = getattr(matrix, "format", None) == "csr"  # as SciPy and CuPy have it
        return is_csr and matrix.nnz == matrix.shape[0] and bool(diagonal().all())

    def entries(self, matrix: Any) -> Array:
        """A dense array that holds the stored values."""
        return matrix.data if self.is_sparse(matrix) else matrix

    def held(self, array: Array) -> Array:
        """An array for an operator to keep. A compiler may still be tracing it."""
        return self.detach(array)

    def requires_grad(self, array: Array) -> bool:
        """Whether derivatives may be asked for with respect to this array."""
        return False

    def is_parameter(self, array: Array) -> bool:
        """The same, now or in a later call. An optimiser may change such an array in place."""
        return False

    def changed_values(self, parameter: Array, snapshot: Array) -> Array:
        """A new snapshot of a parameter, or None if its values are those of the old one."""
        return None

    def records_graphs(self) -> bool:
        """Whether the result of a function may now require a gradient unasked."""
        return False

    def is_transformed(self, array: Array) -> bool:
        """Whether it is an argument of ``torch.func``, or has a tangent."""
        return False

    def is_mapped(self, array: Array) -> bool:
        """Whether an array stands for each member of a batch in turn."""
        return False

    def recorded_adjoint(self, matvec: Function, u: Array) -> Function | None:
        """The adjoint of a linear function as it is now, from its graph at `u`, if there is one."""
        return None

    def is_traced(self, *arrays: Array) -> bool:
        """Whether these arrays, or all that are computed now, have no values yet."""
        return False

    def tie(self, solving: Solving) -> Any:
        """The result of a solve whose operands have a history, with a differentiable ``x``."""
        raise NotImplementedError

    def is_recording(self) -> bool:
        """Whether derivatives may be asked for of what is computed now."""
        return False

    def without_own_graph(self, value: Array, size: int) -> Array:
        """A value without its graph, if that leads only to the user's own copy of the variables."""
        return value

    def implicit(self, x: Array, equation: Equation) -> Array:
        """`x` as a function of whatever else its equation depends on; None if that is nothing."""
        raise NotImplementedError

    def underivable(self, x: Array, dependence: Dependence, message: str) -> Array:
        """`x`, such that asking for its derivative raises an error with this message."""
        raise RuntimeError(message)

    def differentiable_gradient(self, fun: Function, jac: Function | None, x: Array) -> Array:
        """The gradient of `fun`, by the user's `jac` if that can be differentiated."""
        raise NotImplementedError

    def value_and_gradient(self, function: Function) -> Function | None:
        """Differentiate a scalar function automatically, if the library can."""
        return None

    def hessian_product(self, function: Function) -> Callable[[Array, Array], Array] | None:
        """Give a scalar function's Hessian times a vector automatically, if the library can."""
        return None
