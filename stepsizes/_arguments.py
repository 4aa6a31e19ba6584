"""Checks of the settings that users pass, with errors that name them."""

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, ParamSpec, TypeVar

from stepsizes.operators._arrays import available_cores, uncompiled

P = ParamSpec("P")
R = TypeVar("R")


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return a finite real number between `low` and `high`, which `strict` excludes."""
    if type(value) is float and low < value < high:
        return value
    is_scalar = isinstance(value, float | int | Real) or getattr(value, "shape", None) == ()
    if isinstance(value, bool) or not is_scalar:
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    real = float(value)
    if not (low < real < high if strict else low <= real <= high and math.isfinite(real)):
        wanted = f"above {low:g}" if strict else f"at least {low:g}"
        relation = "below" if strict else "at most"
        wanted += " and finite" if high == math.inf else f" and {relation} {high:g}"
        raise ValueError(f"{name} must be {wanted}, but got {value!r}.")
    return real


def count(name: str, value: Any, least: int = 0) -> int:
    """Return a whole number of at least `least`; 1e6 will do."""
    real = number(name, value, least)
    if not real.is_integer():
        raise ValueError(f"{name} must be a whole number, but got {value!r}.")
    return int(real)


def store_counts(settings: Any, **least: int) -> None:
    """Check these fields of a frozen dataclass by `count`, and make them integers."""
    for name, own in least.items():
        object.__setattr__(settings, name, count(name, getattr(settings, name), own))


def optional_step(first_step: Any) -> float | None:
    """Return a checked `first_step`."""
    return None if first_step is None else number("first_step", first_step, strict=True)


def optional_workers(workers: Any) -> int | None:
    """Return a checked `workers`. As in SciPy, -1 means every core."""
    if workers is None:
        return None
    return available_cores() if workers == -1 else count("workers", workers, 1)


def limits(maxfev: Any, first_step: Any, workers: Any) -> tuple[float, float | None, int | None]:
    """Return these three checked."""
    most = math.inf if maxfev is None else count("maxfev", maxfev, 1)
    return most, optional_step(first_step), optional_workers(workers)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A question that offers the nearest choice, or nothing if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def with_hints(**hints: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function answer an unknown keyword with a hint, or with the nearest known one."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*args: P.args, **keywords: P.kwargs) -> R:
            for word in keywords:
                if word not in known:
                    hint = f" {hints[word]}" if word in hints else suggestion(word, known)
                    raise TypeError(f"{function.__name__}() has no argument {word!r}.{hint}")
            return function(*args, **keywords)

        return uncompiled(checked)

    return decorate


def as_args(args: Any) -> tuple[Any, ...]:
    """Extra arguments as a tuple. As in SciPy, a single one needs none around it."""
    return args if isinstance(args, tuple) else (args,)


def with_args(function: Callable[..., Any], args: Any) -> Callable[[Any], Any]:
    """Fix the extra arguments of `fun` or `jac`. The result can be pickled if they can."""
    if not callable(function):
        raise TypeError(f"fun must be a function, but got {type(function).__name__}.")
    return functools.partial(_call_with, function, extra) if (extra := as_args(args)) else function


def _call_with(function: Callable[..., Any], args: Any, x: Any) -> Any:
    return function(x, *args)
