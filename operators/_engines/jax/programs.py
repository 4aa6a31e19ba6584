"""Matvecs as pure programs, apart from the arrays and the floats that they close over.

Each solve traces its operators anew, so it never sees a stale value. Programs of the same
structure are equal, so a loop around them is compiled only once.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stepsizes.operators._arrays import Array, tracking_derivatives

# Each compiled loop holds some 5 MB and 60 memory maps, of which Linux grants 65,530.
_MOST_COMPILED = 32
# JAX makes these parameters anew in each trace. They hold the rules for derivatives.
_RULES = {"jvp_jaxpr_fun", "jvp_jaxpr_thunk", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.jit`` with a static first argument, but it frees the least recently used code."""

    @lru_cache(_MOST_COMPILED)
    def for_structure(static: Hashable, structure: Any) -> Any:
        return jax.jit(lambda *leaves: function(static, *structure.unflatten(leaves)))

    def call(static: Hashable, *arguments: Any) -> Any:
        leaves, structure = jax.tree_util.tree_flatten(arguments)
        return for_structure(static, structure)(*leaves)

    return call


@jax.tree_util.register_pytree_node_class
class Program:
    """A linear function of one vector. As a pytree, its leaves are its `constants`."""

    def __init__(self, code: "_Code", constants: tuple[Array, ...]) -> None:
        self._code, self.constants = code, constants

    @classmethod
    def of(cls, matvec: Callable[[Array], Array], like: Array) -> "Program":
        """Trace a matvec with vectors like this one."""
        with tracking_derivatives():
            closed = jax.make_jaxpr(lambda x: matvec(x))(like)  # a new function, so none is cached
        jaxpr, floats = _without_floats(closed.jaxpr)
        return cls(_Code(jaxpr), (*closed.consts, *floats))

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self._code.jaxpr, self.constants, x)[0]

    @property
    def dtype(self) -> Any:
        """That of its vectors."""
        return self._code.jaxpr.invars[-1].aval.dtype

    def run(self, x: Array) -> Array:
        """The same by compiled code, outside any trace."""
        return _run(None, self, x)

    def on_columns(self, block: Array) -> Array:
        """The product with each column, without derivatives."""
        return jax.vmap(jax.lax.stop_gradient(self), 1, 1)(block)

    def adjoint(self, like: Array) -> Callable[[Array], Array] | None:
        """The product with the adjoint, unless JAX cannot derive it."""

        def product(v: Array) -> Array:
            return jnp.conj(jax.vjp(self, jnp.zeros_like(v))[1](jnp.conj(v))[0])

        try:
            jax.eval_shape(product, like)
        except Exception:  # each primitive without a transpose has an error of its own
            return None
        return product

    def with_derivative_rules(self, b: Array) -> "Program":
        """The same, unequal to programs that have other custom rules for their derivatives."""
        if not self._code.has_rules:
            return self
        x = jax.ShapeDtypeStruct(b.shape[:1], b.dtype)
        try:
            trace = jax.make_jaxpr(lambda *given: jax.vjp(Program.__call__, *given)[1](given[1]))
            rules = trace(self, x)
        except Exception:  # then no derivative can be taken in reverse, but one may be forwards
            return Program(_Code(self._code.jaxpr, object()), self.constants)
        key = _Code(rules.jaxpr, _Same(rules.consts))
        return Program(_Code(self._code.jaxpr, key), self.constants)

    def tree_flatten(self) -> tuple[tuple[Array, ...], "_Code"]:
        return self.constants, self._code

    @classmethod
    def tree_unflatten(cls, code: "_Code", constants: tuple[Array, ...]) -> "Program":
        return cls(code, tuple(constants))


_run = compiled(lambda _, program, x: program(x))


def _without_floats(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Array]]:
    """The program with a further constant for each float but 0, and their values."""

    def is_float(atom: Any) -> bool:
        is_number = isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        return is_number and not atom.aval.shape and bool(atom.val != 0)

    atoms = [atom for own in jaxpr.eqns for atom in own.invars if is_float(atom)]
    values = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms]
    # A trace is the one way to make variables that all versions of JAX have.
    variables = jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars
    take = partial(next, iter(variables))
    equations = [
        own.replace(invars=[take() if is_float(atom) else atom for atom in own.invars])
        for own in jaxpr.eqns
    ]
    # Since JAX 0.11 a jaxpr holds its constants, which this also drops.
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations), values


class _Same:
    """Equal only for the very same objects, which it keeps alive."""

    def __init__(self, objects: list[Any]) -> None:
        self._objects, self._ids = objects, tuple(map(id, objects))

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._ids == other._ids


class _Code:
    """A jaxpr, compared by all that it computes and by `more`."""

    def __init__(self, jaxpr: Jaxpr, more: Hashable = None) -> None:
        self.jaxpr, self.has_rules = jaxpr, False
        self._key = self._structure(jaxpr), more
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key == other._key

    def _structure(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def atoms(variables: Any) -> Hashable:
            return tuple(
                (own.aval, np.asarray(own.val).tobytes())
                if isinstance(own, Literal)
                else (own.aval, numbers.setdefault(own, len(numbers)))
                for own in variables
            )

        def settings(parameters: dict[str, Any]) -> Hashable:
            self.has_rules |= not _RULES.isdisjoint(parameters)
            return tuple((k, self._setting(v)) for k, v in parameters.items() if k not in _RULES)

        head = atoms(jaxpr.constvars), atoms(jaxpr.invars)
        equations = tuple(
            (own.primitive, atoms(own.invars), atoms(own.outvars), settings(own.params))
            for own in jaxpr.eqns
        )
        return head, equations, atoms(jaxpr.outvars)

    def _setting(self, value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(self._setting, value))
        if isinstance(value, ClosedJaxpr):
            return self._structure(value.jaxpr), _Same(value.consts)
        if isinstance(value, Jaxpr):
            return self._structure(value)
        return value if isinstance(value, Hashable) else _Same([value])
