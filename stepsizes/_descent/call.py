"""One call of `minimize` or of its drop-in: from the arguments to the result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from stepsizes._arguments import (
    evaluation_limit,
    number,
    optional_step,
    optional_workers,
    with_args,
)
from stepsizes._descent.convergence import ConvergenceTest, Tolerances
from stepsizes._descent.differences import Differencing
from stepsizes._descent.feasible import FeasibleSet, Scaling, feasible_set, is_indicator
from stepsizes._descent.hessian import Hessian
from stepsizes._descent.loop import Descent, Observer, Plan
from stepsizes._descent.objective import Objective
from stepsizes._descent.optimality import optimality
from stepsizes._descent.pairing import pair_up, refuse_unfit, takes_scaling
from stepsizes._descent.path import Path
from stepsizes._descent.plan import AutomaticPlan, FixedPlan, NewtonPlan, ProximalPlan
from stepsizes._methods import choose_method, is_auto
from stepsizes._monitor import Callback, Monitor
from stepsizes._nonlinear.implicit import CountedCalls, tied
from stepsizes._nonlinear.local import checked_pattern
from stepsizes._nonlinear.start import Start, bound_preconditioner, checked_name
from stepsizes._result import Result
from stepsizes._status import Status, sentences
from stepsizes.directions import LBFGS
from stepsizes.directions._base import Direction
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array, ranks_of
from stepsizes.rules import Rule


class Arguments(NamedTuple):
    """Those of `minimize`, not yet checked."""

    fun: Callable[..., Any]
    x0: Array
    args: Any
    jac: bool | Callable[..., Array] | None
    hess: Any
    hessp: Callable[..., Array] | None
    hess_sparsity: Any
    method: str | Rule | Direction
    line_search: str | LineSearch | None
    M: Any
    bounds: Any
    project: Callable[[Array], Array] | None
    regularizer: Any
    gtol: float | None
    rtol: float | None
    norm: float
    maxiter: int | None
    maxfev: int | None
    first_step: float | None
    callback: Callback | None
    history: bool
    progress: bool
    workers: int | None
    comm: Any


def run_minimize(
    given: Arguments, differencing: Differencing | None = None, observer: Observer | None = None
) -> Result:
    """Check the arguments, run the method and report. The last two are for the drop-in."""
    ranks = ranks_of(given.comm)
    with ranks.agreeing():
        # On lassos, BBQ's published tau takes an eighth fewer evaluations than that of `auto`.
        is_published = given.regularizer is not None and is_auto(given.method)
        name, chosen = choose_method("bbq" if is_published else given.method, "minimize")
        tolerances = {"gtol": given.gtol, "rtol": given.rtol}
        checked = Tolerances(*(v if v is None else number(k, v) for k, v in tolerances.items()))
        norm = given.norm if given.norm == math.inf else number("norm", given.norm, 1)
        maxfev = evaluation_limit(given.maxfev)
        first_step, workers = optional_step(given.first_step), optional_workers(given.workers)
        has_hessian = given.hess is not None or given.hessp is not None
        automatic = is_auto(given.method), is_auto(given.line_search)
        M = checked_name(given.M, automatic[0] or name == "newton", "newton")
        if is_newton := name == "newton" or isinstance(M, str):
            name, chosen = "newton", LBFGS()  # whose search and constraints it shares
        chosen, search = pair_up(chosen, given.line_search, has_hessian)
    ranks.require_same(
        method=name, line_search=search, **tolerances, norm=norm, maxfev=given.maxfev,
        first_step=first_step, M=given.M if isinstance(given.M, str) else given.M is None,
        hess=(given.hess is None, given.hessp is None), bounds=given.bounds is None,
        project=(given.project is None, given.regularizer is None),
        jac=bool(given.jac), auto=automatic,
    )  # fmt: skip
    with Start(given.x0, ranks, workers) as start:
        vectors, shape = start.vectors, start.shape
        with ranks.agreeing():
            if vectors.is_complex:
                raise TypeError(
                    "x0 is complex, but minimize takes real variables: stack the real and "
                    "imaginary parts in one real array."
                )
            region = feasible_set(given.bounds, given.project, given.regularizer, vectors, shape)
            objective = Objective(
                given.fun, given.jac, given.args, vectors, shape, maxfev, region.box, differencing
            )
            objective.pattern = checked_pattern(given.hess_sparsity, vectors, "hess_sparsity")
            hessian = Hessian.of(given.hess, given.hessp, given.args, objective, vectors, shape)
        inverse = None if is_newton else bound_preconditioner(M, start, is_symmetric=True)
        with ranks.agreeing():
            refuse_unfit(name, chosen, region, inverse)
        path = Path(start.x, objective, region, inverse, norm)

        plan: Plan
        if is_newton:
            plan = NewtonPlan(path, search, hessian, M, automatic[0])
        else:
            # A line search and a first step are meant for a step rule.
            chosen_kind = ProximalPlan if region.is_proximal else AutomaticPlan
            kind = chosen_kind if all(automatic) and first_step is None else FixedPlan
            plan = kind(path, name, chosen, search, hessian, first_step)
        is_patient = isinstance(chosen, Rule) and not chosen.needs_line_search
        test = ConvergenceTest(path, checked, takes_scaling(chosen, inverse), is_patient)
        watching = given.maxiter, given.callback, given.history, given.progress
        with Monitor(vectors, *watching, start.default_maxiter) as monitor:
            descent = Descent(path, plan, test, monitor, start.shaped, observer)
            status = descent.run()
        end = test.end
        sizes = f"The gradient's norm is {end.norm:.2g}, for a tolerance of {test.target:.2g}."
        result = Result(
            x=start.shaped(end.x),
            success=status is Status.CONVERGED,
            status=status,
            message=sentences(
                test.reason or status.message,
                plan.remark,
                "The variables were rescaled." * isinstance(path.M, Scaling),
                sizes if math.isfinite(end.norm) else "",
            ),
            method=plan.name,
            preconditioner=plan.newton.preconditioner if plan.newton else None,
            nit=descent.nit,
            fun=end.f,
            jac=None if end.g is None else start.shaped(end.g / end.scale),
            grad_norm=end.norm,
            nfev=objective.nfev,
            njev=objective.njev,
            nhev=hessian.count if hessian else None,
            history=descent.trace.history() if descent.trace else None,
        )
    if start.dependence:
        result = _tied(result, given, region, start, maxfev - objective.nfev)
    return monitor.announce(result)


def _tied(
    result: Result, given: Arguments, region: FeasibleSet, start: Start, left: float
) -> Result:
    vectors, R = start.vectors, given.regularizer
    xp, fun = vectors.xp, CountedCalls(with_args(given.fun, given.args))
    jac = with_args(given.jac, given.args) if callable(given.jac) else None
    value: Callable[[Array], Any] = fun
    if given.jac is True:
        value, jac = (lambda x: fun(x)[0]), (lambda x: fun(x)[1])

    def gradient(x: Array) -> Array:
        return xp.reshape(vectors.backend.differentiable_gradient(value, jac, x), start.shape)

    def total(x: Array) -> Array:
        penalty = 0.0 if R is None else R(x)
        return xp.reshape(value(x) if is_indicator(penalty) else value(x) + penalty, ())

    fields: dict[str, Callable[[Array], Array]] = {"fun": total}
    if not region.is_free:  # or else the gradient is zero whatever the parameters
        fields["jac"] = gradient
    equation = optimality(gradient, region, given.bounds, result, start)
    return tied(result, start, equation, fields, fun, left)
