"""Drop-in replacements that follow SciPy's conventions."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from stepsizes._descent.front import minimize
from stepsizes._linear.front import solve
from stepsizes._monitor import Callback, silenced
from stepsizes._result import State
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, common_space, shape_of

__all__ = ["cg", "minimizer"]

_OPTIONS = set(inspect.signature(minimize).parameters) - {"fun", "x0"}
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.CALLBACK: 99,
}


def cg(
    A: Any,
    b: Array,
    x0: Array = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Array], Any] | None = None,
) -> tuple[Array, int]:
    """Conjugate gradients with the signature of ``scipy.sparse.linalg.cg``.

    Like SciPy's, it does not check the matrix and never warns. Unlike SciPy's, it verifies success.

    Parameters
    ----------
    A, b, x0, rtol, atol, maxiter, M
        As in SciPy. `x0` may be ``"Mb"``.
    callback : callable, optional
        Called with each iterate.

    Returns
    -------
    x : array
        A flat vector.
    info : int
        0 on success, the number of iterations if the tolerance was not reached, and -1 after a
        breakdown.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> ss.compat.cg(np.diag([1.0, 2.0]), np.ones(2))
    (array([1. , 0.5]), 0)
    """
    shape = shape_of(b, "b")
    if len(shape) != 1 and shape[1:] != (1,):
        raise ValueError(f"b must have shape (n,) or (n, 1), but has shape {shape}.")
    if len(shape) == 2:
        space = common_space({"b": b}, (getattr(A, "dtype", None),))
        b = space.convert(b, "b")[:, 0]
    if isinstance(x0, str) and x0 == "Mb":
        x0 = b if M is None else M @ b

    def watch(state: State) -> None:
        assert callback is not None
        callback(state.x)

    with silenced():
        result = solve(
            A, b, x0, method="cg", M=M, rtol=rtol, atol=atol, maxiter=maxiter, check=False,
            callback=None if callback is None else watch,
        )  # fmt: skip
    unfinished = result.status in (Status.MAX_ITERATIONS, Status.STALLED, Status.CALLBACK)
    return result.x, 0 if result.success else max(result.nit, 1) if unfinished else -1


def minimizer(
    fun: Callable[..., Any],
    x0: Array,
    *,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """`stepsizes.minimize` as a ``method`` of ``scipy.optimize.minimize``.

    Parameters
    ----------
    fun, x0, constraints, callback
        SciPy passes these. Constraints are refused.
    tol, maxfun : optional
        SciPy's names for ``gtol`` and ``maxfev``.
    disp : bool
        Whether to print the closing message.
    **options
        Any keyword of `stepsizes.minimize`, such as ``method`` or ``gtol``. Others earn an
        ``OptimizeWarning``, as in SciPy.

    Returns
    -------
    scipy.optimize.OptimizeResult
        Its ``status`` is 0 on success, 1 at a limit, 99 after StopIteration and 2 otherwise.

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
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    options = {"gtol": tol, "maxfev": maxfun} | {k: options[k] for k in _OPTIONS & set(options)}
    if isinstance(options.get("bounds"), tuple) and len(options["bounds"]) == len(x0):
        options["bounds"] = list(options["bounds"])  # SciPy's minimize knows only pairs
    with silenced():
        result = minimize(fun, x0, callback=callback and _in_scipy_style(callback), **options)
    if disp:
        print(result.message)
    shared = ("x", "fun", "jac", "nit", "nfev", "njev", "success", "message")
    extra = {} if result.history is None else {"history": result.history}
    return OptimizeResult(
        {name: getattr(result, name) for name in shared},
        status=_CODES.get(result.status, 2),
        **extra,
    )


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
