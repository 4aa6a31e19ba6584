"""Options and output that several commands share."""

import argparse
import json
import math
import os
import sys
from collections.abc import Collection
from itertools import product
from typing import Any

from stepsizes._result import Result
from stepsizes.cli._backends import BACKENDS, to_numpy
from stepsizes.problems.files import VECTOR_SUFFIXES, check_writable, write_vector

JSON_VERSION = 1


def whole_number(text: str) -> int:
    """Read a count, in which 1e6 will do."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (value >= 0 and value.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def shows_progress() -> bool:
    """Whether someone is watching."""
    return sys.stderr.isatty()


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of a single run."""
    add = parser.add_argument
    add("-n", type=whole_number, help="the number of unknowns of a built-in problem")
    add("--seed", type=whole_number, default=0, help="the seed of a built-in problem (default: 0)")
    add("--method", default="auto", help="a name from `stepsizes list` (default: auto)")
    add("--maxiter", type=whole_number, help="the most iterations to take")
    add("--workers", type=whole_number, help="threads (default: every core, up to OMP_NUM_THREADS)")
    about = "the array library (default: numpy)"
    add("--backend", default="numpy", type=str.lower, choices=list(BACKENDS), help=about)
    add("--device", help="the backend's device, such as cpu or cuda:0")
    add("-o", "--output", metavar="FILE", help="save x as .npy, .mtx, .txt or .csv")
    add("--plot", metavar="FILE", help="draw the convergence history, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the summary as JSON")


def run_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that `solve` and `minimize` take alike."""
    given = {name: getattr(arguments, name) for name in ("rtol", "maxiter", "workers")}
    return given | {"history": bool(arguments.plot), "progress": shows_progress()}


def check_outputs(
    arguments: argparse.Namespace, *inputs: str | None, suffixes: Collection[str] = VECTOR_SUFFIXES
) -> None:
    """Refuse an output that could not be written or would replace an input, before any work."""
    outputs = filter(None, (arguments.output, arguments.plot))
    for output, given in product(outputs, filter(None, inputs)):
        if os.path.exists(output) and os.path.exists(given) and os.path.samefile(output, given):
            raise ValueError(f"Saving {output} would destroy the input {given}. Name another file.")
    if arguments.output:
        check_writable(arguments.output, suffixes)
    if arguments.plot:
        from stepsizes.cli._pictures import check_picture

        check_picture(arguments.plot)


def report(
    arguments: argparse.Namespace, result: Result, facts: dict[str, Any], lines: dict[str, str]
) -> int:
    """Save and print what was asked for, and return the exit status.

    `facts` go into the JSON summary, and `lines` into the readable one.
    """
    lines = {**lines, "status": result.message}
    if arguments.output and not result.success and os.path.exists(arguments.output):
        lines["kept"] = f"{arguments.output} as it was, since the run has failed"
        arguments.output = None
    if arguments.output:
        write_vector(arguments.output, to_numpy(result.x))
        caveat = "" if result.success else " (not converged: this x is the best that was found)"
        lines["saved"] = arguments.output + caveat
    if arguments.plot:
        from stepsizes.cli._pictures import save_history

        save_history(result, arguments.plot)
        lines["plot"] = arguments.plot
    if arguments.json:
        outcome = {name: getattr(result, name) for name in ("success", "message", "method", "nit")}
        summary = {"version": JSON_VERSION, "status": result.status.value, **outcome, **facts}
        summary |= {"backend": arguments.backend, "output": arguments.output}
        # JSON has no NaN or infinity.
        undefined = [k for k, v in summary.items() if isinstance(v, float) and not math.isfinite(v)]
        print(json.dumps(summary | dict.fromkeys(undefined)))
    else:
        for label, line in lines.items():
            print(f"{label:<9}{line}")
    return 0 if result.success else 1
