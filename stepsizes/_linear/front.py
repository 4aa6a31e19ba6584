"""`solve`: its arguments, and the shapes of its input and output."""

import dataclasses
import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from stepsizes._arguments import count, number, optional_step, optional_workers, with_hints
from stepsizes._linear.loop import LinearSolve
from stepsizes._linear.run import Settings
from stepsizes._methods import choose_method, is_auto
from stepsizes._monitor import Callback, Monitor
from stepsizes._result import Result
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.operators import _preconditioners
from stepsizes.operators._arrays import (
    Array,
    Space,
    common_space,
    ranks_of,
    shape_of,
)
from stepsizes.operators._engines import System, vectors_for
from stepsizes.operators._internal import (
    BaseOperator,
    ComplexOutputError,
    adapt,
    adapt_preconditioner,
)
from stepsizes.rules import Rule, SafeguardedBB


@with_hints(tol="Use rtol for a tolerance relative to |b|, or atol for an absolute one.")
def solve(
    A: Any,
    b: Array,
    x0: Array = None,
    *,
    method: str | Rule | SafeguardedBB = "auto",
    M: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    first_step: float | None = None,
    check: bool = True,
    check_every: int = 1,
    callback: Callback | None = None,
    history: bool = False,
    progress: bool = False,
    workers: int | None = None,
    comm: Any = None,
) -> Result:
    """Solve ``A x = b`` for a symmetric or Hermitian positive definite `A`.

    The run succeeds when the recomputed residual has ``|b - A x| <= max(rtol |b|, atol)``.

    Parameters
    ----------
    A : matrix, operator or function
        A dense or sparse matrix of any backend, an object with ``shape`` and ``@`` or
        ``matvec``, or a function that returns the product.
    b : array
        Of shape (n,), or (n, k) for k right-hand sides. A stencil also takes its grid's shape.
        With a function, `b` of any shape is one vector.
    x0 : array, optional
        The start, shaped like `b`. The default is zero.
    method : str or rule
        One of `methods`, in any letter case, or a rule object. ``"auto"`` is CG, with Jacobi if
        `M` is not given and the diagonal is known and varies.
    M : matrix, operator, function or str, optional
        An approximate inverse of `A`, itself positive definite, or ``"jacobi"`` or ``"amg"``.
    rtol : float, optional
        The default is the square root of the floating type's epsilon.
    atol : float
        With ``b = 0`` the answer is zero at once, unless `x0` and a positive `atol` are given.
    maxiter : int, optional
        The default is ``max(10 n, 10000)``.
    first_step : float, optional
        For the rules that start without a step of their own. The default is the Cauchy step.
    check : bool
        Whether to scan matrices for asymmetry and non-finite entries.
    check_every : int
        Let up to this many steps pass untested when the rule knows them in advance. They then
        need no transfer from a GPU and no MPI reduction, but the run may overshoot.
    callback : callable, optional
        Called with a `State` after each step. It stops the run by returning True or raising
        StopIteration.
    history : bool
        Whether to record each step, and estimate the extreme eigenvalues.
    progress : bool
        Whether to show a progress bar on standard error.
    workers : int, optional
        Threads for the fused kernels; the result does not depend on it. The default is every
        core that the process may use, or 1 with `comm`.
    comm : mpi4py.MPI.Comm, optional
        Each of its ranks then passes and gets its own slice of every vector.

    Returns
    -------
    Result
        In PyTorch, ``x`` is differentiable with respect to `b` and a tensor `A`.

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
    >>> import numpy as np, stepsizes as ss
    >>> A, b = np.diag([20.0, 10.0, 2.0, 1.0]), np.ones(4)
    >>> result = ss.solve(A, b, method="bb1", first_step=1, rtol=0, atol=1e-8)
    >>> result.success, result.nit, result.x.round(6)
    (True, 24, array([0.05, 0.1 , 0.5 , 1.  ]))
    """
    ranks = ranks_of(A._comm if comm is None and isinstance(A, BaseOperator) else comm)
    with ranks.agreeing():
        name, chosen = choose_method(method, "solve")
        settings = Settings(chosen, optional_step(first_step), count("check_every", check_every, 1))
        rtol, atol = None if rtol is None else number("rtol", rtol), number("atol", atol)
        workers = optional_workers(workers)
        operands = _Operands(A, b, x0, M)
    named = M.lower() if isinstance(M, str) else None
    automatic = M is None and is_auto(method)
    ranks.require_same(
        method=(name, automatic), M=named or M is None, x0=x0 is None, rtol=rtol, atol=atol,
        check=bool(check), first_step=first_step, check_every=check_every, columns=operands.sides,
    )  # fmt: skip

    def attempt(*dtypes: str) -> tuple[Monitor, Result]:
        space = operands.space(*dtypes, *ranks.gather(operands.space().type_name))
        with space.selected(), np.errstate(all="ignore"):
            sides = operands.split(space.convert(b, "b"))
            starts = [None] * len(sides) if x0 is None else operands.split(space.convert(x0, "x0"))
            vectors = vectors_for(space, sides[0], ranks, workers)
            most_steps = max(10 * vectors.total_size, 10_000)
            monitor = Monitor(vectors, maxiter, callback, history, progress, most_steps)
            action = operands.A._bind(vectors, "A", check)
            inverse = _preconditioners.jacobi_if_useful(action, vectors) if automatic else None
            if named is not None:
                inverse = _preconditioners.named(named, operands.A, action, vectors)
            elif operands.M is not None:
                inverse = operands.M._bind(vectors, "M", check)
            system = System(action, inverse, vectors, conjugate=chosen is None)
            tolerances = math.sqrt(vectors.eps) if rtol is None else rtol, atol
            with monitor:
                loop = LinearSolve(system, sides, starts, tolerances, settings, monitor)
                loop.run(operands.join)
            results = loop.results(name, "jacobi" if automatic and inverse else named)
            return monitor, operands.combine(results)

    try:
        monitor, result = attempt()
    except ComplexOutputError:  # a function turned out to be complex, so the solution is too
        monitor, result = attempt("complex")
    again = partial(
        solve, A, method=method, M=M, rtol=rtol or None, maxiter=maxiter, check=False, comm=comm
    )
    x = operands.space().backend.tie(A, b, result.x, lambda rhs: _adjoint(again(rhs), monitor))
    result = result if x is result.x else dataclasses.replace(result, x=x)
    return monitor.announce(result)


def _adjoint(result: Result, monitor: Monitor) -> Array:
    # Nobody can look at this run's status, so even the user's own limit earns a warning.
    if monitor.was_users_choice(result.status):
        warnings.warn(
            f"The gradient is inexact. {result.message}", ConvergenceWarning, stacklevel=2
        )
    return result.x


class _Operands:
    """The operators of a solve, and the way from the user's arrays to flat vectors and back."""

    def __init__(self, A: Any, b: Array, x0: Array, M: Any) -> None:
        if b is None:
            raise TypeError("b must be an array, but got None.")
        self._shape = shape = shape_of(b, "b")
        self.A = adapt(A, "A", shape)
        self.sides = self.A._count_columns(shape, "b", "A")
        if self.sides == 0:
            raise ValueError(f"b has shape {shape}: it has no columns to solve for.")
        one_vector = shape if self.sides is None else shape[:1]
        self.M = None if isinstance(M, str) else adapt_preconditioner(M, one_vector)
        flat = (self.A.shape[0],)
        fitting = (shape, flat, (*flat, 1)) if self.sides in (None, 1) else (shape,)
        if x0 is not None and shape_of(x0, "x0") not in fitting:
            raise ValueError(f"x0 has shape {shape_of(x0, 'x0')} but b has shape {shape}.")
        self._named = {"b": b, "x0": x0, "A": self.A._array}
        if isinstance(A, list | tuple):  # like any list, it goes with the arrays beside it
            self._named["A"] = A
        self.space()

    def space(self, *dtypes: str) -> Space:
        """Where the run's vectors live. M is approximate, so it sets no precision."""
        listed = isinstance(self._named["A"], list | tuple)
        space = common_space(self._named, (None if listed else self.A.dtype, *dtypes))
        if self.M is None:
            return space
        both = common_space({**self._named, "M": self.M._array}, (self.M.dtype,))
        widened = "complex" in both.type_name and "complex" not in space.type_name
        return common_space(self._named, (space.type_name, "complex")) if widened else space

    def split(self, array: Array) -> list[Array]:
        """The flat vectors of an array shaped like b."""
        xp = self.space().xp
        if not self.sides:
            return [xp.reshape(array, (self.A.shape[0],))]
        table = xp.reshape(array, (self.A.shape[0], self.sides))
        return [table[:, k] for k in range(self.sides)]

    def join(self, vectors: list[Array]) -> Array:
        """The array, shaped like b, of these flat vectors."""
        xp = common_space({"x": vectors[0]}).xp
        return xp.stack(vectors, axis=1) if self.sides else xp.reshape(vectors[0], self._shape)

    def combine(self, results: list[Result]) -> Result:
        """One result for all right-hand sides."""
        x = self.join([result.x for result in results])
        if not self.sides:
            return dataclasses.replace(results[0], x=x)
        worst = max(results, key=lambda result: list(Status).index(result.status))
        blame = "" if worst.success or self.sides == 1 else f"Column {results.index(worst)}: "
        whole = dataclasses.replace(
            worst,
            x=x,
            message=blame + worst.message,
            nit=max(result.nit for result in results),
            residual_norm=max(result.residual_norm or 0.0 for result in results),
            nmatvec=sum(result.nmatvec or 0 for result in results),
            columns=tuple(results),
        )
        # The history of the whole is that of the column that took longest.
        return dataclasses.replace(whole, history=max(results, key=lambda own: own.nit).history)
