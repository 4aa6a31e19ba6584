"""One run of one of the library's solvers on a task."""

import time
from types import SimpleNamespace
from typing import Any, NamedTuple

from stepsizes._descent.api import minimize
from stepsizes._equations.api import root
from stepsizes._linear.api import solve
from stepsizes._study._tasks import Task
from stepsizes.operators._arrays import Array


class Outcome(NamedTuple):
    """How a run ended, and what it cost. What is unknown is None."""

    status: str
    message: str
    steps: int | None = None
    work: int | None = None
    seconds: float | None = None
    norm: float | None = None


def run_method(method: Any, solver: str, task: Task, maxiter: int) -> Outcome:
    """Run a method of the library, or the user's own, to the task's tolerance."""
    shared, hessian_products = {"method": method, "maxiter": maxiter}, 0

    def hessp(x: Array, v: Array) -> Array:
        nonlocal hessian_products
        hessian_products += 1
        assert task.hessp is not None
        return task.hessp(x, v)

    began = time.perf_counter()
    if solver == "solve":
        x0 = task.start.shaped(task.x0)
        result = solve(task.A, task.b, x0, rtol=0, atol=task.tolerance, **shared)
    elif solver == "root":
        result = root(task.residual, task.x0, rtol=0, atol=task.tolerance, **shared)
    else:
        box = task.region.box
        result = minimize(
            task.fun_and_jac,
            task.x0,
            jac=True,
            hessp=hessp if task.hessp else None,
            bounds=None if box is None else SimpleNamespace(lb=box.lower, ub=box.upper),
            gtol=task.tolerance,
            norm=2,
            **shared,
        )
    seconds = time.perf_counter() - began
    work = (result.nmatvec or result.nfev or 0) + hessian_products
    norm = result.grad_norm if solver == "minimize" else result.residual_norm
    return Outcome(result.status.value, result.message, result.nit, work, seconds, norm)
