"""`minimize`: its arguments and its result."""

import math
from collections.abc import Callable
from typing import Any

from stepsizes._arguments import (
    evaluation_limit,
    number,
    optional_step,
    optional_workers,
    with_hints,
)
from stepsizes._descent.convergence import ConvergenceTest, Tolerances
from stepsizes._descent.feasible import feasible_set
from stepsizes._descent.loop import Descent, Onlooker
from stepsizes._descent.objective import Objective
from stepsizes._descent.pairing import pair_up, refuse_unfit
from stepsizes._descent.path import Path
from stepsizes._descent.plan import AutomaticPlan, FixedPlan
from stepsizes._methods import choose_method, is_auto
from stepsizes._monitor import Callback, Monitor
from stepsizes._nonlinear.start import Start
from stepsizes._result import Result
from stepsizes._status import Status, sentences
from stepsizes.directions._base import Direction
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array, common_space, ranks_of
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._internal import adapt_preconditioner
from stepsizes.rules import Rule


@with_hints(
    tol="Use gtol for an absolute tolerance on the gradient, or rtol for a relative one.",
    options="Pass each option as a keyword, such as gtol or maxiter.",
    constraints="Use bounds, or project for any convex set.",
)
def minimize(
    fun: Callable[..., Any],
    x0: Array,
    args: Any = (),
    *,
    jac: bool | Callable[..., Array] | None = None,
    hess: Any = None,
    hessp: Callable[..., Array] | None = None,
    method: str | Rule | Direction = "auto",
    line_search: str | LineSearch | None = "auto",
    M: Any = None,
    bounds: Any = None,
    project: Callable[[Array], Array] | None = None,
    gtol: float | None = None,
    rtol: float | None = None,
    norm: float = math.inf,
    maxiter: int | None = None,
    maxfev: int | None = None,
    first_step: float | None = None,
    callback: Callback | None = None,
    history: bool = False,
    progress: bool = False,
    workers: int | None = None,
    comm: Any = None,
) -> Result:
    """Minimise a smooth function of many variables.

    The run succeeds when the projected gradient's norm is at most `gtol`, or at most `rtol` times
    its value at the start. With neither, it goes on until both hold at 1e-6 (1e-3 in single
    precision); if precision runs out first, the absolute test will do. A small change in f never
    ends it, and it never succeeds far above a point that it has accepted.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gives a real number. With `comm`, it gives this rank's share, and the
        shares are added.
    x0 : array
        A real start of any shape and backend.
    args : tuple
        Further arguments of `fun`, `jac`, `hess` and `hessp`.
    jac : callable, True or None
        The gradient, or True if `fun` returns ``(value, gradient)``. None means automatic
        differentiation on PyTorch and JAX, and elsewhere finite differences, for up to 1000
        variables.
    hess : matrix, operator or callable, optional
        The Hessian, or a function of x that returns it. Only rules that take exact steps use it.
    hessp : callable, optional
        ``hessp(x, v, *args)`` gives the Hessian times v, in place of `hess`.
    method : str, rule or direction
        One of `methods`, or an object from `rules` or `directions`. ``"auto"`` is
        ``"diagonal-lbfgs"``, or L-BFGS with a long memory if `M` is given. Beyond 200,000
        variables it starts with BBQ, and changes over if that pays. With `project`, `line_search`
        or `first_step` it is BBQ.
    line_search : str, LineSearch or None
        ``"dai-fletcher"``, ``"gll"``, ``"zhang-hager"``, ``"armijo"``, ``"sweep"``,
        ``"shortened"``, ``"wolfe"``, or an object from `line_searches`. None takes each step
        as it is given. ``"auto"`` is the search that suits the method.
    M : matrix, operator or function, optional
        A fixed approximation of the inverse Hessian. With `bounds` it must be diagonal.
    bounds : Bounds, sequence of (min, max), or (lower, upper), optional
        None stands for no bound. `fun` is never evaluated outside them.
    project : callable, optional
        Gives the nearest point of a closed convex set, to which x is then confined.
    gtol, rtol : float, optional
        The absolute and relative tolerances.
    norm : float
        The order of the tested norm, from 1 to infinity.
    maxiter, maxfev : int, optional
        Hard limits on steps and on evaluations of `fun`. The default is ``max(10 n, 20000)`` steps.
    first_step : float, optional
        The first trial step. The default is ``1 / max|g|``.
    callback, history, progress, workers, comm
        As in `solve`.

    Returns
    -------
    Result
        After a failure, ``x`` is the lowest point accepted, with its own ``fun`` and ``jac``.

    Raises
    ------
    ValueError, TypeError
        If the input is wrong before any step.

    Warns
    -----
    ConvergenceWarning
        If the run fails, unless the user's own limit or callback ended it.

    Examples
    --------
    >>> import stepsizes as ss
    >>> from scipy.optimize import rosen, rosen_der
    >>> ss.minimize(rosen, [-1.2, 1.0], jac=rosen_der).x.round(5)
    array([1., 1.])
    """
    ranks = ranks_of(comm)
    with ranks.agreeing():
        name, chosen = choose_method(method, "minimize")
        given = {"gtol": gtol, "rtol": rtol}
        tolerances = Tolerances(*(v if v is None else number(k, v) for k, v in given.items()))
        norm = norm if norm == math.inf else number("norm", norm, 1)
        most_evaluations = evaluation_limit(maxfev)
        first_step, workers = optional_step(first_step), optional_workers(workers)
        chosen, search = pair_up(chosen, line_search, hess is not None or hessp is not None)
    ranks.require_same(
        method=name, line_search=search, **given, norm=norm, maxfev=maxfev, first_step=first_step,
        M=M is None, bounds=bounds is None, project=project is None, jac=bool(jac),
        auto=(is_auto(method), is_auto(line_search)),
    )  # fmt: skip
    with Start(x0, ranks, workers) as start:
        vectors, shape = start.vectors, start.shape
        with ranks.agreeing():
            if vectors.is_complex:
                raise TypeError(
                    "x0 is complex, but minimize takes real variables: stack the real and "
                    "imaginary parts in one real array."
                )
            region = feasible_set(bounds, project, vectors, shape)
            objective = Objective(fun, jac, args, vectors, shape, most_evaluations, region.box)
        inverse = _preconditioner(M, start)
        with ranks.agreeing():
            refuse_unfit(name, chosen, region, inverse)
        hessian = objective.hessian(hess, hessp)
        path = Path(vectors, objective, region, inverse, norm)

        # These three arguments are meant for a step rule.
        is_free_to_choose = is_auto(line_search) and project is None and first_step is None
        kind = AutomaticPlan if is_auto(method) and is_free_to_choose else FixedPlan
        plan = kind(path, name, chosen, search, hessian, first_step)
        test = ConvergenceTest(path, tolerances)
        onlooker = callback if isinstance(callback, Onlooker) else None
        callback = onlooker.callback if onlooker else callback
        with Monitor(vectors, maxiter, callback, history, progress, start.most_steps) as monitor:
            descent = Descent(path, plan, test, monitor, start.shaped, onlooker)
            status = descent.run(lambda: region.nearest(start.x))
        end = test.end
        sizes = f"The gradient's norm is {end.norm:.2g}, for a tolerance of {test.target:.2g}."
        result = Result(
            x=start.shaped(end.x),
            success=status is Status.CONVERGED,
            status=status,
            message=sentences(
                test.reason or status.message,
                plan.remark,
                sizes if math.isfinite(end.norm) else "",
            ),
            method=plan.name,
            nit=descent.nit,
            fun=end.f,
            jac=None if end.g is None else start.shaped(end.g / end.scale),
            grad_norm=end.norm,
            nfev=objective.nfev,
            njev=objective.njev,
            history=descent.trace.history() if descent.trace else None,
        )
    return monitor.announce(result)


def _preconditioner(M: Any, start: Start) -> BoundOperator | None:
    if M is None:
        return None
    with start.vectors.ranks.agreeing():
        if isinstance(M, str):
            raise ValueError(f"M={M!r} is for solve; here pass a matrix, operator or function.")
        operator = adapt_preconditioner(M, start.shape)
        assert operator is not None
        common_space({"x0": start.x, "M": operator._array})
    return operator._bind(start.vectors, "M", check=True)
