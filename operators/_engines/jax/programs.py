"""Products as pure programs, apart from the arrays that they close over.

Each solve traces its operators anew, so it never sees a stale value. Programs of the same
structure are equal, so ``jax.jit`` compiles a loop around them only once.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stepsizes.operators._arrays import Array, tracking_derivatives


@jax.tree_util.register_pytree_node_class
class Program:
    """A linear function of one vector. As a pytree, its leaves are its `constants`."""

    def __init__(self, code: "_Code", constants: tuple[Array, ...]) -> None:
        self._code, self.constants = code, constants

    @classmethod
    def of(cls, product: Callable[[Array], Array], like: Array) -> "Program":
        """Trace a product with vectors like this one."""
        with tracking_derivatives():
            closed = jax.make_jaxpr(lambda x: product(x))(like)  # a new function, so none is cached
        return cls(_Code(closed.jaxpr), tuple(closed.consts))

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self._code.jaxpr, self.constants, x)[0]

    def tree_flatten(self) -> tuple[tuple[Array, ...], "_Code"]:
        return self.constants, self._code

    @classmethod
    def tree_unflatten(cls, code: "_Code", constants: tuple[Array, ...]) -> "Program":
        return cls(code, tuple(constants))


class _Code:
    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._structure = jaxpr, _structure(jaxpr)
        self._hash = hash(self._structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._structure == other._structure


def _structure(jaxpr: Jaxpr) -> Hashable:
    """All that a program computes, without the names of its variables."""
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> Hashable:
        return tuple(
            (own.aval, np.asarray(own.val).tobytes())
            if isinstance(own, Literal)
            else (own.aval, numbers.setdefault(own, len(numbers)))
            for own in variables
        )

    head = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    equations = tuple(
        (own.primitive, atoms(own.invars), atoms(own.outvars), _setting(tuple(own.params.items())))
        for own in jaxpr.eqns
    )
    return head, equations, atoms(jaxpr.outvars)


def _setting(value: Any) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, ClosedJaxpr):  # the program keeps its constants alive, and so their ids
        return _structure(value.jaxpr), tuple(map(id, value.consts))
    if isinstance(value, Jaxpr):
        return _structure(value)
    return value if isinstance(value, Hashable) else id(value)
