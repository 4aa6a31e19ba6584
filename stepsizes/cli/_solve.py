"""``stepsizes solve``."""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stepsizes import problems
from stepsizes._arguments import suggestion
from stepsizes._linear.api import solve
from stepsizes._methods import choose_method
from stepsizes.cli._backends import Target, select, to_numpy
from stepsizes.cli._common import add_run_options, check_outputs, report, run_options
from stepsizes.cli._symmetry import advising_on_symmetry
from stepsizes.operators._preconditioners import NAMES
from stepsizes.problems.files.reading import find_system, find_vector

_DEMO, _DEMO_SIZE = "laplace3d", 10**6


class _System(NamedTuple):
    """A, b and x0 on the target, and where they came from."""

    A: Any
    b: Any
    x0: Any
    b_source: str
    matrix_as_read: Any = None
    A_name: str | None = None
    """The variable of a MATLAB file, or the member of an archive."""
    b_name: str | None = None


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "solve",
        help="solve A x = b",
        description="Solve A x = b for a symmetric positive definite A. Without arguments, solve "
        "the 3-D Laplacian with a million unknowns.",
    )
    add = parser.add_argument
    add(
        "A",
        nargs="?",
        help="a built-in problem's name, or a file: Matrix Market, Harwell-Boeing, "
        "Rutherford-Boeing, .mat, .tar.gz, .npz, .npy, a table, or 'i j value' lines",
    )
    add(
        "b",
        nargs="?",
        help="a file with one column for each right-hand side "
        "(default: the one that A's problem or file holds, or else A times ones)",
    )
    about = "the residual to reach, relative to b (default: until x is accurate)"
    add("--rtol", type=float, help=about)
    add("--atol", type=float, default=0.0, help="absolute residual tolerance (default: 0)")
    about = "(default: whichever auto expects to be fastest)"
    add("--preconditioner", type=str.lower, choices=[*NAMES, "none"], help=about)
    add_run_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Read, solve, save and report."""
    name, _ = choose_method(arguments.method, "solve")
    check_outputs(arguments, arguments.A, arguments.b)
    target = select(arguments.backend, arguments.device)
    system = _system(arguments, target)
    A, b, x0 = system.A, system.b, system.x0
    plain = arguments.preconditioner == "none"
    b_norm = _largest_column_norm(to_numpy(b))
    atol = arguments.atol
    if x0 is not None and not b_norm and not atol:
        atol = (arguments.rtol or 1.5e-8) * _largest_column_norm(to_numpy(A @ x0))
    began = time.perf_counter()
    with advising_on_symmetry(system.matrix_as_read):
        method, M = (name, None) if plain else (arguments.method, arguments.preconditioner)
        result = solve(A, b, x0, method=method, M=M, atol=atol, **run_options(arguments))
    seconds = time.perf_counter() - began
    relative = (result.residual_norm or 0.0) / b_norm if b_norm else None
    columns = b.shape[1] if b.ndim == 2 else 1
    facts = {
        "problem": arguments.A or _DEMO,
        "n": A.shape[0],
        "A_name": system.A_name,
        "b": system.b_source,
        "b_name": system.b_name,
        "columns": columns,
        "preconditioner": result.preconditioner,
        "nmatvec": result.nmatvec,
        "residual_norm": result.residual_norm,
        "relative_residual": relative,
        "error_estimate": result.error_estimate,
        "seconds": seconds,
    }
    with_M = f" with {result.preconditioner}" if result.preconditioner else ""
    norm = f"{result.residual_norm:.2e}"
    lines = {
        "problem": f"{_within(arguments.A or _DEMO, system.A_name)}, {A.shape[0]:,} unknowns",
        "b": f"{_within(system.b_source, system.b_name)}, {columns:,} column{'s' * (columns != 1)}",
        "method": result.method + with_M,
        "work": f"{result.nit:,} iterations, {result.nmatvec:,} matvecs, {seconds:.2f} s",
        "residual": norm if relative is None else f"{relative:.2e} relative to b, recomputed",
        "error": f"about {result.error_estimate:.0e} relative to x, estimated",
    }
    return report(arguments, result, facts, lines)


def _within(source: str, name: str | None) -> str:
    return f"{name} in {source}" if name else source


def _largest_column_norm(b: Any) -> float:
    return float(np.hypot.reduce(np.abs(b), axis=0, initial=0.0).max())


def _system(arguments: argparse.Namespace, target: Target) -> _System:
    name = arguments.A or _DEMO
    if arguments.A is None or (name.lower() in problems.names() and not Path(name).is_file()):
        if name.lower() not in problems.names("linear"):
            raise ValueError(f"{name} is not a linear system; see `stepsizes list`.")
        n = _DEMO_SIZE if arguments.n is None and not arguments.A else arguments.n
        problem = problems.get(name, n, seed=arguments.seed, xp=target.xp, device=target.device)
        assert isinstance(problem, problems.Quadratic)
        system = _System(problem.A, problem.b, problem.x0, "the problem's own")
    elif not Path(name).exists():
        hint = suggestion(name, problems.names("linear"))
        raise FileNotFoundError(f"{name} is neither a file nor a built-in problem.{hint}")
    elif arguments.n is not None:
        raise ValueError("-n sets the size of a built-in problem, not of a file.")
    else:
        matrix, A_name, b, b_name = find_system(name, wants_b=not arguments.b)
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"{name} holds a matrix of shape {matrix.shape}, but A must be square. If its "
                "lines list entries, head the columns 'i j value'."
            )
        source = name
        if b is None:
            with np.errstate(all="ignore"):
                b = matrix @ np.ones(matrix.shape[1], np.result_type(matrix.dtype, np.float32))
            if not np.isfinite(b).all() and not arguments.b:
                raise ValueError(
                    f"{name} is not finite: it holds NaN or infinity, or its rows overflow."
                )
            source = "A times ones, as none was given"
        given = target.matrix(matrix), target.array(b)
        system = _System(*given, None, source, matrix, A_name, b_name)
    if arguments.b:
        b, b_name = find_vector(arguments.b, system.A.shape[0])
        return system._replace(b=target.array(b), x0=None, b_source=arguments.b, b_name=b_name)
    return system
