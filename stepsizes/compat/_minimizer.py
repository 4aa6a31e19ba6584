"""A drop-in for SciPy's L-BFGS-B."""

import inspect
import math
import sys
import warnings
from collections import deque
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from stepsizes._arguments import count, number
from stepsizes._descent.api import minimize
from stepsizes._descent.differences import Differencing
from stepsizes._descent.loop import Observer
from stepsizes._descent.path import Point
from stepsizes._monitor import Callback, silenced
from stepsizes._result import State
from stepsizes._status import Status
from stepsizes.directions import LBFGS, DiagonalLBFGS
from stepsizes.directions._lbfgs import afforded_memory
from stepsizes.operators._arrays import Array

_OPTIONS = set(inspect.signature(minimize).parameters) - {"fun", "x0"}
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.CALLBACK: 99,
}
# L-BFGS-B's defaults.
_FTOL, _MAXCOR = 1e7 * sys.float_info.epsilon, 10
# A run has made progress once f has fallen by this many times ftol.
_PROGRESS = 1000


def minimizer(
    fun: Callable[..., Any],
    x0: Array,
    *,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    ftol: float | None = None,
    maxcor: int | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    maxls: int | None = None,
    iprint: int | None = None,
    **options: Any,
) -> Any:
    """`stepsizes.minimize` as a ``method`` of ``scipy.optimize.minimize``, in place of L-BFGS-B.

    Parameters
    ----------
    fun, x0, constraints, callback
        SciPy passes these. Constraints are refused.
    tol, maxfun : optional
        SciPy's names for ``gtol`` and ``maxfev``.
    disp : bool
        Whether to print the closing message.
    ftol : float, optional
        The run also succeeds once an iteration lowers f by at most ``ftol * max(|f|, 1)``. Without
        it, L-BFGS-B's default applies only once the run can make no more progress.
    maxcor : int, optional
        The memory of the quasi-Newton method, and of ``hess_inv``.
    eps, finite_diff_rel_step : float or array, optional
        The absolute or relative steps with which finite differences begin.
    maxls, iprint : int, optional
        They have no effect.
    **options
        Any keyword of `stepsizes.minimize`, such as ``method`` or ``gtol``. `workers` may also be
        a ``map`` for the finite differences. Others earn an ``OptimizeWarning``, as in SciPy.

    Returns
    -------
    scipy.optimize.OptimizeResult
        Its ``status`` is 0 on success, 1 at a limit, 99 after StopIteration and 2 otherwise. Its
        ``message`` names the test that held, and ``hess_inv`` is built from the last moves.

    Examples
    --------
    >>> import stepsizes as ss
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=ss.compat.minimizer).x.round(5)
    array([1., 1.])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints:
        raise ValueError("constraints are not supported: use bounds, or the option project.")
    if unknown := sorted(set(options) - _OPTIONS):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    options = {"gtol": tol, "maxfev": maxfun} | {k: options[k] for k in _OPTIONS & set(options)}
    _as_scipy_reads(options, len(x0))
    if maxls is not None:
        count("maxls", maxls, 1)
    mapper = options.pop("workers") if callable(options.get("workers")) else None
    options["jac"] = options.get("jac") or Differencing(math.inf, eps, finite_diff_rel_step, mapper)
    pairs = min(_MAXCOR, afforded_memory(len(x0)))
    if maxcor is not None:
        pairs = count("maxcor", maxcor, 1)
        given = {name for name, value in options.items() if value is not None}
        if not ({"method", "project", "regularizer"} & given or isinstance(options.get("M"), str)):
            options["method"] = (DiagonalLBFGS if options.get("M") is None else LBFGS)(pairs)
    moves: Any = _Moves(ftol and number("ftol", ftol), pairs)
    moves.callback = callback and _in_scipy_style(callback)
    with silenced():
        result = minimize(fun, x0, callback=moves, **options)
    shared = ("x", "fun", "jac", "nit", "nfev", "njev", "success", "message")
    answer = OptimizeResult({name: getattr(result, name) for name in shared})
    answer.update(status=_CODES.get(result.status, 2), hess_inv=moves.inverse_hessian(len(x0)))
    tolerance = _FTOL if ftol is None else ftol
    is_stuck = result.status in (Status.STALLED, Status.LINE_SEARCH_FAILED)
    if isinstance(options["jac"], Differencing):  # they may have been useless from the start
        is_stuck &= moves.first - result.fun > _PROGRESS * tolerance * max(abs(result.fun), 1)
    if moves.has_ended or (is_stuck and moves.least_decrease <= tolerance):
        message = (
            f"Converged by ftol: an iteration lowered f by at most {tolerance:.2g} of its size. "
            f"The test on the gradient, whose norm is {result.grad_norm:.2g}, is not met."
        )
        answer.update(success=True, status=0, message=message)
    if result.jac is None:
        answer.jac = np.full(len(x0), np.nan)
    if result.history is not None:
        answer.history = result.history
    if disp:
        print(answer.message)
    return answer


def _as_scipy_reads(options: dict[str, Any], n: int) -> None:
    """Put what L-BFGS-B tolerates, and `minimize` would refuse, into the latter's terms."""
    for limit, least in (("maxiter", 0), ("maxfev", 1)):
        if isinstance(options.get(limit), Real):
            options[limit] = math.ceil(min(max(options[limit], least), sys.maxsize))
    if options["gtol"] == math.inf:
        options["gtol"] = sys.float_info.max
    hess = options.get("hess")
    if isinstance(hess, str) or hasattr(hess, "initialize"):  # ways to approximate a Hessian
        options["hess"] = None
    if isinstance(options.get("bounds"), tuple) and len(options["bounds"]) == n:
        options["bounds"] = list(options["bounds"])  # SciPy's minimize knows only pairs


class _Moves(Observer):
    """Applies the test on the decrease of f, and keeps the last points for `hess_inv`."""

    def __init__(self, ftol: float | None, pairs: int) -> None:
        self._ftol = ftol
        self._points: deque[Point] = deque(maxlen=pairs + 1)
        self.first = self.least_decrease = self._lowest = math.inf
        self.has_ended = False

    def ends_run(self, point: Point, passes: bool) -> bool:
        # A nonmonotone method may stand still far above its lowest value.
        if self._points and point.f <= self._lowest:
            before = self._points[-1].f
            decrease = (before - point.f) / max(abs(before), abs(point.f), 1)
            self.least_decrease = min(self.least_decrease, decrease)
            self.has_ended = bool(self._ftol and decrease <= self._ftol and not passes)
        self.first = self.first if self._points else point.f
        self._lowest = min(self._lowest, point.f)
        self._points.append(point)
        return self.has_ended

    def inverse_hessian(self, n: int) -> Any:
        from scipy.optimize import LbfgsInvHessProduct

        points = self._points
        S, Y, kept = *np.empty((2, len(points), n)), 0
        while len(points) > 1:
            before, after = points.popleft(), points[0]
            S[kept], Y[kept] = after.x - before.x, after.g / after.scale - before.g / before.scale
            kept += bool(sys.float_info.min < np.einsum("i,i", S[kept], Y[kept]) < math.inf)
        return LbfgsInvHessProduct(S[:kept], Y[:kept])


def _in_scipy_style(callback: Callable[..., Any]) -> Callback:
    """SciPy passes x, or a result if the parameter's name asks for one, and ignores the answer."""
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def watch(state: State) -> None:
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=state.x, fun=state.fun, nit=state.nit))
        else:
            callback(state.x)

    return watch
