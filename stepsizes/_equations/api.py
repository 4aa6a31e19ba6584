"""`root`: its arguments and its result."""

from collections.abc import Callable
from typing import Any

from stepsizes._arguments import limits, number, with_args, with_hints
from stepsizes._equations.anderson import AndersonRun, ContractionRun
from stepsizes._equations.convergence import ConvergenceTest
from stepsizes._equations.jacobian import JacobianPreconditioner
from stepsizes._equations.loop import EquationLoop, Turn
from stepsizes._equations.system import Equations
from stepsizes._equations.view import EquationRun
from stepsizes._methods import choose_method, is_auto
from stepsizes._monitor import Callback, Watch
from stepsizes._nonlinear.implicit import CountedCalls, by_root, equation_of, tied
from stepsizes._nonlinear.local import checked_pattern
from stepsizes._nonlinear.start import Start, checked_name
from stepsizes._pytrees import call_flat
from stepsizes._result import Result
from stepsizes.operators._arrays import Array, Tree, ranks_of
from stepsizes.rules import BB1, Rule


@with_hints(
    tol="Use rtol for a tolerance relative to |F(x0)|, or atol for an absolute one.",
    jac="It needs no Jacobian.",
)
def root(
    fun: Callable[..., Array],
    x0: Array,
    args: Any = (),
    *,
    method: str | Rule = "auto",
    M: Any = None,
    jac_sparsity: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    maxfev: int | None = None,
    first_step: float | None = None,
    callback: Callback | None = None,
    history: bool = False,
    progress: bool = False,
    workers: int | None = None,
    comm: Any = None,
) -> Result:
    """Solve ``F(x) = 0`` without a Jacobian, which need not be symmetric.

    The run succeeds when ``|F(x)| <= max(rtol |F(x0)|, atol)``.

    Without `rtol`, a residual above `atol` must also pass a test that depends on neither the start
    nor the units: Newton's step from x, estimated by about a dozen evaluations, changes no variable
    by more than 6e-6 of itself (5e-3 in single precision). A run that stagnates may count as zero
    the variables that are at rounding level beside the largest one.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gives F(x), shaped like x.
    x0 : array or pytree
        A real or complex start of any shape and backend, or nested dicts, lists and tuples of such.
    args : tuple
        Further arguments of `fun`.
    method : str or rule
        ``"anderson"``, which keeps at most 20 pairs of vectors, or a secant rule, which moves along
        F or against it with the search of La Cruz, Martinez and Raydan (2006). ``"auto"`` is
        Anderson, preconditioned in a long run by a local Jacobian if one can be recovered. Whenever
        it stops making headway, it takes turns with runs from `x0`: by accelerated fixed-point
        iteration, by ABBmin and by BB1.
    M : matrix, operator, function or {"amg", "cholesky"}, optional
        A fixed approximation of the inverse Jacobian, which need not be symmetric. A name sets that
        preconditioner up from the symmetric part of the recovered Jacobian.
    jac_sparsity : matrix, optional
        Nonzero wherever the Jacobian may be. It spares the evaluations that finding that takes.
    rtol : float, optional
        The default is the square root of the floating type's epsilon. With neither tolerance
        given, a residual as small as rounding x allows is a root too.
    atol : float
        The absolute tolerance. Given alone, the run aims at it.
    maxiter, maxfev : int, optional
        Hard limits on iterations and on evaluations. The default is ``max(10 n, 20000)``
        iterations.
    first_step : float, optional
        The first trial step. The default is ``1 / max|F|``, or 1 with `M`.
    callback, history, progress, workers, comm
        As in `solve`. Steps that go along F, and not against it, are reported as negative.

    Returns
    -------
    Result
        After a failure, ``x`` is the point with the smallest residual. In PyTorch's autograd and
        under ``jax.grad``, it has first derivatives with respect to `args` and what `fun` closes
        over.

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
    >>> import numpy as np, stepsizes as ss
    >>> ss.root(lambda x: x - np.cos(x), [0.0]).x.round(6)
    array([0.739085])
    """
    if tree := Tree.of(x0, "x0"):
        return call_flat(root, tree, locals(), ("fun",))
    ranks = ranks_of(comm)
    with ranks.agreeing():
        name, rule = choose_method(method, "root")
        bound = with_args(fun, args)
        rtol, atol = None if rtol is None else number("rtol", rtol), number("atol", atol)
        most_evaluations, first_step, workers = limits(maxfev, first_step, workers)
        M = checked_name(M, (automatic := is_auto(method)) or rule is None, "anderson")
    named = M if isinstance(M, str) else None
    ranks.require_same(
        method=(name, automatic), M=named or M is None, rtol=rtol, atol=atol, maxfev=maxfev,
        first_step=first_step,
    )  # fmt: skip
    watching = maxiter, callback, history, progress
    with Start(x0, ranks, workers) as start, Watch(start.vectors, start.shape, watching) as watch:
        equations = Equations(bound, start, start.bound(M, is_symmetric=False), most_evaluations)
        test = ConvergenceTest(equations, rtol, atol)
        known = named, checked_pattern(jac_sparsity, start.vectors, "jac_sparsity"), test.tolerance
        may_recover = named or (automatic and M is None)
        jacobian = JacobianPreconditioner(equations, *known) if may_recover else None
        runs = []
        if automatic or rule is None:
            runs.append(Turn("anderson", AndersonRun(equations, first_step, jacobian).move))
        if automatic:
            runs.append(Turn("anderson", ContractionRun(equations).move))
        if rule:
            runs.append(Turn(name, EquationRun(equations, rule, first_step, test.tolerance).move))
        if automatic:
            last = EquationRun(equations, BB1(), first_step or 1.0, test.tolerance)
            runs.append(Turn("bb1", last.move))
        result = EquationLoop(equations, test, watch, runs).result(start, jacobian)
    if start.dependence:
        counted = CountedCalls(bound, most_evaluations - equations.nfev)
        solved = by_root(root, start)
        equation = equation_of(lambda x: start.shaped(counted(x)), solved, result.x, start)
        result = tied(result, start, equation, {}, counted)
    return watch.announce(result)
