"""`solve`."""

from typing import Any

import numpy as np

from stepsizes._arguments import count, optional_step, with_hints
from stepsizes._linear.linear_solver import solve_with
from stepsizes._linear.options import TOL_HINT, checked_method, checked_request
from stepsizes._linear.stack import solve_stack
from stepsizes._monitor import Callback
from stepsizes._pytrees import call_flat
from stepsizes._result import Result
from stepsizes.operators._arrays import Array, Tree, ranks_of
from stepsizes.operators._internal import Operand, is_stack
from stepsizes.rules import Rule, SafeguardedBB


@with_hints(tol=TOL_HINT)
def solve(
    A: Any,
    b: Array,
    x0: Array = None,
    *,
    method: str | Rule | SafeguardedBB = "auto",
    M: Any = None,
    near_null: Array = None,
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

    With no tolerance given, x is about as accurate as a direct solver's. With one, the run
    succeeds when the recomputed residual has ``|b - A x| <= max(rtol |b|, atol)``, and iterates
    further only if `A` is badly scaled. If the rows of `A` sum to zero, so does x.

    `A` may have Dirichlet rows, which hold only their diagonal, even if their columns make it
    nonsymmetric. Those unknowns are eliminated, and ``|b|`` is the larger of the right-hand
    side's norms before and after the elimination.

    Parameters
    ----------
    A : matrix, operator or function
        A dense or sparse matrix of any backend, an object with ``shape`` and ``@`` or
        ``matvec``, or a function that returns ``A x``. An array or an operator of shape
        (..., n, n) is a stack of systems, with which `b` of shape (..., n) broadcasts.
    b : array or pytree
        Of shape (n,), or (n, k) for k right-hand sides. A stencil also takes its grid's shape.
        With a function, `b` of any shape is one vector, and so are nested dicts, lists and tuples
        of arrays.
    x0 : array or pytree, optional
        The start, shaped like `b`. The default is zero.
    method : str or rule
        One of `methods`, in any letter case, or a rule object. ``"auto"`` is CG. If `M` is not
        given, it adds Jacobi, and then a factorisation or multigrid when that will save time.
    M : matrix, operator, function or str, optional
        An approximate inverse of `A`, itself positive definite, or one of ``"jacobi"``,
        ``"amg"``, ``"cholesky"``, ``"convolution"`` and ``"nystrom"``.
    near_null : array, optional
        Of shape (n,) or (n, k): vectors that `A` nearly annihilates, such as rigid-body modes.
        Multigrid uses them, whether it is named or chosen.
    rtol : float, optional
        With only `atol` given, the run aims at that, and otherwise succeeds at the square root of
        the floating type's epsilon. With neither, the residual aims at ``epsilon**0.75`` and the
        estimated error at that square root. Where rounding prevents that, an x whose backward error
        is at rounding level succeeds.
    atol : float
        With ``b = 0`` the answer is zero at once, unless `x0` and a positive `atol` are given.
    maxiter : int, optional
        The default is ``max(10 n, 10000)``.
    first_step : float, optional
        The first step length, for rules such as BB1 that need one. The default is the Cauchy step.
    check : bool
        Whether to scan matrices for asymmetry and non-finite entries.
    check_every : int
        Skip the convergence test for up to this many iterations, if a rule knows its steps in
        advance. That saves GPU transfers and MPI reductions, but the run may stop later.
    callback : callable, optional
        Called with a `State` after each iteration. It stops the run by returning True or raising
        StopIteration.
    history : bool
        Whether to record each iteration, and estimate the extreme eigenvalues.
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
        pytree, whose numbers are arrays, and a failed solve gives NaN.

    Raises
    ------
    ValueError, TypeError
        If the input is wrong before any iteration.

    Warns
    -----
    ConvergenceWarning
        If the run fails, unless the user's own limit or callback ended it.

    See Also
    --------
    LinearSolver : The same for a sequence of systems.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> A, b = np.diag([20.0, 10.0, 2.0, 1.0]), np.ones(4)
    >>> result = ss.solve(A, b, method="bb1", first_step=1, rtol=0, atol=1e-8)
    >>> result.success, result.nit, result.x.round(6)
    (True, 24, array([0.05, 0.1 , 0.5 , 1.  ]))
    """
    if type(b) is not np.ndarray and (tree := Tree.of(b, "b")):
        return call_flat(solve, tree, locals(), ())
    ranks = ranks_of(Operand.comm_of(A) if comm is None else comm)
    with ranks.agreeing():
        how = checked_method(method, M, check, workers, ranks)
        first_step, check_every = optional_step(first_step), count("check_every", check_every, 1)
        how = how._replace(first_step=first_step, check_every=check_every)
        request = checked_request(rtol, atol, maxiter, callback, history, progress)
    return (solve_stack if is_stack(A) else solve_with)(A, b, x0, near_null, how, request)
