"""Nested dicts, lists and tuples of arrays (pytrees), and the flat vectors that stand for them."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from stepsizes.operators._arrays.jax import JAX
from stepsizes.operators._arrays.libraries import backend_of
from stepsizes.operators._arrays.space import common_space, shape_of
from stepsizes.operators._arrays.torch import TORCH
from stepsizes.operators._arrays.types import Array


class Structure(NamedTuple):
    """For NumPy and the others without tree utilities. Its methods are named as JAX's are."""

    example: Any

    def flatten_up_to(self, tree: Any) -> list[Any]:
        """What `tree` has in the places of the leaves."""
        if not isinstance(own := self.example, dict | list | tuple):
            return [tree]
        kind = dict if isinstance(own, dict) else list | tuple
        if not isinstance(tree, kind) or {*_keys(own)} != {*_keys(tree)}:
            raise ValueError(f"Expected the entries {[*_keys(own)]}, but got {tree!r:.60}.")
        return [leaf for k in _keys(own) for leaf in Structure(own[k]).flatten_up_to(tree[k])]

    def unflatten(self, leaves: Any) -> Any:
        """The tree with these leaves."""
        if not isinstance(own := self.example, dict | list | tuple):
            return next(iter(leaves))
        leaves = iter(leaves)
        parts = [Structure(own[k]).unflatten(leaves) for k in _keys(own)]
        if isinstance(own, dict):
            return dict(zip(own, parts, strict=True))
        return own._make(parts) if hasattr(own, "_make") else type(own)(parts)


def _keys(node: Any) -> Any:
    return node if isinstance(node, dict) else range(len(node))


def _flattened(tree: Any) -> tuple[list[Any], Any]:
    """The leaves and the structure, by the leaves' own library, which knows its users' classes."""
    for backend, name in ((JAX, "jax.tree_util"), (TORCH, "torch.utils._pytree")):
        if module := sys.modules.get(name):
            leaves, structure = module.tree_flatten(tree)
            if backend in map(backend_of, leaves):
                return leaves, structure
    return Structure(tree).flatten_up_to(tree), Structure(tree)


def _is_one_array(value: Any) -> bool:
    """Nested lists of numbers or NumPy's arrays are, but no named tuple or other library's list."""
    if isinstance(value, list | tuple):
        parts = (own for own in value if not isinstance(own, int | float | np.generic | np.ndarray))
        if hasattr(value, "_fields") or any(backend_of(p) or not _is_one_array(p) for p in parts):
            return False
    try:
        return np.asarray(value).dtype.kind in "biufc"
    except (TypeError, ValueError, RuntimeError):
        return False


def _has_names(node: Any) -> bool:
    is_named = isinstance(node, dict) or hasattr(node, "_fields")
    return is_named or (isinstance(node, list | tuple) and any(map(_has_names, node)))


class Tree:
    """The structure of an argument. All leaves share the type that holds each of them."""

    def __init__(self, leaves: list[Any], structure: Any, name: str) -> None:
        self._structure, self._name = structure, name
        self._space = common_space({f"leaf {k} of {name}": own for k, own in enumerate(leaves)})
        self._shapes = [shape_of(own, name) for own in leaves]

    @classmethod
    def of(cls, value: Any, name: str) -> Self | None:
        """None for whatever can be read as one array, and for what is no tree of arrays."""
        if backend_of(value) or isinstance(value, Iterator) or _is_one_array(value):
            return None
        leaves, structure = _flattened(value)
        is_tree = any(map(backend_of, leaves)) or (_has_names(value) and leaves)
        return cls(leaves, structure, name) if is_tree else None

    def split(self, flat: Array) -> Any:
        """The tree of a flat vector's parts."""
        parts = self._space.backend.split(flat, list(map(math.prod, self._shapes)))
        return self._structure.unflatten(list(map(self._space.xp.reshape, parts, self._shapes)))

    def leaves(self, tree: Any, name: str) -> list[Any]:
        """What another tree has in the places of the leaves."""
        try:
            return list(self._structure.flatten_up_to(tree))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the structure of {self._name}. {error}") from None

    def join(self, tree: Any, name: str) -> Array:
        """The flat vector of a tree. Derivatives pass through it."""
        return self.concatenate(self.leaves(tree, name), name)

    def concatenate(self, leaves: list[Any], name: str, broadcasts: bool = False) -> Array:
        """The same of its leaves."""
        space, xp, parts = self._space, self._space.xp, []
        for leaf, shape in zip(leaves, self._shapes, strict=True):
            is_own = (backend := backend_of(leaf)) and backend.name == space.backend.name
            if backend and not is_own:
                common_space({self._name: xp.zeros(1, device=space.device), name: leaf})
            array = leaf if is_own else space.convert(leaf, name)
            if tuple(array.shape) != shape and not (broadcasts and array.ndim <= len(shape)):
                raise ValueError(
                    f"{name} has a leaf of shape {tuple(array.shape)} where {self._name} has one "
                    f"of shape {shape}."
                )
            wider = common_space({name: array}, (space.type_name,)).dtype
            parts.append(xp.reshape(xp.broadcast_to(xp.astype(array, wider), shape), (-1,)))
        return xp.concat(parts)

    def spread(self, value: Any, missing: float, name: str) -> Array:
        """A flat vector from a tree, or from one number for all. None stands for `missing`."""
        is_number = value is None or isinstance(value, int | float) or backend_of(value)
        leaves = [value] * len(self._shapes) if is_number else self.leaves(value, name)
        return self.filled(leaves, missing, name)

    def filled(self, leaves: Iterable[Any], missing: float, name: str) -> Array:
        """The same from a number, an array or None for each leaf."""
        return self.concatenate([missing if own is None else own for own in leaves], name, True)

    def on_flat(self, function: Callable[..., Any], name: str) -> Callable[..., Array]:
        """A function from trees to trees, as one of flat vectors. Later arguments pass as given."""
        return lambda x, *rest: self.join(function(self.split(x), *rest), f"The value of {name}")
