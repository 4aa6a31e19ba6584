"""What a problem must offer. The protocols are structural: nothing needs to inherit from them."""

from typing import Any, Protocol, runtime_checkable

from stepsizes.operators._arrays import Array


@runtime_checkable
class Objective(Protocol):
    """A smooth function to minimise, with its gradient and a starting point.

    It may also have ``hess`` (an operator, or a function of x that returns one), ``hessp(x, v)``
    and ``bounds`` (with ``lb`` and ``ub``). Absent and None mean the same.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> import numpy as np
    >>> bowl = SimpleNamespace(fun=lambda x: x @ x, jac=lambda x: 2 * x, x0=np.ones(3))
    >>> isinstance(bowl, Objective)
    True
    """

    @property
    def x0(self) -> Array:
        """The starting point."""

    def fun(self, x: Array, /) -> Array:
        """The value at `x`."""

    def jac(self, x: Array, /) -> Array:
        """The gradient at `x`."""


@runtime_checkable
class LinearProblem(Protocol):
    """A system ``A x = b`` with a starting point.

    Examples
    --------
    >>> from stepsizes import problems
    >>> isinstance(problems.get("laplace2d"), LinearProblem)
    True
    """

    @property
    def A(self) -> Any:
        """The matrix or operator."""

    @property
    def b(self) -> Array:
        """The right-hand side."""

    @property
    def x0(self) -> Array:
        """The starting point."""


@runtime_checkable
class Equations(Protocol):
    """A square nonlinear system ``F(x) = 0`` with a starting point.

    Examples
    --------
    >>> from stepsizes import problems
    >>> isinstance(problems.get("eq_trigexp"), Equations)
    True
    """

    @property
    def x0(self) -> Array:
        """The starting point."""

    def residual(self, x: Array, /) -> Array:
        """F at `x`, in the shape of `x`."""
