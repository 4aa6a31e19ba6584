"""``stepsizes solve``."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from stepsizes import problems
from stepsizes._arguments import suggestion
from stepsizes._linear.front import solve
from stepsizes._methods import choose_method
from stepsizes.cli._backends import Target, select, to_numpy
from stepsizes.cli._common import add_run_options, check_outputs, report, shows_progress
from stepsizes.operators._preconditioners import NAMES

_DEMO, _DEMO_SIZE = "laplace3d", 10**6


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "solve",
        help="solve A x = b",
        description="Solve A x = b for a symmetric positive definite A. Without arguments, solve "
        "the 3-D Laplacian with a million unknowns.",
    )
    add = parser.add_argument
    add("A", nargs="?", help="a Matrix Market, .npz or .npy file, or a built-in problem's name")
    add("b", nargs="?", help="a Matrix Market, .npy, text or CSV file (default: A times ones)")
    add("--rtol", type=float, help="the residual to reach, relative to b (default: 1.5e-8)")
    add("--atol", type=float, default=0.0, help="an absolute residual that will do (default: 0)")
    add(
        "--preconditioner",
        type=str.lower,
        choices=[*NAMES, "none"],
        help="(default: Jacobi where auto finds it useful)",
    )
    add_run_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Read, solve, save and report."""
    name, _ = choose_method(arguments.method, "solve")
    check_outputs(arguments)
    target = select(arguments.backend, arguments.device)
    A, b, x0, source = _system(arguments, target)
    plain = arguments.preconditioner == "none"
    b_norm = _largest_column_norm(to_numpy(b))
    atol = arguments.atol
    if x0 is not None and not b_norm and not atol:
        atol = (arguments.rtol or 1.5e-8) * _largest_column_norm(to_numpy(A @ x0))
    began = time.perf_counter()
    result = solve(
        A,
        b,
        x0,
        method=name if plain else arguments.method,
        M=None if plain else arguments.preconditioner,
        rtol=arguments.rtol,
        atol=atol,
        maxiter=arguments.maxiter,
        history=bool(arguments.plot),
        progress=shows_progress(),
        workers=arguments.workers,
    )
    seconds = time.perf_counter() - began
    relative = (result.residual_norm or 0.0) / b_norm if b_norm else None
    facts = {
        "problem": arguments.A or _DEMO,
        "n": A.shape[0],
        "b": source,
        "preconditioner": result.preconditioner,
        "nmatvec": result.nmatvec,
        "residual_norm": result.residual_norm,
        "relative_residual": relative,
        "seconds": seconds,
    }
    lines = {
        "problem": f"{facts['problem']}, {A.shape[0]:,} unknowns",
        "b": source,
        "method": result.method
        + (f" with {result.preconditioner}" if result.preconditioner else ""),
        "work": f"{result.nit:,} steps, {result.nmatvec:,} products, {seconds:.2f} s",
        "residual": f"{result.residual_norm:.2e}"
        if relative is None
        else f"{relative:.2e} relative to b, recomputed",
    }
    return report(arguments, result, facts, lines)


def _largest_column_norm(b: Any) -> float:
    return float(np.hypot.reduce(np.abs(b), axis=0, initial=0.0).max())


def _system(arguments: argparse.Namespace, target: Target) -> tuple[Any, Any, Any, str]:
    """A, b and x0 on the target, and where b came from."""
    name, x0 = arguments.A or _DEMO, None
    if arguments.A is None or (name.lower() in problems.names() and not Path(name).is_file()):
        if name.lower() not in problems.names("linear"):
            raise ValueError(f"{name} is not a linear system; see `stepsizes list`.")
        n = arguments.n or (None if arguments.A else _DEMO_SIZE)
        problem = problems.get(name, n, seed=arguments.seed, xp=target.xp, device=target.device)
        assert isinstance(problem, problems.Quadratic)
        A, b, x0, source = problem.A, problem.b, problem.x0, "the problem's own"
    elif not Path(name).exists():
        hint = suggestion(name, problems.names("linear"))
        raise FileNotFoundError(f"{name} is neither a file nor a built-in problem.{hint}")
    elif arguments.n is not None:
        raise ValueError("-n sets the size of a built-in problem, not of a file.")
    else:
        matrix = problems.read_matrix(name)
        with np.errstate(all="ignore"):
            b = matrix @ np.ones(matrix.shape[1], np.result_type(matrix.dtype, np.float32))
        if not np.isfinite(b).all() and not arguments.b:
            raise ValueError(
                f"{name} is not finite: it holds NaN or infinity, or its rows overflow."
            )
        A, b, source = target.matrix(matrix), target.array(b), "A times ones, as none was given"
    if arguments.b:
        b = target.array(problems.read_vector(arguments.b, rows=A.shape[0]))
        x0, source = None, arguments.b
    return A, b, x0, source
