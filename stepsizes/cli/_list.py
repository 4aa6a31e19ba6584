"""``stepsizes list``."""

import argparse
from collections.abc import Iterable
from typing import Any

from stepsizes import problems
from stepsizes._methods import BY_SOLVER, methods
from stepsizes._study._baselines import BASELINES

# The methods that have no class to describe them.
_SUMMARIES = {
    "cg": "Conjugate gradients (Hestenes and Stiefel 1952).",
    "newton": "Newton's method, with a given or a recovered Hessian.",
    "anderson": "Anderson acceleration (Anderson 1965).",
}


def register(commands: Any) -> None:
    """Add the command."""
    summary = "list the methods and the built-in problems"
    commands.add_parser("list", help=summary, description=summary).set_defaults(run=run)


def run(_: argparse.Namespace) -> int:
    """Print the methods, and the problems by kind."""
    print("Methods")
    _print_method("auto", BY_SOLVER, "The default: the solver chooses.")
    for name in methods():
        solvers = [solver for solver, known in BY_SOLVER.items() if name in known]
        method = BY_SOLVER[solvers[0]][name]
        text = _SUMMARIES[name] if method is None else method.__doc__ or ""
        summary = text.partition("\n")[0].replace("`", "")
        _print_method(name, solvers, summary)
    print("\nBaselines, for compare only")
    for name, (solver, _run) in BASELINES.items():
        _print_method(name, [solver], f"SciPy's {name.removeprefix('scipy-')}.")
    linear = problems.names("linear")
    for title, names in (
        ("Linear systems, for solve and minimize", linear),
        ("Functions, for minimize", [n for n in problems.names("objective") if n not in linear]),
        ("Nonlinear equations, for stepsizes.root", problems.names("equations")),
    ):
        print(f"\n{title}")
        for name in names:
            print(f"  {name:<30}{problems.describe(name)}")
    return 0


def _print_method(name: str, solvers: Iterable[str], summary: str) -> None:
    print(f"  {name:<16}{', '.join(solvers):<23}{summary}")
