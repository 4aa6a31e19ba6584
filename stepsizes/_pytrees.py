"""The arguments and the result of a call on a pytree, which the solvers see as one vector."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from stepsizes._result import Result
from stepsizes.operators._arrays import Array, Tree


def call_flat(
    solver: Callable[..., Result], tree: Tree, given: dict[str, Any], vectors: tuple[str, ...]
) -> Result:
    """Call a solver with the flat forms of its arguments. The result's `vectors` become trees."""
    flat = {
        name: _FLATTENERS[name](tree, value, name) if name in _FLATTENERS else value
        for name, value in given.items()
        if value is not tree and (value is not None or name not in _FLATTENERS)
    }
    if "jac" in given and callable(fun := given["fun"]):
        flat["fun"] = _objective(tree, fun, given["jac"] is True)
    result = solver(**flat)
    for name in ("x", *vectors):
        if (value := getattr(result, name)) is not None:
            vars(result)[name] = tree.split(value)
    return result


def _function(tree: Tree, value: Any, name: str) -> Any:
    if isinstance(value, bool | str):
        return value
    if hasattr(value, "shape") or not callable(value):
        raise TypeError(f"With a pytree, {name} must be a function from such a tree to another.")
    return tree.on_flat(value, name)


def _objective(tree: Tree, fun: Callable[..., Any], gives_gradient: bool) -> Callable[..., Any]:
    def flat(x: Array, *args: Any) -> Any:
        answer = fun(tree.split(x), *args)
        if gives_gradient and isinstance(answer, tuple | list) and len(answer) == 2:
            return answer[0], tree.join(answer[1], "The gradient (jac)")
        return answer

    return flat


def _hessp(tree: Tree, hessp: Callable[..., Any], name: str) -> Any:
    return tree.on_flat(lambda x, v, *args: hessp(x, tree.split(v), *args), name)


def _refused(tree: Tree, value: Any, name: str) -> None:
    hint = "Pass hessp instead" if name == "hess" else "Join the unknowns into one array"
    raise TypeError(f"{name} cannot be used with a pytree. {hint}.")


def _regularizer(tree: Tree, R: Any, name: str) -> Any:
    if not (callable(R) and hasattr(R, "prox")):
        return R

    def flat(x: Array) -> Any:
        return R(tree.split(x))

    vars(flat)["prox"] = tree.on_flat(R.prox, "regularizer.prox")
    return flat


def _callback(tree: Tree, callback: Any, name: str) -> Any:
    if not callable(callback):
        return callback
    return lambda state: callback(dataclasses.replace(state, x=tree.split(state.x)))


def _bounds(tree: Tree, bounds: Any, name: str) -> SimpleNamespace:
    """Read (lower, upper), each a number or a tree; or else a tree of (min, max)."""
    readings = []
    if isinstance(bounds, tuple) or hasattr(bounds, "lb"):
        with suppress(ValueError):
            sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
            pairs = zip(sides, (-math.inf, math.inf), strict=True)
            readings.append([tree.spread(side, missing, name) for side, missing in pairs])
    with suppress(ValueError, TypeError):
        lows, highs = zip(*tree.leaves(bounds, name), strict=True)
        readings.append([tree.filled(lows, -math.inf, name), tree.filled(highs, math.inf, name)])
    if not readings:
        raise ValueError(
            "bounds must be (lower, upper), each a number or a tree like x0, or a tree like x0 "
            "with a (min, max) for each leaf."
        )
    boxes = [own for own in readings if bool((own[0] <= own[1]).all())] if readings[1:] else []
    if len(boxes) == 2 and any(bool((a != b).any()) for a, b in zip(*boxes, strict=True)):
        raise ValueError(
            "bounds could be (lower, upper), or a (min, max) for each of the two parts of x0. Pass "
            "an object with lb and ub, such as a SimpleNamespace, or make x0 a dict."
        )
    lower, upper = (boxes or readings)[0]
    return SimpleNamespace(lb=lower, ub=upper)


_FLATTENERS: dict[str, Callable[[Tree, Any, str], Any]] = {
    **dict.fromkeys(("b", "x0"), Tree.join),
    **dict.fromkeys(("A", "M", "fun", "jac", "project"), _function),
    **dict.fromkeys(("hess", "near_null"), _refused),
    "hessp": _hessp,
    "regularizer": _regularizer,
    "callback": _callback,
    "bounds": _bounds,
}
