"""A public class pickles as its public name, a version and its constructor's arguments.

So a class may move or change inside. Pickles name `load`, which must stay where it is.
"""

import copyreg
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from operator import attrgetter
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

import stepsizes
from stepsizes._linear.traced.result import TracedResult
from stepsizes.operators._functions import UserOperator
from stepsizes.operators._matrix import Matrix

_VERSION = 1


def load(name: str, version: int, arguments: dict[str, Any]) -> Any:
    """The object that a pickle holds."""
    if version > _VERSION:
        raise ValueError(f"This {name} has format {version}, so it needs a newer stepsizes.")
    return attrgetter(name)(stepsizes)(**arguments)


def _fields(own: Any) -> dict[str, Any]:
    return {field.name: getattr(own, field.name) for field in fields(own) if field.init}


def _stencil(own: Any) -> dict[str, Any]:
    weights = np.zeros([2 * radius + 1 for radius in own._radii])
    weights[tuple((own._shifts + own._radii).T)] = own._weights
    return {"weights": weights, "grid": own._grid, "diagonal": own._array}


def _laplacian(own: Any) -> dict[str, Any]:
    shift = own._centre - 2 * len(own._grid)
    return {"grid": own._grid, "diagonal": shift if own._array is None else own._array}


def _multigrid(own: Any) -> dict[str, Any]:
    if own._halo or own._traced_cycle:
        raise TypeError("A distributed or traced Multigrid cannot be pickled; store its matrix.")
    return {"A": own._rows.matrix, "near_null": own._near_null}


def _user_operator(own: Any) -> dict[str, Any]:
    return {"A": own._product if own._source is None else own._source, "n": own._grid}


_ARGUMENTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Status": lambda own: {"value": own.value},
    "LinearSolver": lambda own: own._arguments_now(),
    "operators.Stencil": _stencil,
    "operators.Laplacian": _laplacian,
    "operators.Diagonal": lambda own: {"entries": own._array},
    "operators.NormalEquations": lambda own: {"A": own._A, "damping": own._damping},
    "operators.Multigrid": _multigrid,
    "operators.AuxiliarySpace": lambda own: {"A": own._matrix, "G": own._G, "points": own._points},
    "operators.Cholesky": lambda own: {
        "A": own._matrix if own._asymmetric is None else own._asymmetric
    },
}


def _reduced(name: str, arguments: Callable[[Any], dict[str, Any]], own: Any) -> tuple[Any, ...]:
    """The last entry is what the constructor cannot know: a grid, or choices that solves made."""
    kept = {key: vars(own)[key] for key in ("_grid", "_is_kept") if key in vars(own)}
    kept = {"choices": own._choices()} if name == "LinearSolver" else kept
    return load, (name, _VERSION, arguments(own)), kept or None


def _enter(kind: type, name: str, arguments: Callable[[Any], dict[str, Any]]) -> None:
    copyreg.pickle(kind, partial(_reduced, name, arguments))


def register(module: ModuleType = stepsizes, prefix: str = "") -> None:
    """Enter the public names. A user's subclass keeps Python's own way of pickling."""
    for word in module.__all__:
        own: Any = vars(module).get(word)  # without loading PyTorch
        name = prefix + word
        if word in ("operators", "rules", "directions", "line_searches", "compat"):
            register(own, f"{name}.")
        elif isinstance(own, FunctionType):
            own.__module__ = module.__name__
        elif name in _ARGUMENTS or is_dataclass(own):
            _enter(own, name, _ARGUMENTS.get(name, _fields))
    if not prefix:
        _enter(TracedResult, "Result", _fields)
        _enter(UserOperator, "operators.as_operator", _user_operator)
        _enter(Matrix, "operators.as_operator", lambda own: {"A": own._given(), "check": False})
        for kind in (stepsizes.operators.Nystrom, stepsizes.operators.Convolution):
            _enter(kind, f"operators.{kind.__name__}._of", lambda own: own._set_up())
