"""The classes whose instances make up the collection."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from array_api_compat import array_namespace, is_array_api_obj

from stepsizes.operators._arrays import Array
from stepsizes.problems._space import HostArray

# A function is written once, as a generator that yields its value and then its gradient. The two
# share their work, and a caller who wants only the value never pays for the rest.
Stages: TypeAlias = Iterator[Array]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Described:
    """What is known about a problem, apart from how to evaluate it."""

    name: str = "unnamed"
    citation: str = ""
    x_min: Array | None = None
    f_min: float | None = None

    def __repr__(self: Any) -> str:
        return f"<{type(self).__name__} {self.name!r}, n={math.prod(self.x0.shape)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Smooth(_Described):
    """An objective whose `evaluate` yields the value and then the gradient."""

    evaluate: Callable[[Array], Stages]
    x0: Array
    _: KW_ONLY
    hess: Any = None
    hessp: Callable[[Array, Array], Array] | None = None
    bounds: Any = None

    def fun(self, x: Array) -> Array:
        """The value at `x`, as a 0-d array."""
        return next(self._value_then_gradient(x))

    def jac(self, x: Array) -> Array:
        """The gradient at `x`."""
        return self.fun_and_jac(x)[1]

    def fun_and_jac(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient at `x`, for less than the cost of two calls."""
        value, gradient = self._value_then_gradient(x)
        return value, gradient

    def _value_then_gradient(self, x: Array) -> Stages:
        return self.evaluate(x)


@dataclass(frozen=True, eq=False, repr=False)
class System(_Described):
    """The equations ``residual(x) = 0``; `x_min` is a root."""

    residual: Callable[[Array], Array]
    x0: Array


class SumOfSquares(Smooth):
    """The objective r.r, whose `evaluate` yields the residuals r and then J'r."""

    def as_system(self) -> System:
        """The equations r(x) = 0."""
        return System(lambda x: next(self.evaluate(x)), x0=self.x0, x_min=self.x_min)

    def _value_then_gradient(self, x: Array) -> Stages:
        stages = self.evaluate(x)
        residuals = next(stages)
        yield residuals @ residuals
        yield 2 * next(stages)


@dataclass(frozen=True, eq=False, repr=False)
class Quadratic(_Described):
    """The system ``A x = b``, which is also the objective ``x.Ax / 2 - b.x``.

    Parameters
    ----------
    A : matrix or operator
        Anything symmetric (or Hermitian) that has ``@``.
    b : array
        The right-hand side.
    x0 : array, optional
        The starting point, in the shape of `b`. Zeros by default.
    name, citation : str, optional
        What to call the problem, and where it comes from.
    x_min : array, optional
        The solution.
    f_min : float, optional
        The value at the solution.
    spectrum : callable, optional
        Returns the eigenvalues of `A`. It is called when `eigenvalues` is first read.

    Examples
    --------
    >>> import numpy as np
    >>> problem = Quadratic(np.diag([2.0, 4.0]), np.array([2.0, 4.0]))
    >>> problem.jac(problem.x0)
    array([-2., -4.])
    >>> float(problem.fun(np.ones(2)))
    -3.0
    """

    A: Any
    b: Array
    x0: Array = None
    _: KW_ONLY
    spectrum: Callable[[], HostArray] | None = None

    hessp: ClassVar[None] = None
    bounds: ClassVar[None] = None

    def __post_init__(self) -> None:
        if not hasattr(self.A, "__matmul__"):
            raise TypeError(f"A must support A @ x, which a {type(self.A).__name__} does not")
        b = _floating_array(self.b)
        x0 = array_namespace(b).zeros_like(b) if self.x0 is None else _floating_array(self.x0)
        shape = tuple(b.shape)
        if tuple(x0.shape) != shape:
            raise ValueError(f"x0 must have the shape of b, {shape}, not {tuple(x0.shape)}")
        # b is a vector, a block of vectors, or the grid of a stencil.
        fitting = [(size, size) for size in (*shape[:1], math.prod(shape))]
        if hasattr(self.A, "shape") and tuple(self.A.shape) not in fitting:
            raise ValueError(f"A of shape {tuple(self.A.shape)} does not fit b of shape {shape}")
        object.__setattr__(self, "b", b)
        object.__setattr__(self, "x0", x0)

    @property
    def hess(self) -> Any:
        """The Hessian, which is `A`."""
        return self.A

    @cached_property
    def eigenvalues(self) -> HostArray | None:
        """The eigenvalues of `A` as an ascending NumPy array, or None where they are unknown."""
        return None if self.spectrum is None else np.sort(self.spectrum(), axis=None)

    def fun(self, x: Array) -> Array:
        """The value at `x`, as a 0-d array."""
        return self.fun_and_jac(x)[0]

    def jac(self, x: Array) -> Array:
        """The gradient ``A @ x - b``."""
        return self.A @ x - self.b

    def fun_and_jac(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient at `x`, from one matvec with `A`."""
        gradient = self.jac(x)
        return (_real_inner(x, gradient) - _real_inner(x, self.b)) / 2, gradient


Problem: TypeAlias = Quadratic | Smooth | System


def _floating_array(values: Any) -> Array:
    array = values if is_array_api_obj(values) else np.asarray(values)
    xp = array_namespace(array)
    if xp.isdtype(array.dtype, ("real floating", "complex floating")):
        return array
    return xp.astype(array, xp.asarray(0.0).dtype)


def _real_inner(u: Array, v: Array) -> Array:
    xp = array_namespace(v)
    if v.ndim != 1:
        u, v = xp.reshape(u, (-1,)), xp.reshape(v, (-1,))
    return xp.real(xp.conj(u) @ v) if xp.isdtype(v.dtype, "complex floating") else u @ v
