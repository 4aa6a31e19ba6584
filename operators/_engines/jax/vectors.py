"""The vector operations for JAX, each one compiled call."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from stepsizes.operators._arrays import JAX, Array, Box, Ranks, Space, Vectors


def dot(x: Array, y: Array) -> Array:
    """The real part of an inner product. Unlike ``@``, a sum takes any sharding."""
    return jnp.sum(jnp.real(jnp.conj(x) * y)) if is_sharded(x, y) else jnp.real(jnp.vdot(x, y))


def is_sharded(*arrays: Array) -> bool:
    """Whether the type of any of them says so."""
    shardings = (getattr(getattr(x, "aval", None), "sharding", None) for x in arrays)
    return any(any(getattr(sharding, "spec", ())) for sharding in shardings)


class ShardedVectors(Vectors):
    """The operations that must suit any sharding."""

    def dot(self, x: Array, y: Array) -> Any:
        return dot(x, y)

    def products(self, block: Array, x: Array) -> Array:
        return jnp.sum(block * x, axis=1) if is_sharded(block, x) else block @ x


@partial(jax.jit, donate_argnums=0)
def _assign(array: Array, k: int, values: Any) -> Array:
    return array.at[k].set(values)


@partial(jax.jit, donate_argnums=0)
def _less_outer(block: Array, factors: Array, s: Array) -> Array:
    return block - factors[:, None] * s


@cache
def _compiled(name: str, type_name: str) -> Any:
    template = jax.ShapeDtypeStruct((1,), type_name)
    plain = ShardedVectors(Space(JAX, jnp, None, type_name), template, Ranks(), 1)
    return jax.jit(partial(getattr(ShardedVectors, name), plain))


class JittedVectors(Vectors):
    """JAX's arrays never change, so none is ever copied."""

    are_mutable = False

    def _call(self, name: str, *arguments: Any) -> Any:
        return _compiled(name, self.space.type_name)(*arguments)

    def copy(self, x: Array) -> Array:
        return x

    def dot(self, x: Array, y: Array) -> Any:
        return self._call("dot", x, y)

    def dots(self, *pairs: tuple[Array, Array]) -> list[Any]:
        return self._call("dots", *pairs)  # type: ignore[no-any-return]

    def weighted_square(self, x: Array, weights: Array) -> Any:
        return self._call("weighted_square", x, weights)

    def largest(self, x: Array) -> Any:
        return self._call("largest", x) if self.size else 0.0

    def update(self, y: Array, factor: Any, x: Array, keep: Any = None) -> Array:
        return self._call("update", y, factor, x, keep)

    def move(self, x: Array, g: Array, step: Any, d: Array, q: Array) -> tuple[Array, Array, Any]:
        return self._call("move", x, g, step, d, q)  # type: ignore[no-any-return]

    def trial(self, x: Array, g: Array, d: Array, step: float, box: Box | None) -> tuple[Any, Any]:
        return self._call("trial", x, g, d, step, box)  # type: ignore[no-any-return]

    def secant(
        self, x: Array, g: Array, new_x: Array, raw: Array, scale: float, box: Box | None
    ) -> tuple[Array, list[Any], Any]:
        return self._call("secant", x, g, new_x, raw, scale, box)  # type: ignore[no-any-return]

    def assign(self, array: Array, k: int, values: Any) -> Array:
        return _assign(array, k, values)

    def products(self, block: Array, x: Array) -> Array:
        return self._allreduce_array(self._call("products", block, x))

    def without(self, x: Array, factors: Array, block: Array) -> Array:
        return self._call("without", x, factors, block)

    def deflated(self, block: Array, used: int, s: Array, y: Array) -> Array:
        return _less_outer(block, self.products(block, y), s)

    def metric_squares(self, b: Array, s: Array, y: Array) -> list[Any]:
        return self.allreduce(self._call("metric_squares", b, s, y))

    def reweighted(self, b: Array, s: Array, y: Array, keep: Any, drop: Any, limit: float) -> Array:
        return self._call("reweighted", b, s, y, keep, drop, limit)
