"""Which line search, constraints and preconditioner go with a method."""

from typing import Any, NamedTuple

from stepsizes import line_searches as searches
from stepsizes._arguments import suggestion
from stepsizes._descent.feasible import FeasibleSet
from stepsizes._methods import choose_method, is_auto
from stepsizes._nonlinear.start import checked_name
from stepsizes.directions import LBFGS
from stepsizes.directions._base import Direction
from stepsizes.line_searches import LineSearch, Shortened
from stepsizes.operators._engines import BoundOperator
from stepsizes.rules import BB1, SD, SS1, SS2, Rule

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


class Pairing(NamedTuple):
    """The user's arguments on how to minimise, checked."""

    name: str
    method: Rule | Direction
    search: LineSearch | None
    M: Any
    first_step: float | None
    is_auto: bool
    may_change: bool
    """Whether another method may take over. A line search and a first step are meant for a rule."""

    @property
    def takes_scaling(self) -> bool:
        """Whether the method can go on with a diagonal M that the run has measured."""
        return isinstance(self.method, Rule) or self.method._takes_scaling

    @property
    def is_patient(self) -> bool:
        """Whether it is nonmonotone by design."""
        return isinstance(self.method, Rule) and not self.method.needs_line_search


def pair_up(
    method: Any, search: Any, M: Any, first_step: float | None, has_hessian: bool, has_R: bool
) -> Pairing:
    """The method to run, and its line search."""
    automatic = is_auto(method)
    may_change = automatic and is_auto(search) and first_step is None
    # On lassos, BBQ's published tau takes an eighth fewer evaluations than that of `auto`.
    name, method = choose_method("bbq" if automatic and has_R else method, "minimize")
    M = checked_name(M, automatic or name == "newton", "newton")
    if name == "newton" or isinstance(M, str):
        name, method = "newton", LBFGS()  # whose search and constraints it shares
    if isinstance(search, str):
        search = _named_search(search, method, has_hessian)
    elif not isinstance(search, LineSearch | None):
        raise TypeError(f"line_search must be a name, an instance or None, not {search!r}.")
    # The search then finds the step, and the last Cauchy step is only its first trial.
    is_found = _slope_windows(method) and isinstance(search, Shortened) and not has_hessian
    method = BB1() if is_found else method
    return Pairing(name, method, search, M, first_step, automatic, may_change)


def _named_search(name: str, method: Any, has_hessian: bool) -> LineSearch | None:
    word, windows = name.lower().replace("_", "-"), _slope_windows(method)
    if windows and (word == "shortened" or (word == "auto" and not has_hessian)):
        return Shortened(windows)
    if word == "auto" and isinstance(method, Direction):
        return method._default_search
    if word == "auto":
        word = "sweep" if method.gradients_kept else "dai-fletcher"
        return _SEARCHES[word] if method.needs_line_search else None
    if word not in _SEARCHES:
        hint = f"{suggestion(word, _SEARCHES)} The names are: {', '.join(_SEARCHES)}."
        raise ValueError(f"line_search={name!r} is unknown.{hint}")
    return _SEARCHES[word]


def _slope_windows(method: Any) -> tuple[tuple[float, float], ...]:
    """Dai and Yuan's (sigma, tau) for the rules that their line search generalises."""
    if isinstance(method, SD):
        return ((0.0, 0.1),)
    if isinstance(method, SS1 | SS2) and method.gamma < 1:
        sigma = 1 - method.gamma
        tau = min((0.75 if isinstance(method, SS1) else 0.8) * sigma, method.gamma / 2)
        return ((sigma, tau),) if isinstance(method, SS1) else ((0.0, 0.1), (sigma, tau))
    return ()


def refuse_unfit(how: Pairing, region: FeasibleSet, M: BoundOperator | None) -> None:
    """Projection is Euclidean, so it goes only with scalings that treat each variable alone."""
    if isinstance(how.method, Direction) and region.is_proximal:
        raise ValueError(f"method {how.name!r} does not take project or regularizer; use 'bbq'.")
    if isinstance(how.method, Direction) and M is not None and not how.method._takes_M:
        raise ValueError(f"method {how.name!r} learns its own scaling, so it does not take M.")
    if M is not None and (region.is_proximal or (region.box and not M.is_diagonal)):
        raise ValueError(
            "M cannot be used with project or regularizer, and with bounds it must be diagonal: "
            "pass stepsizes.operators.Diagonal(entries)."
        )
