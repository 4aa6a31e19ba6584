"""Which line search, constraints and preconditioner go with a method."""

from typing import Any

from stepsizes import line_searches as searches
from stepsizes._arguments import suggestion
from stepsizes._descent.feasible import FeasibleSet
from stepsizes.directions._base import Direction
from stepsizes.line_searches import LineSearch, Shortened
from stepsizes.operators._engines import BoundOperator
from stepsizes.rules import BB1, SD, SS1, SS2

_SEARCHES: dict[str, LineSearch | None] = {
    "dai-fletcher": searches.DaiFletcher(),
    "gll": searches.GLL(),
    "zhang-hager": searches.ZhangHager(),
    "armijo": searches.Armijo(),
    "sweep": searches.Sweep(),
    "shortened": Shortened(),
    "wolfe": searches.Wolfe(),
    "none": None,
}


def pair_up(method: Any, line_search: Any, has_hessian: bool) -> tuple[Any, LineSearch | None]:
    """The method to run, and its line search."""
    windows = _slope_windows(method)
    if isinstance(line_search, str):
        word = line_search.lower().replace("_", "-")
        if word == "auto" and isinstance(method, Direction):
            line_search = method._default_search
        elif word == "auto" and not method.needs_line_search:
            line_search = None
        elif windows and (word == "shortened" or (word == "auto" and not has_hessian)):
            line_search = Shortened(windows)
        elif word == "auto":
            line_search = _SEARCHES["sweep" if method.gradients_kept else "dai-fletcher"]
        elif word in _SEARCHES:
            line_search = _SEARCHES[word]
        else:
            raise ValueError(
                f"line_search={line_search!r} is unknown.{suggestion(word, _SEARCHES)} "
                f"The names are: {', '.join(_SEARCHES)}."
            )
    elif not isinstance(line_search, LineSearch | None):
        raise TypeError(f"line_search must be a name, an instance or None, not {line_search!r}.")
    # The search then finds the step, and the last Cauchy step is only its first trial.
    found_by_search = windows and isinstance(line_search, Shortened) and not has_hessian
    return BB1() if found_by_search else method, line_search


def _slope_windows(method: Any) -> tuple[tuple[float, float], ...]:
    """Dai and Yuan's (sigma, tau) for the rules that their line search generalises."""
    if isinstance(method, SD):
        return ((0.0, 0.1),)
    if isinstance(method, SS1 | SS2) and method.gamma < 1:
        sigma = 1 - method.gamma
        tau = min((0.75 if isinstance(method, SS1) else 0.8) * sigma, method.gamma / 2)
        return ((sigma, tau),) if isinstance(method, SS1) else ((0.0, 0.1), (sigma, tau))
    return ()


def takes_scaling(method: Any, M: BoundOperator | None) -> bool:
    """Whether the run is free to measure a diagonal M of its own."""
    is_fit = method._takes_scaling if isinstance(method, Direction) else True
    return is_fit and M is None


def refuse_unfit(name: str, method: Any, region: FeasibleSet, M: BoundOperator | None) -> None:
    """Projection is Euclidean, so it goes only with scalings that treat each variable alone."""
    if isinstance(method, Direction):
        if region.is_proximal:
            raise ValueError(
                f"method {name!r} does not take project or regularizer; use a rule such as 'bbq'."
            )
        if M is not None and not method._takes_M:
            raise ValueError(f"method {name!r} learns its own scaling, so it does not take M.")
    if M is not None and (region.is_proximal or (region.box and not M.is_diagonal)):
        raise ValueError(
            "M cannot be used with project or regularizer, and with bounds it must be diagonal: "
            "pass stepsizes.operators.Diagonal(entries)."
        )
