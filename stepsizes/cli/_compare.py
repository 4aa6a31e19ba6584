"""``stepsizes compare``."""

import argparse
import importlib
import importlib.util
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from stepsizes import plot
from stepsizes._study._canvas import new_figure
from stepsizes._study._compare import compare
from stepsizes.cli._common import check_outputs, shows_progress, whole_number
from stepsizes.cli._pictures import save_figure
from stepsizes.cli._symmetry import advising_on_symmetry

# Each takes any -n.
_DEMO = ["qp1", "qp2", "qp3", "laplace1d"]


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "compare",
        help="rank methods on problems",
        description="Run methods and SciPy's solvers under one stopping test, and rank them. "
        "Name a method or problem of your own as file.py:Name or module:Name.",
        epilog="Exit status: 0 if the comparison ran, whatever converged; 2 on bad input.",
    )
    add = parser.add_argument
    about = f"a name from `stepsizes list`, or a matrix file (default: {' '.join(_DEMO)})"
    add("problems", nargs="*", metavar="PROBLEM", help=about)
    about = "methods and baselines from `stepsizes list`, or all that apply (default: all)"
    add("--methods", nargs="+", action="extend", metavar="METHOD", help=about)
    add("-n", type=whole_number, help="the number of unknowns of the built-in problems")
    add("--seed", type=whole_number, default=0, help="their seed (default: 0)")
    add("--rtol", type=float, default=1e-6, help="tolerance relative to the start (default: 1e-6)")
    add("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    add("--maxiter", type=whole_number, default=5000, help="the most iterations (default: 5000)")
    add("--solver", choices=["solve", "minimize"], help="what runs linear systems (default: solve)")
    add("-o", "--output", metavar="FILE", help="save the rows as .csv or .json")
    add("--plot", metavar="FILE", help="draw the performance profiles, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the rows as JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Compare, report and save."""
    words = [*arguments.problems, *(arguments.methods or ())]
    check_outputs(arguments, *words, suffixes=(".csv", ".json"))
    settings = ("rtol", "atol", "maxiter", "n", "seed", "solver")
    # Whatever the user's own code prints must not end up in the table or the JSON.
    with redirect_stdout(sys.stderr), advising_on_symmetry():
        problems = [_resolve(word) for word in arguments.problems or _DEMO]
        methods = [_resolve(word) for word in arguments.methods or ["all"]]
        given = {name: getattr(arguments, name) for name in settings}
        comparison = compare(problems, methods, progress=shows_progress(), **given)
    if arguments.output:
        is_csv = arguments.output.lower().endswith(".csv")
        (comparison.to_csv if is_csv else comparison.to_json)(arguments.output)
    if arguments.plot:
        figure = new_figure(9, 4.8)
        plot.profile(comparison, ax=figure.add_subplot())
        save_figure(figure, arguments.plot)
    print(comparison._json() if arguments.json else comparison)
    return 0


def _resolve(word: str) -> Any:
    """The object that ``file.py:Name`` or ``module:Name`` names, or else the word itself."""
    source, _, name = word.rpartition(":")
    if not (source and name.isidentifier()) or os.path.exists(word):
        return word
    try:
        found = getattr(_import(source), name)
        return found() if isinstance(found, type) else found
    except Exception as error:  # the user's own code may raise anything
        raise ValueError(f"cannot load {word}: {type(error).__name__}: {error}") from error


def _import(source: str) -> ModuleType:
    """Import as Python would for a script: a file sees its neighbours, a module this folder."""
    path = Path(source).resolve() if source.endswith(".py") else None
    folder = str(Path.cwd() if path is None else path.parent)
    if folder not in sys.path:
        sys.path.append(folder)
    if path is None:
        return importlib.import_module(source)
    # Under its own name, a file such as random.py would displace the real module.
    spec = importlib.util.spec_from_file_location(f"_stepsizes_user_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
