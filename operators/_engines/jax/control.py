"""Vectors whose scalars are traced, and branches and loops on such scalars."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from functools import partial, reduce
from operator import or_
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from stepsizes.operators._arrays import JAX, Array, Control, Ranks, Space, type_name
from stepsizes.operators._engines.jax.vectors import ShardedVectors

T = TypeVar("T")
_map = jax.tree_util.tree_map


@custom_vmap
def _in_any_member(condition: Array) -> Array:
    """One condition for a whole mapped batch. With one for each, a cond computes both branches."""
    return condition


@_in_any_member.def_vmap
def _(size: int, is_mapped: Any, conditions: Array) -> tuple[Array, bool]:
    return _in_any_member(jnp.any(conditions)), False


class TracedControl(Control):
    """A member of an enumeration is traced as its place in it."""

    minimum = staticmethod(jnp.minimum)
    maximum = staticmethod(jnp.maximum)
    sqrt = staticmethod(jnp.sqrt)

    def __init__(self, real_type: type) -> None:
        self._real_type = real_type

    def _typed(self, value: Any) -> Array:
        """The same as an array of a fixed type, which both branches of a choice must have."""
        if isinstance(value, Enum):
            return np.int32(list(type(value)).index(value))
        kind = jnp.result_type(value).kind
        dtype = {"i": np.int32, "f": self._real_type}.get(kind, jnp.result_type(value))
        return jnp.asarray(value, dtype)

    def negate(self, condition: Any) -> Any:
        return not condition if isinstance(condition, bool) else ~condition

    def where(self, condition: Any, if_true: T, if_false: T) -> T:
        if isinstance(condition, bool):
            return _map(self._typed, if_true if condition else if_false)  # type: ignore[no-any-return]

        def select(a: Any, b: Any) -> Array:
            return jnp.where(condition, self._typed(a), self._typed(b))

        return _map(select, if_true, if_false)  # type: ignore[no-any-return]

    def is_among(self, member: Any, *members: Any) -> Any:
        return reduce(or_, (self._typed(member) == self._typed(own) for own in members))

    def ratio(self, numerator: Any, denominator: Any) -> Any:
        return jnp.where(numerator == 0, 0, self._typed(numerator) / denominator)

    def when(self, condition: Any, compute: Callable[[], T], otherwise: T) -> T:
        unchanged = partial(_map, self._typed, otherwise)
        branches = lambda: self.where(condition, compute(), otherwise), unchanged
        return jax.lax.cond(_in_any_member(jnp.asarray(condition)), *branches)  # type: ignore[no-any-return]

    def map(self, function: Callable[[T], T], vectors: Iterable[T]) -> list[T]:
        return list(jax.lax.map(function, jnp.stack(list(vectors))))

    def while_loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        # XLA compiles and launches a kernel for each array that a loop carries, however small.
        # So the scalars travel in two arrays.
        leaves, structure = jax.tree_util.tree_flatten(_map(self._typed, state))
        kinds = ["v" if own.ndim else own.dtype.kind for own in leaves]

        def packed(state: T) -> dict[str, Any]:
            groups: dict[str, Any] = {"v": [], "f": [], "i": []}
            for kind, own in zip(kinds, structure.flatten_up_to(state), strict=True):
                own = self._typed(own)
                group, part = ("i", own.astype(np.int32)) if kind == "b" else (kind, own)
                groups[group].append(part)
            return {k: jnp.stack(own) if own and k != "v" else own for k, own in groups.items()}

        def unpacked(groups: dict[str, Any]) -> T:
            each = {k: iter(own) for k, own in groups.items()}
            values = (next(each["i"]) != 0 if kind == "b" else next(each[kind]) for kind in kinds)
            return structure.unflatten(values)  # type: ignore[no-any-return]

        def step(groups: dict[str, Any]) -> dict[str, Any]:
            return packed(body(unpacked(groups)))

        return unpacked(jax.lax.while_loop(lambda own: goes_on(unpacked(own)), step, packed(state)))


class TracedVectors(ShardedVectors):
    """Operations on vectors like `template`, within one program."""

    def __init__(self, template: Array) -> None:
        super().__init__(Space(JAX, jnp, None, type_name(template.dtype)), template, Ranks(), 1)
        self.control = TracedControl(self.real_type)

    def reduce(self, values: Sequence[Any], maxima: int = 0) -> list[Any]:
        return list(values)

    def normaliser(self, magnitude: Any) -> Any:
        size = jnp.where(magnitude > 0, jnp.clip(magnitude, self.tiny, 1 / self.tiny), 1)
        return jnp.ldexp(jnp.ones((), self.real_type), 1 - jnp.frexp(size)[1])

    def norm(self, x: Array, square: float | None = None) -> Any:
        return jnp.sqrt(self.dot(x, x))  # b has been scaled, and a guard costs two more kernels

    def safe_norm(self, x: Array, weights: Array = None) -> Any:
        # Three sums in one pass (Blue 1978) compile into fewer kernels than finding a scale does.
        sizes, huge = jnp.abs(x if weights is None else weights * x), float(self.huge**0.6)
        squares = tuple((sizes * factor) ** 2 for factor in (1 / huge, 1, huge))
        zeros = (self.real_type(0),) * 3
        high, usual, low = jax.lax.reduce(squares, zeros, partial(_map, jnp.add), (0,))
        small = jnp.where(usual < self.tiny / self.eps**2, jnp.sqrt(low) / huge, jnp.sqrt(usual))
        return jnp.where(usual == jnp.inf, jnp.sqrt(high) * huge, small)

    def random(self, seed: int, is_read_only: bool = False) -> Array:
        # MurmurHash3's finaliser compiles in a fraction of the time of JAX's own generator.
        bits = jnp.arange(self.size, dtype=np.uint32) + np.uint32((seed + 1) * 0x9E3779B9 % 2**32)
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        return (1 + (bits >> 9).astype(self.real_type) / 2**23).astype(self.dtype)
