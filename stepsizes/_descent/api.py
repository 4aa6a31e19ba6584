"""`minimize`: its signature and its documentation."""

import math
from collections.abc import Callable
from typing import Any

from stepsizes._arguments import limits, number, with_hints
from stepsizes._descent.convergence import ConvergenceTest
from stepsizes._descent.feasible import feasible_set
from stepsizes._descent.hessian import hessian_of
from stepsizes._descent.loop import Descent, Observer
from stepsizes._descent.objective import Objective
from stepsizes._descent.optimality import with_derivatives
from stepsizes._descent.pairing import pair_up, refuse_unfit
from stepsizes._descent.path import Path
from stepsizes._descent.plan import plan_for
from stepsizes._monitor import Callback, Watch
from stepsizes._nonlinear.local import checked_pattern
from stepsizes._nonlinear.start import Start
from stepsizes._pytrees import call_flat
from stepsizes._result import Result
from stepsizes.directions._base import Direction
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array, Tree, ranks_of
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
    hess_sparsity: Any = None,
    method: str | Rule | Direction = "auto",
    line_search: str | LineSearch | None = "auto",
    M: Any = None,
    bounds: Any = None,
    project: Callable[[Array], Array] | None = None,
    regularizer: Any = None,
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
    its value at the start. A small change in f never ends it, and it never succeeds far above a
    point that it has accepted.

    With neither tolerance, both tests must hold at 1e-6 (1e-3 in single precision), and about a
    dozen more gradients must show no point nearby that is lower by 1e-10 (1e-5), times the decrease
    so far if that is below 1. That depends on no units, and sees saddles and valleys. If they show
    one, the run goes on from it. A run that stalls succeeds only if f is smooth there, and Newton's
    step promises no more than that, apart from rounding and noise.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gives a real number. With `comm`, it gives this rank's term, and the
        terms are added.
    x0 : array or pytree
        A real start of any shape and backend, or nested dicts, lists and tuples of such. Your
        functions, `bounds` and the result then have that structure.
    args : tuple
        Further arguments of `fun`, `jac`, `hess` and `hessp`.
    jac : callable, True or None
        The gradient, or True if `fun` returns ``(value, gradient)``. None means automatic
        differentiation on PyTorch and JAX, and elsewhere finite differences, for up to 1000
        variables.
    hess : matrix, operator or callable, optional
        The Hessian in any form that `solve` takes, or a function of x that returns it. It serves
        ``"auto"``, ``"newton"`` and the rules that take exact steps.
    hessp : callable, optional
        ``hessp(x, v, *args)`` gives the Hessian times v, in place of `hess`.
    hess_sparsity : matrix, optional
        Nonzero wherever the Hessian may be. It spares the evaluations that finding that takes.
    method : str, rule or direction
        One of `methods`, or an object from `rules` or `directions`. ``"auto"`` starts as
        ``"diagonal-lbfgs"``, or as BBQ beyond 500,000 variables. When it foresees a long run, it
        preconditions with the Hessian, which it recovers from the gradient if that is local. With
        a fixed `M` it is L-BFGS, and with `project`, `regularizer`, `line_search` or `first_step`
        it is BBQ.
    line_search : str, LineSearch or None
        ``"dai-fletcher"``, ``"gll"``, ``"zhang-hager"``, ``"armijo"``, ``"sweep"``,
        ``"shortened"``, ``"wolfe"``, or an object from `line_searches`. None takes each step
        as it is given. ``"auto"`` is the search that suits the method.
    M : matrix, operator, function or {"amg", "cholesky"}, optional
        A fixed approximation of the inverse Hessian, which with `bounds` must be diagonal. A name
        sets that preconditioner up from the given or recovered Hessian.
    bounds : Bounds, sequence of (min, max), or (lower, upper), optional
        None stands for no bound. With two variables, a tuple that could be either form is refused.
        `fun` is never evaluated outside them.
    project : callable, optional
        Gives the nearest point of a closed convex set, to which x is then confined.
    regularizer : object, optional
        A convex R that need not be smooth, with ``R(x)`` and ``R.prox(x, step)``, as PyProximal's
        operators have. Then f + R is minimised by proximal gradient steps (SpaRSA), and the tested
        gradient is ``x - R.prox(x - g, 1)``. The result's ``fun`` includes R, and its ``jac`` not.
    gtol, rtol : float, optional
        The absolute and relative tolerances.
    norm : float
        The order of the tested norm, from 1 to infinity.
    maxiter, maxfev : int, optional
        Hard limits on iterations and on evaluations of `fun`. The default is ``max(10 n, 20000)``
        iterations.
    first_step : float, optional
        The first trial step. The default is ``1 / max|g|``, or less if that would move a variable
        below 1e-3 by more than half its size.
    callback, history, progress, workers, comm
        As in `solve`.

    Returns
    -------
    Result
        After a failure, ``x`` is the lowest point accepted, with its own ``fun`` and ``jac``. In
        PyTorch's autograd and under ``jax.grad``, ``x``, ``fun`` and ``jac`` have first derivatives
        with respect to `args`, `bounds` and what the functions close over.

    Raises
    ------
    ValueError, TypeError
        If the input is wrong before any iteration.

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
    if tree := Tree.of(x0, "x0"):
        return call_flat(minimize, tree, locals(), ("jac",))
    observer, ranks = callback if isinstance(callback, Observer) else None, ranks_of(comm)
    with ranks.agreeing():
        gtol, rtol = (v if v is None else number(k, v) for k, v in (("gtol", gtol), ("rtol", rtol)))
        norm = norm if norm == math.inf else number("norm", norm, 1)
        most_evaluations, first_step, workers = limits(maxfev, first_step, workers)
        has_hessian = hess is not None or hessp is not None
        how = pair_up(method, line_search, M, first_step, has_hessian, regularizer is not None)
    ranks.require_same(
        method=(how.name, how.is_auto, how.may_change), line_search=how.search, gtol=gtol,
        rtol=rtol, norm=norm, maxfev=maxfev, first_step=first_step, jac=bool(jac),
        M=M if isinstance(M, str) else M is None, hess=(hess is None, hessp is None),
        bounds=bounds is None, project=(project is None, regularizer is None),
    )  # fmt: skip
    with Start(x0, ranks, workers) as start:
        vectors, shape = start.vectors, start.shape
        with ranks.agreeing():
            region = feasible_set(bounds, project, regularizer, vectors, shape)
            objective = Objective(fun, jac, args, start, most_evaluations, region.box)
            objective.pattern = checked_pattern(hess_sparsity, vectors, "hess_sparsity")
            hessian = hessian_of(hess, hessp, args, objective)
        inverse = None if how.name == "newton" else start.bound(M, is_symmetric=True)
        with ranks.agreeing():
            refuse_unfit(how, region, inverse)
        plan = plan_for(path := Path(start.x, objective, region, inverse, norm), how, hessian)
        test = ConvergenceTest(path, gtol, rtol, how.takes_scaling and not inverse, how.is_patient)
        watching = maxiter, observer.callback if observer else callback, history, progress
        with Watch(vectors, shape, watching) as watch:
            result = Descent(path, plan, test, watch, observer).result(start)
    if start.dependence:
        result = with_derivatives(result, objective, region, bounds, regularizer, start)
    return watch.announce(result)
