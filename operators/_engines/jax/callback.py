"""Calls from a program to NumPy code on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stepsizes.operators._arrays import Array

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # before JAX 0.6
    buffer_callback = None

_map = jax.tree_util.tree_map


def call_host(function: Callable[[Any, Any], Any], shared: Any, own: Any, like: Any) -> Any:
    """Return ``function(shared, own)``, which is shaped `like` this pytree and has no derivative.

    The arrays of `own` and of the answer get a first axis, for the members of a mapped batch that
    agree in `shared`. They are valid only during the call. Equal functions share a compilation.
    """
    arguments = jax.lax.stop_gradient(_map(jnp.asarray, (shared, own)))
    shapes = _map(_shape, like)
    axes = tuple(jnp.ndim(leaf) for leaf in jax.tree_util.tree_leaves(arguments))
    callback = _Callback(function, axes)
    if buffer_callback is None or jax.default_backend() != "cpu":
        # This one rounds to single precision on a thread that is outside a `with enable_x64()`.
        types = tuple(leaf.dtype for leaf in jax.tree_util.tree_leaves(arguments))
        packed, words = _map(_as_words, arguments), jax.eval_shape(partial(_map, _as_words), shapes)
        on_words = _Packed(callback, types)
        found = jax.pure_callback(on_words, words, *packed, vmap_method="expand_dims")
        return _map(lambda own, shape: _from_words(own, shape.dtype), found, shapes)
    # This one copies nothing, and keeps double precision where only the caller's thread has that.
    return buffer_callback(_Writing(callback), shapes, vmap_method="expand_dims")(*arguments)


def _as_words(array: Array) -> Array:
    return array if array.dtype.itemsize <= 4 else array[..., None].view(np.uint32)


def _from_words(words: Array, dtype: Any) -> Array:
    return words if dtype.itemsize <= 4 else words.view(dtype)[..., 0]


def _shape(value: Any) -> jax.ShapeDtypeStruct:
    dtype = np.int32 if isinstance(value, int) else value.dtype
    return jax.ShapeDtypeStruct(jnp.shape(value), dtype)


@dataclass(frozen=True)
class _Callback:
    """Each vmap adds a first axis to every argument, of length 1 where that is not mapped."""

    function: Callable[[Any, Any], Any]
    axes: tuple[int, ...]
    """How many each array has without them."""

    def __call__(self, shared: Any, own: Any) -> Any:
        shared, own = _map(np.asarray, (shared, own))
        leaves = jax.tree_util.tree_leaves((shared, own))
        mapped = leaves[0].ndim - self.axes[0]
        batch = np.broadcast_shapes(*(leaf.shape[:mapped] for leaf in leaves))
        of_shared = (leaf.shape[:mapped] for leaf in jax.tree_util.tree_leaves(shared))
        groups = np.broadcast_shapes((1,) * mapped, *of_shared)
        group_of = np.broadcast_to(np.arange(np.prod(groups, dtype=int)).reshape(groups), batch)

        def spread(leaf: Array, shape: tuple[int, ...]) -> Array:
            return np.broadcast_to(leaf, shape + leaf.shape[mapped:])

        whole = None
        for number, group in enumerate(np.ndindex(groups)):
            members = np.asarray(group_of == number)
            of_group = _map(lambda leaf, group=group: spread(leaf, groups)[group], shared)
            of_members = _map(lambda leaf, members=members: spread(leaf, batch)[members], own)
            found = self.function(of_group, of_members)
            if whole is None:
                whole = _map(lambda leaf: np.empty(batch + leaf.shape[1:], leaf.dtype), found)
            _map(lambda into, leaf, members=members: into.__setitem__(members, leaf), whole, found)
        return whole


@dataclass(frozen=True)
class _Packed:
    callback: _Callback
    types: tuple[Any, ...]

    def __call__(self, *packed: Any) -> Any:
        leaves, structure = jax.tree_util.tree_flatten(_map(np.array, packed))
        arguments = structure.unflatten(map(_from_words, leaves, self.types))
        return _map(_as_words, self.callback(*arguments))


@dataclass(frozen=True)
class _Writing:
    callback: _Callback

    def __call__(self, context: Any, outputs: Any, shared: Any, own: Any) -> None:
        found = self.callback(shared, own)
        _map(lambda into, leaf: np.copyto(np.asarray(into), leaf), outputs, found)
