"""The operator protocol, and what the library's own operators have in common."""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

from stepsizes.operators._arrays import (
    Array,
    DType,
    Space,
    Vectors,
    backend_of,
    common_space,
    numbers,
    ranks_of,
    require_finite,
    shape_of,
    tracking_derivatives,
    uncompiled,
)
from stepsizes.operators._engines import BoundOperator, scaling, vectors_for


@runtime_checkable
class Operator(Protocol):
    """A square linear map: anything with a `shape` and ``@``.

    The solvers also take an object that has ``matvec`` in place of ``@``. Two attributes are
    used if present: ``dtype``, for type promotion, and ``diagonal()``, for Jacobi.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> class Doubling:
    ...     shape = (3, 3)
    ...     def __matmul__(self, x):
    ...         return 2 * x
    >>> ss.solve(Doubling(), np.ones(3)).x
    array([0.5, 0.5, 0.5])
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns."""

    def __matmul__(self, x: Any, /) -> Any:
        """Multiply a vector."""


class BaseOperator(ABC):
    """An operator that the solvers know how to run."""

    shape: tuple[int, int]
    dtype: DType = None
    """None if the operator takes the type of its argument."""
    _grid: tuple[int, ...] | None = None
    """A shape other than (n,) that one vector may have."""
    _array: Any = None
    """An array that ties the operator to a library and device."""
    _live: Any = None
    """The user's own form of that array, if derivatives may be asked for with respect to it."""
    _comm: Any = None
    _calls_user_code = False
    """Whether its matvecs may depend on anything, and may change from call to call."""
    __array_ufunc__ = None  # keeps NumPy from taking an operator for a scalar

    _is_kept = False
    """Whether the user has asked, by `as_operator`, that each solve builds on the earlier ones."""

    @cached_property
    def _held(self) -> dict[str, Any]:
        """The solver of such an operator, once it has one. It is not stored in a pickle."""
        return {}

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        """What was worked out for each floating type. It is not stored in a pickle."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        cached = {k for k in vars(self) if isinstance(getattr(kind, k, None), cached_property)}
        return {k: value for k, value in vars(self).items() if k not in cached and k != "_live"}

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__())
        return other

    @abstractmethod
    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        """Make the operator ready for a run, first checking its entries if asked."""

    def _hold(self, given: Any, array: Array) -> None:
        """Keep `array`, which was made from `given`."""
        self._array = array
        if (backend := backend_of(given)) and backend.is_parameter(given):
            self._live = given

    def _with(self, array: Array) -> Self:
        """The same operator around another array."""
        other = copy(self)  # as a pickle does, this leaves the caches behind
        other._array, other.dtype = array, array.dtype
        return other

    def _followed(self) -> Self:
        """Itself, or the same around the values that an optimiser has since written in place."""
        if self._live is None:
            return self
        backend = backend_of(self._live)
        assert backend is not None
        array = backend.changed_values(self._as_held(self._live), self._array)
        if array is None:
            return self
        other = self._with(array)
        other._live = self._live
        return other

    def _as_held(self, live: Array) -> Array:
        return live.reshape(-1).expand(self.shape[0]) if self._array.ndim == 1 else live

    def _tracked(self) -> "BaseOperator":
        """The operator whose matvecs depend on what the user gave."""
        return self if self._live is None else self._with(self._as_held(self._live))

    def _on_host(self, space: Space) -> "BaseOperator":
        """The operator on NumPy's view of its array."""
        if self._array is None:
            return self
        key = "on host", space.type_name
        if key not in self._cache:
            backend = space.backend
            prepared = backend.prepare(self._array, space.dtype, copy=False)
            self._cache[key] = self._with(backend.matrix_to_host(prepared))
        return self._cache[key]  # type: ignore[no-any-return]

    def _count_columns(self, shape: tuple[int, ...], name: str, own_name: str) -> int | None:
        """How many columns an operand of this shape has, or None if it is one vector."""
        n = self.shape[1]
        if shape in ((n,), self._grid):
            return None
        if len(shape) == 2 and shape[0] == n:
            return shape[1]
        grid = f", the grid's {self._grid}" if len(self._grid or ()) > 1 else ""
        raise ValueError(
            f"{own_name} has shape {self.shape} but {name} has shape {shape}; "
            f"{name} must have shape ({n},){grid} or ({n}, k)."
        )

    @uncompiled
    def __matmul__(self, x: Any) -> Array:
        """Multiply a vector, or the columns of a matrix."""
        return self._named_product(x, "The operator")

    def _named_product(self, x: Any, name: str) -> Array:
        space = common_space({"the vector": x, "the operator": self._array}, (self.dtype,))
        with space.selected(), tracking_derivatives():
            return self._tracked()._multiply(space, x, name)

    def _multiply(self, space: Space, x: Any, name: str) -> Array:
        xp = space.xp
        x = space.convert(x, "x")
        columns = self._count_columns(tuple(x.shape), "the vector", name)
        if columns == 0:
            return x
        flat = xp.reshape(x, (-1,)) if columns is None else x[:, 0]
        vectors = vectors_for(space, flat, ranks_of(self._comm), None)
        bound = self._bind(vectors, name, check=False)
        if columns is None:
            return xp.reshape(bound.apply(flat), tuple(x.shape))
        return xp.stack([bound.apply(x[:, k]) for k in range(columns)], axis=1)

    def matvec(self, x: Any) -> Array:
        """Multiply a vector; the same as ``@``, under the name that SciPy looks for."""
        return self @ x

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"


def snapshot(values: Any, name: str) -> Array:
    """A private, flat copy of an array of any library, or of a list."""
    backend = backend_of(values)
    if backend is None:
        return numbers(values, name).flatten()
    space, values = common_space({name: values}), backend.held(values)
    with space.selected(), tracking_derivatives():
        return space.xp.reshape(backend.copy(space.xp, space.convert(values, name)), (-1,))


class Diagonal(BaseOperator):
    """A diagonal matrix. As ``M`` it runs inside the fused kernels.

    Parameters
    ----------
    entries : array
        The diagonal, as an array of any backend. It is copied.

    Examples
    --------
    >>> import stepsizes as ss
    >>> ss.operators.Diagonal([1.0, 2.0]) @ [3.0, 4.0]
    array([3., 8.])
    """

    def __init__(self, entries: Any) -> None:
        self._hold(entries, snapshot(entries, "entries"))
        self.shape, self.dtype = (self._array.shape[0],) * 2, self._array.dtype
        self._grid = shape_of(entries, "entries")

    def diagonal(self) -> Array:
        """Return a copy of the diagonal."""
        return snapshot(self._array, "entries")

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        entries = vectors.space.convert(self._array, name)
        if check:
            require_finite(vectors, entries, name)
        return scaling(entries, is_real=not vectors.is_complex)
