"""``stepsizes minimize``."""

import argparse
import time
from typing import Any

from stepsizes import problems
from stepsizes._descent.api import minimize
from stepsizes.cli._backends import select
from stepsizes.cli._common import add_run_options, check_outputs, report, run_options


def register(commands: Any) -> None:
    """Add the command."""
    about = "Minimise a built-in function."
    parser = commands.add_parser("minimize", help="minimise a built-in function", description=about)
    add = parser.add_argument
    add("name", metavar="NAME", help="a function from `stepsizes list`")
    add("--gtol", type=float, help="tolerance on the gradient's largest entry")
    add("--rtol", type=float, help="the same, relative to the start (default: both, at 1e-6)")
    add_run_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Minimise, save and report."""
    check_outputs(arguments)
    target = select(arguments.backend, arguments.device)
    name = arguments.name
    xp, device = target.xp, target.device
    problem = problems.get(name, arguments.n, seed=arguments.seed, xp=xp, device=device)
    if not isinstance(problem, problems.Objective):
        raise ValueError(f"{name} is a system of equations, not a function; see `stepsizes list`.")
    given: Any = problem
    began = time.perf_counter()
    known_parts = {"hess": given.hess, "hessp": given.hessp, "bounds": given.bounds}
    options = {"method": arguments.method, "gtol": arguments.gtol, **run_options(arguments)}
    result = minimize(given.fun_and_jac, given.x0, jac=True, **known_parts, **options)
    seconds, n = time.perf_counter() - began, given.x0.shape[0]
    facts = {key: getattr(result, key) for key in ("fun", "grad_norm", "nfev", "njev")}
    known = "" if given.f_min is None else f" (the known minimum is {given.f_min:.10g})"
    lines = {
        "problem": f"{name}, {n:,} variables",
        "method": result.method,
        "work": f"{result.nit:,} iterations, {result.nfev:,} evaluations, {seconds:.2f} s",
        "f": f"{result.fun:.10g}{known}",
    }
    return report(arguments, result, {"problem": name, "n": n, **facts, "seconds": seconds}, lines)
