"""What a run returns, and what a callback sees."""

from dataclasses import dataclass, fields

import numpy as np

from stepsizes._status import Status
from stepsizes.operators._arrays import Array


@dataclass(frozen=True, eq=False)
class State:
    """The run just after an iteration, as a callback sees it.

    With many right-hand sides, `grad_norm` and `step` are those of the unfinished column with
    the largest residual.

    Attributes
    ----------
    x : array
        The iterate. It is the callback's own copy.
    nit : int
        The iterations taken so far.
    grad_norm : float
        The norm that the run tests: of the gradient, or of the residual.
    step : float
        The step just taken.
    fun : float or None
        The objective's value, in `minimize`.
    """

    x: Array
    nit: int
    grad_norm: float
    step: float
    fun: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """A record of every iteration, in NumPy arrays.

    Attributes
    ----------
    step : ndarray
        The `nit` step lengths.
    grad_norm : ndarray
        The `nit + 1` norms of the gradient or residual.
    fun : ndarray
        The `nit + 1` values of f: x.Ax / 2 - b.x in `solve`, and |F|^2 / 2 in `root`.
    backtracked : ndarray of bool
        For each iteration, whether the line search rejected its first trial.
    """

    step: Array
    grad_norm: Array
    fun: Array
    backtracked: Array

    def __repr__(self) -> str:
        return f"<History of {self.step.size} iterations>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `solve`, `minimize` or `root`. What a solver does not report is None.

    Attributes
    ----------
    x : array
        In the shape, namespace and device of ``b`` or ``x0``. It is finite, but for a
        failed solve under JAX's transformations, which gives NaN.
    success : bool
        Whether the stopping test holds on a freshly computed residual or gradient at `x`.
    status : Status
        Why the run ended.
    message : str
        The same in words, with what to try.
    method : str
        The method that ran, also when ``"auto"`` chose it.
    preconditioner : str or None
        The name of the preconditioner, if it was one of the library's.
    nit : int
        The iterations taken.
    residual_norm : float
        The 2-norm of ``b - A x`` or of ``F(x)``.
    error_estimate : float
        From `solve`: about how far `x` is from the solution, relative to its norm. It is usually
        too high. It cannot see a part of the spectrum that a short run has not met.
    nmatvec : int
        Matrix-vector products in `solve`: one for each iteration, a few to start and to verify, and
        those of set-up.
    fun : float or array
        ``f(x)`` from `minimize`, and ``F(x)`` from `root`.
    jac : array
        The gradient at `x`.
    grad_norm : float
        The norm of the projected gradient.
    nfev, njev : int
        Evaluations of the function and of the gradient.
    nhev : int
        Calls of ``hess`` or ``hessp``, or Hessian products by automatic differentiation.
    history : History
        If it was asked for.
    extreme_eigenvalues : (float, float)
        From `solve` with history: estimates of the least and greatest eigenvalue of A, or of M A.
        They lie inside the spectrum and cost no matvecs.
    condition_number : float
        Their ratio, which is a lower bound.
    columns : tuple of Result
        With many right-hand sides, the result for each. The whole then reports the worst status,
        the largest `nit` and `residual_norm`, and the sum of `nmatvec`.
    statuses : ndarray of Status
        For a stack of systems, that of each. The other fields report the worst.
    """

    success: bool
    status: Status
    message: str
    method: str
    preconditioner: str | None = None
    x: Array
    nit: int
    residual_norm: float | None = None
    error_estimate: float | None = None
    nmatvec: int | None = None
    fun: Array = None
    jac: Array = None
    grad_norm: float | None = None
    nfev: int | None = None
    njev: int | None = None
    nhev: int | None = None
    history: History | None = None
    extreme_eigenvalues: tuple[float, float] | None = None
    condition_number: float | None = None
    columns: "tuple[Result, ...] | None" = None
    statuses: Array = None

    def __repr__(self) -> str:
        values = ((own.name, getattr(self, own.name)) for own in fields(self))
        given = {name: value for name, value in values if value is not None}
        width = max(map(len, given))
        return "\n".join(f"{name:>{width}}: {_brief(value)}" for name, value in given.items())


def _brief(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, tuple):
        parts = (part.status.value if isinstance(part, Result) else _brief(part) for part in value)
        return f"({', '.join(parts)})"
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, threshold=6, precision=6).split())
    if hasattr(value, "shape"):  # printing it would fetch it from its device
        return f"<{type(value).__name__} of shape {tuple(value.shape)}>"
    return str(value)
