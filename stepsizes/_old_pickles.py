"""The migration of pickles up to commit 30bdfbb, which name private modules and attributes.

A class that they name and that moves must leave its old path here.
"""

import importlib
import sys
from types import ModuleType
from typing import Any, Self

import numpy as np

from stepsizes._linear.traced.result import TracedResult
from stepsizes._status import Status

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
# Commit 7847dca stored a traced status as its place in this list.
_STATUSES = (
    Status.CONVERGED, Status.MAX_ITERATIONS, Status.STALLED,
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE, Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE,
)  # fmt: skip


class Discarded:
    """Takes whatever a pickle gives it."""

    def __new__(cls, *_: Any) -> Self:
        return super().__new__(cls)


def _restore_traced(result: TracedResult, state: dict[str, Any]) -> None:
    if "_cause" in state:
        places = np.array([list(Status).index(own) for own in _STATUSES])
        status = places[np.asarray(state.pop("_cause"))]
        state |= {"_status": status, "_remark": np.zeros_like(status)}
    if "preconditioner" in state:
        state |= {"_compiled_preconditioner": state.pop("preconditioner"), "_choice": 0}
    vars(result).update(state)


def register() -> None:
    """Enter the old names among the imported modules."""
    TracedResult.__setstate__ = _restore_traced  # type: ignore[attr-defined]
    for old, new in _MOVED.items():
        sys.modules[f"stepsizes.{old}"] = importlib.import_module(f"stepsizes.{new}")
    for name, classes in _CACHES.items():
        module = ModuleType(f"stepsizes.operators.{name}")
        vars(module).update(dict.fromkeys(classes, Discarded), __path__=[])
        sys.modules[module.__name__] = module
