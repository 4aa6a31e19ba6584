"""The names that ``method`` accepts, and which solver runs which."""

from typing import Any

from stepsizes import directions, rules
from stepsizes._arguments import suggestion
from stepsizes.directions._base import Direction

_SECANT = {
    "bb1": rules.BB1(),
    "bb2": rules.BB2(),
    "retard": rules.Retard(),
    "abb": rules.ABB(),
    "abbmin": rules.ABBmin(),
    "abbbon": rules.ABBbon(),
    "bbq": rules.BBQ(),
}
_QUADRATIC = {
    "sd": rules.SD(),
    "mg": rules.MG(),
    "as": rules.AS(),
    "am": rules.AM(),
    "ss1": rules.SS1(),
    "ss2": rules.SS2(),
    "sda": rules.SDA(),
    "sdc": rules.SDC(),
    "dy": rules.DY(),
    "cs": rules.CS(),
    "acs": rules.ACS(),
    "lmsd": rules.LMSD(),
    "ga": rules.GA(),
    "chebyshev": rules.Chebyshev(),
}
_SEARCH_FREE = {
    "adgd": rules.AdGD(),
    "adapg": rules.AdaPG(),
    "adabb": rules.AdaBB(),
    "bbstab": rules.BBstab(),
}
_DIRECTIONS = {
    "tmdgrad": directions.TMDGrad(),
    "mdgrad": directions.MDGrad(),
    "quasi-cauchy": directions.QuasiCauchy(),
    "quotient": directions.Quotient(),
    "lbfgs": directions.LBFGS(),
    "diagonal-lbfgs": directions.DiagonalLBFGS(),
}
# CG, Newton and Anderson have no settings, and so no objects.
BY_SOLVER: dict[str, dict[str, Any]] = {
    "solve": {"cg": None, **_SECANT, "bb-safeguarded": rules.SafeguardedBB(), **_QUADRATIC},
    "minimize": {**_SECANT, **_SEARCH_FREE, **_QUADRATIC, **_DIRECTIONS, "newton": None},
    "root": {**_SECANT, "anderson": None},
}
_AUTO = {
    "solve": ("cg", None),
    # The rule among `auto`'s choices. On the collection, this tau saves 5% of the evaluations.
    "minimize": ("bbq", rules.BBQ(tau=0.8)),
    "root": ("abbmin", rules.ABBmin()),
}
_OTHER_KINDS = {"solve": rules.SafeguardedBB, "minimize": Direction, "root": rules.Rule}


def methods(solver: str | None = None) -> list[str]:
    """Return the names that ``method`` accepts, besides ``"auto"``.

    Parameters
    ----------
    solver : {"solve", "minimize", "root"}, optional
        List only what this solver runs.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import stepsizes as ss
    >>> ss.methods("root")
    ['bb1', 'bb2', 'retard', 'abb', 'abbmin', 'abbbon', 'bbq', 'anderson']
    """
    if solver is None:
        return list({name: None for known in BY_SOLVER.values() for name in known})
    if solver not in BY_SOLVER:
        raise ValueError(f"solver must be one of {list(BY_SOLVER)}, but got {solver!r}.")
    return list(BY_SOLVER[solver])


def name_of(method: Any) -> str:
    """The name of a method object: the built-in one if its settings are the defaults."""
    for known in BY_SOLVER.values():
        for name, default in known.items():
            if type(method) is type(default) and method == default:
                return name
    kind, text = type(method), repr(method)
    shows_settings = text != object.__repr__(method) and not text.endswith("()")
    return text.replace(kind.__qualname__, kind.__name__) if shows_settings else kind.__name__


def is_auto(method: Any) -> bool:
    """Whether the user left the choice to us."""
    return isinstance(method, str) and method.lower() == "auto"


def choose_method(method: Any, solver: str) -> tuple[str, Any]:
    """The name and the object for a solver's ``method`` argument."""
    known = BY_SOLVER[solver]
    if isinstance(method, rules.Rule | _OTHER_KINDS[solver]):
        return name_of(method), method
    if isinstance(method, type):
        raise TypeError(f"method must be an instance: pass {method.__name__}(), with parentheses.")
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a rule that {solver} runs, but got {method!r}.")
    name = method.lower().replace("_", "-")
    if name == "auto":
        return _AUTO[solver]
    if name in known:
        return name, known[name]
    if others := [other for other in BY_SOLVER if name in BY_SOLVER[other]]:
        problem = f"method={method!r} is for {' and '.join(others)}, not {solver}."
    else:
        problem = f"method={method!r} is unknown.{suggestion(name, known)}"
    raise ValueError(f"{problem} The methods of {solver} are: {', '.join(known)}.")
