"""`solve`: its arguments."""

from typing import Any

from stepsizes._arguments import count, number, optional_step, optional_workers, with_hints
from stepsizes._linear.call import Call, Watching
from stepsizes._linear.operands import Operands
from stepsizes._linear.view import Settings
from stepsizes._methods import choose_method, is_auto
from stepsizes._monitor import Callback
from stepsizes._result import Result
from stepsizes.operators._arrays import Array, ranks_of
from stepsizes.operators._internal import BaseOperator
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

    The run succeeds when the recomputed residual has ``|b - A x| <= max(rtol |b|, atol)``. It
    may go on from there, if the rows of `A` differ hugely in scale or `x0` has hardly changed.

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
        One of `methods`, in any letter case, or a rule object. ``"auto"`` is CG. If `M` is not
        given, it adds Jacobi, and then a factorisation or multigrid when the steps will repay it.
    M : matrix, operator, function or str, optional
        An approximate inverse of `A`, itself positive definite, or one of ``"jacobi"``,
        ``"amg"``, ``"cholesky"`` and ``"nystrom"``.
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
        core that the process may use, but no more than ``OMP_NUM_THREADS`` or
        ``NUMBA_NUM_THREADS``, and 1 with `comm`. -1 is every core.
    comm : mpi4py.MPI.Comm, optional
        Each of its ranks then passes and gets its own slice of every vector.

    Returns
    -------
    Result
        In PyTorch and JAX, ``x`` is differentiable. Under JAX's transformations the result is a
        pytree, whose numbers are arrays.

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
        operands = Operands(A, b, x0, M)
    named = M.lower() if isinstance(M, str) else None
    automatic = M is None and is_auto(method)
    ranks.require_same(
        method=(name, automatic), M=named or M is None, x0=x0 is None, rtol=rtol, atol=atol,
        check=bool(check), first_step=first_step, check_every=check_every, columns=operands.sides,
    )  # fmt: skip
    watching = Watching(maxiter, callback, history, progress)
    call = Call(name, settings, is_auto(method), M, rtol, atol, check, watching, workers, ranks)
    return call.result(operands, b, x0)
