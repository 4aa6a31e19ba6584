"""Pickles name modules, so the modules that a release had stay importable."""

import importlib
import sys
from types import ModuleType
from typing import Any, Self

_MOVED = {
    "_gradient_check": "_descent.gradient_check",
    "_minimize": "_descent.api",
    "_descent.front": "_descent.api",
    "_root": "_equations.api",
    "_equations.front": "_equations.api",
    "_solve": "_linear.api",
    "_linear.front": "_linear.api",
}
# Stored operators held classes from these, as caches that they now rebuild.
_CACHES = {
    "_backends": ["Backend", "_CuPy", "_Dask", "_Jax", "_NumPy", "_Torch"],
    "_fused": [],
    "_fused.blocks": ["Blocks"],
    "_fused.diagonals": ["Diagonals"],
    "_fused.layout": ["Layout"],
    "_fused.rows": ["ComplexRows", "Rows"],
    "_fused.slices": ["Slices"],
}


class Discarded:
    """Takes whatever a pickle gives it."""

    def __new__(cls, *_: Any) -> Self:
        return super().__new__(cls)


def register() -> None:
    """Enter the old names among the imported modules."""
    for old, new in _MOVED.items():
        sys.modules[f"stepsizes.{old}"] = importlib.import_module(f"stepsizes.{new}")
    for name, classes in _CACHES.items():
        module = ModuleType(f"stepsizes.operators.{name}")
        vars(module).update(dict.fromkeys(classes, Discarded), __path__=[])
        sys.modules[module.__name__] = module
