"""A drop-in for SciPy's `cg`."""

import itertools
import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from stepsizes._linear.linear_solver import solve_with
from stepsizes._linear.options import checked_method, checked_request
from stepsizes._monitor import silenced
from stepsizes._result import Result
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.operators._arrays import Array, Ranks, common_space, ranks_of, shape_of
from stepsizes.operators._engines import plain_vectors
from stepsizes.operators._internal import Operand, is_matrix

_INDEFINITE = Status.NOT_POSITIVE_DEFINITE, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE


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

    Like SciPy's, it does not check the matrix, and often solves one that is not positive definite.
    Unlike SciPy's, it verifies success, and warns of a breakdown.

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
        x0 = b if M is None else Operand.of(M, "M", shape[:1]).operator @ b
    if atol is None or isinstance(atol, str):  # older versions of SciPy took None and "legacy"
        raise ValueError(f"atol must be a number that is not negative, but got {atol!r}.")
    rtol, atol = (sys.float_info.max if own == math.inf else own for own in (rtol, atol))
    watch = None if callback is None else _Watch(callback)
    options = {"rtol": rtol, "atol": atol, "maxiter": maxiter, "M": M}
    run = partial(_bare_solve, A, b)
    with silenced():
        result = run(x0, callback=watch and (lambda state: watch(state.x)), **options)
        if watch and watch.stop:
            raise watch.stop
        if result.success or (result.status is Status.MAX_ITERATIONS and maxiter is not None):
            return result.x, 0 if result.success else max(result.nit, 1)
        if result.status in (Status.NOT_SYMMETRIC, Status.SINGULAR) and is_matrix(A):
            with suppress(ValueError):  # a check finds identity rows and penalty rows
                if (checked := run(x0, check=True, **options)).success:
                    return checked.x, 0
        # CG often solves what theory does not cover, if nothing stops it at the first bad sign.
        if result.status is not Status.NON_FINITE:
            x, info = _unguarded_cg(A, b, x0, result, watch, options)
            if x is not None and run(x, rtol=rtol, atol=atol, maxiter=0).success:
                return x, 0
            if x is not None and info and maxiter is not None:
                return x, info
    if result.status in (Status.MAX_ITERATIONS, Status.STALLED):
        return result.x, max(result.nit, 1)
    # Clients such as scikit-fem test only for a positive info.
    warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result.x, -1


def _bare_solve(
    A: Any, b: Array, x0: Array, *, M: Any = None, check: bool = False, **limits: Any
) -> Result:
    """As `solve` by CG, but with SciPy's test alone, and with x0's part in a null space kept."""
    method = checked_method("cg", M, check, None, ranks_of(Operand.comm_of(A)))
    return solve_with(A, b, x0, None, method, checked_request(**limits, is_bare=True))


class _Watch:
    """Passes iterates to a callback, whose StopIteration is an error as it is in SciPy."""

    def __init__(self, callback: Callable[[Array], Any]) -> None:
        self.callback = callback
        self.stop: StopIteration | None = None

    def __call__(self, x: Array) -> None:
        try:
            self.callback(x)
        except StopIteration as stop:
            self.stop = stop
            raise


def _unguarded_cg(
    A: Any, b: Array, x0: Array, failed: Result, watch: _Watch | None, options: dict[str, Any]
) -> tuple[Array, int]:
    """SciPy's own run from the start, with matvecs on b's device. x is None unless finite."""
    from scipy.sparse.linalg import LinearOperator, cg as scipy_cg

    n, space = failed.x.shape[0], common_space({"x": failed.x})
    iterations = itertools.count(1)

    def fetched(given: Any) -> Array:
        return space.backend.to_host(space.convert(given, "b")).reshape(n)

    def on_host(given: Any, name: str) -> Any:
        if given is None or isinstance(given, str):
            return None
        bound = Operand.of(given, name, (n,)).bind(vectors, name, check=False)
        return LinearOperator(
            (n, n), lambda v: fetched(bound.apply(space.convert(v, "x"))), dtype=space.type_name
        )

    def unseen(x: Array) -> None:
        if watch and next(iterations) > failed.nit:
            watch.callback(space.convert(x.copy(), "x"))

    # Only curvature of the wrong sign ends our own run early enough for a longer one to succeed.
    is_early = failed.status in _INDEFINITE
    briefly = 2 * failed.nit + 10 * min(n, 1000)
    most = options["maxiter"] or max(10 * n, 100) if is_early else briefly
    with space.selected(), np.errstate(all="ignore"):
        vectors = plain_vectors(space, failed.x, Ranks(), None)
        maxiter = int(min(most, options["maxiter"] or most))
        limits = {"M": on_host(options["M"], "M"), "maxiter": maxiter}
        start = None if x0 is None else fetched(x0)
        x, info = scipy_cg(on_host(A, "A"), fetched(b), start, callback=unseen, **options | limits)
        return space.convert(x, "x") if np.isfinite(x).all() else None, info
