"""`compare`: every method on every problem."""

import math
import sys
from typing import Any

from stepsizes._arguments import count, number, with_hints
from stepsizes._monitor import silenced
from stepsizes._study._comparison import Comparison
from stepsizes._study._entrants import Entrant, entrants_from
from stepsizes._study._runs import Outcome
from stepsizes._study._tasks import Options, Task, tasks_from

# Enough for a rule to go through its cycle, and so to compile and import all that it uses.
_WARM_UP_STEPS = 16


@with_hints(tol="Use rtol or atol.", gtol="Use atol for an absolute tolerance on the gradient.")
def compare(
    problems: Any,
    methods: Any = None,
    *,
    rtol: float = 1e-6,
    atol: float = 0.0,
    maxiter: int = 5000,
    n: int | None = None,
    seed: int = 0,
    solver: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run methods on problems under one stopping test, and rank them.

    A run converges when the recomputed 2-norm of its residual, or of its projected gradient, is
    at most ``max(rtol * its value at the start, atol)``. SciPy's solvers are held to the same
    test. A run that fails or raises is a row like any other. Each is timed once, after a few
    untimed iterations that take up any compilation.

    Parameters
    ----------
    problems : problem, sequence of problems, or dict of label to problem
        Each is a name from ``problems.names()``, the path of a matrix file, a matrix or operator,
        or a `LinearProblem`, `Objective` or `Equations`. A matrix gets b = A times ones.
    methods : method, sequence of methods, or dict of label to method, optional
        Each is a name from `methods`, a rule or direction object, or a baseline: ``"scipy-cg"``,
        ``"scipy-minres"``, ``"scipy-lbfgsb"`` or ``"scipy-df-sane"``. The default, ``"all"``,
        stands for each built-in method and baseline that applies, and may be one of several.
    rtol, atol : float
        The relative and absolute tolerances.
    maxiter : int
        The most iterations of each run.
    n, seed : int, optional
        The size and seed of the problems that are given by name.
    solver : {"solve", "minimize"}, optional
        What runs the linear systems. By default `solve` does, and `minimize` for a named method
        that only it has. An objective of your own that also has ``A`` and ``b`` counts as a
        linear system only with ``"solve"``.
    progress : bool, optional
        Whether to show a progress bar. By default, if standard error is a terminal.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError, TypeError, OSError
        Before any run, if a problem, method or setting is wrong.

    Examples
    --------
    >>> import stepsizes as ss
    >>> class GeometricMean(ss.rules.Rule):
    ...     def steps(self, run):
    ...         yield run.first_step
    ...         while True:
    ...             yield (run.last.long * run.last.short) ** 0.5
    >>> comparison = ss.compare("laplace2d", [GeometricMean(), "sd", "scipy-cg"], maxiter=500)
    >>> [(row["method"], row["status"]) for row in comparison.rows]
    [('GeometricMean', 'converged'), ('sd', 'max_iterations'), ('scipy-cg', 'converged')]
    """
    from tqdm import tqdm

    if solver not in (None, "solve", "minimize"):
        raise ValueError(f"solver must be 'solve', 'minimize' or None, but got {solver!r}.")
    maxiter, n = count("maxiter", maxiter, 1), None if n is None else count("n", n, 1)
    options = Options(number("rtol", rtol), number("atol", atol), n, count("seed", seed), solver)
    entrants, tasks = entrants_from(methods), tasks_from(problems, options)
    rows, hidden = [], None if progress is None else not progress
    with silenced():
        pairs = [(task, entrant) for task in tasks for entrant in entrants if entrant.enters(task)]
        with tqdm(total=len(pairs), unit=" runs", file=sys.stderr, disable=hidden) as bar:
            for task, entrant in pairs:
                bar.set_postfix_str(f"{entrant.label} on {task.label}")
                rows.append(_row(task, entrant, _attempt(task, entrant, maxiter)))
                bar.update()
    return Comparison(rows)


def _attempt(task: Task, entrant: Entrant, maxiter: int) -> Outcome:
    try:
        entrant.run(task, min(maxiter, _WARM_UP_STEPS))
        return entrant.run(task, maxiter)
    except Exception as error:  # the user's own rule or problem may raise anything
        return Outcome("error", f"{type(error).__name__}: {error}")


def _row(task: Task, entrant: Entrant, outcome: Outcome) -> dict[str, Any]:
    return {
        "problem": task.label,
        "kind": task.kind,
        "n": int(task.x0.shape[0]),
        "method": entrant.label,
        "status": outcome.status,
        "steps": outcome.steps,
        "work": outcome.work,
        "seconds": outcome.seconds,
        "norm": outcome.norm if outcome.norm is None or math.isfinite(outcome.norm) else None,
        "tolerance": task.tolerance,
        "message": outcome.message,
    }
