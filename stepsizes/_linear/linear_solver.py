"""`LinearSolver`, which owns all that outlives a solve."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from stepsizes._arguments import with_hints
from stepsizes._linear.autograd import TiedSolve, is_differentiated
from stepsizes._linear.memory import Memories, Memory
from stepsizes._linear.operands import Operands, shape_of_b
from stepsizes._linear.options import TOL_HINT, Method, Request, checked_method, checked_request
from stepsizes._linear.run import solve_plainly
from stepsizes._linear.traced import solve_traced
from stepsizes._monitor import Callback, silenced
from stepsizes._result import Result
from stepsizes.operators._arrays import (
    Array,
    TracedError,
    common_space,
    ranks_of,
    type_name,
    uncompiled,
)
from stepsizes.operators._internal import Operand, checked_sides, require_size
from stepsizes.operators._preconditioners import checked_near_null
from stepsizes.rules import Rule, SafeguardedBB

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class LinearSolver:
    """Solve a sequence of systems, such as time steps or Newton steps, each building on the last.

    It keeps its checks, its layout of the matrix and its preconditioner, and counts the iterations
    of all solves towards setting one up. Where that saves time, it also keeps up to 16 vectors and
    starts each solve from the projection on earlier solutions. Printing it shows what it chose,
    and why. It can be pickled, and threads may share it.

    Parameters
    ----------
    A : matrix, operator or function
        Anything that `solve` takes. A matrix is copied: pass new values to `update`.
    n : int or tuple, optional
        The number of unknowns, or the shape of their grid. Only a plain function needs it.
    method, M, near_null, check, workers, comm
        As in `solve`.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong, or a matrix is not finite or not symmetric.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> solver = ss.LinearSolver(np.diag([1.0, 2.0]))
    >>> solver.solve(np.ones(2)).x
    array([1. , 0.5])
    >>> solver.update(np.diag([4.0, 2.0]))
    >>> solver.solve(np.ones(2)).x
    array([0.25, 0.5 ])
    """

    _near_null: Array
    """The last that was passed beside an operator that holds this solver."""

    @uncompiled
    def __init__(
        self,
        A: Any,
        n: int | tuple[int, ...] | None = None,
        *,
        method: str | Rule | SafeguardedBB = "auto",
        M: Any = None,
        near_null: Array = None,
        check: bool = True,
        workers: int | None = None,
        comm: Any = None,
    ) -> None:
        ranks = ranks_of(Operand.comm_of(A) if comm is None else comm)
        with ranks.agreeing():
            how = checked_method(method, M, check, workers, ranks)
            operand = Operand.snapshot(A, checked_sides(n), how.check, None)
            require_size(n, operand.shape)
            near_null = checked_near_null(near_null, operand.shape[0], operand.dtype, ranks)
            if how.M is not None:
                Operand.of_preconditioner(M, operand.grid or operand.shape[:1])
        if how.check:
            operand.check_across_ranks()
        self._arguments = {"method": method, "M": M, "comm": comm}
        self._A, self._method = operand, how._replace(near_null=near_null, is_reused=True)
        self._memories: Memories = {}

    @classmethod
    def _held_by_operator(cls, A: Operand) -> "LinearSolver":
        """That of `as_operator`, whose method comes with each call."""
        solver = object.__new__(cls)
        solver._A, solver._near_null, solver._memories = A, None, {}
        return solver

    def _current(self) -> Operand:
        """A, or a new snapshot if an optimiser has changed it in place."""
        A = self._A
        if (followed := A.followed()) is not A:
            self._A = followed
        return followed

    @with_hints(tol=TOL_HINT)
    def solve(
        self,
        b: Array,
        x0: Array = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        maxiter: int | None = None,
        callback: Callback | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Result:
        """Solve ``A x = b`` for the present matrix.

        Parameters
        ----------
        b, rtol, atol, maxiter, callback, history, progress
            As in `stepsizes.solve`.
        x0 : array, optional
            The start, unless the projection on earlier solutions has a smaller residual.

        Returns
        -------
        Result
        """
        with self._method.ranks.agreeing():
            request = checked_request(rtol, atol, maxiter, callback, history, progress, True)
            operands = Operands(self._current(), b, x0, self._method.M)
        return _solve_in_any_mode(operands, self._method, request, self._memories)

    @uncompiled
    def update(self, A: Any) -> None:
        """Go on with another matrix of the same shape.

        A factor is computed anew, on the old analysis. A multigrid is kept until its extra
        iterations have cost as much as new values. The pattern may change too.

        Parameters
        ----------
        A : matrix, operator or function
            Anything that `stepsizes.solve` takes.

        Raises
        ------
        ValueError, TypeError
            If `A` has another shape, or is not finite or not symmetric. The solver is then as it
            was.
        """
        earlier = self._A
        with self._method.ranks.agreeing():
            shape = earlier.grid or earlier.shape[:1]
            operand = Operand.snapshot(A, shape, self._method.check, earlier)
            if operand.shape != (before := earlier.shape):
                raise ValueError(f"A has shape {operand.shape} but must have shape {before}.")
        if self._method.check:
            operand.check_across_ranks()
        self._A = operand

    @with_hints(tol=TOL_HINT)
    def inverse(
        self, *, rtol: float | None = None, atol: float = 0.0, maxiter: int | None = None
    ) -> "LinearOperator":
        """Return the inverse of `A` as an operator, for ``eigsh``, ``lobpcg`` or a solver's ``M``.

        Each matvec is a solve from zero, with the solver's latest matrix. It raises RuntimeError
        if that solve fails. An x at rounding level is returned even if it misses the tolerance.

        Parameters
        ----------
        rtol, atol, maxiter
            As in `stepsizes.solve`.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It takes NumPy arrays, whatever library `A` is of.

        Examples
        --------
        >>> import stepsizes as ss
        >>> from scipy.sparse.linalg import eigsh
        >>> A = ss.operators.Laplacian(99).tocsr()
        >>> eigsh(A, 1, sigma=0, OPinv=ss.LinearSolver(A).inverse())[0].round(6)
        array([0.000987])
        """
        from scipy.sparse.linalg import LinearOperator

        A, request = self._A, checked_request(rtol, atol, maxiter, accepts_rounding=True)
        apply = partial(self._apply_inverse, request)
        dtype = common_space({"A": A.array}, (A.dtype,)).type_name
        return LinearOperator(A.shape, apply, apply, apply, dtype, apply)

    def _apply_inverse(self, request: Request, b: Array) -> Array:
        A, b = self._current(), np.asarray(b)
        space = common_space({"A": A.array}, (A.dtype, type_name(b.dtype)))
        with silenced():
            operands = Operands(A, space.convert(b, "b"), None, self._method.M)
            result = _solve_in_any_mode(operands, self._method, request, self._memories)
        if not result.success:
            raise RuntimeError(f"A solve for the inverse failed. {result.message}")
        return operands.space.backend.to_host(result.x)

    def _arguments_now(self) -> dict[str, Any]:
        how = self._method
        settings = {"near_null": how.near_null, "check": how.check, "workers": how.workers}
        return settings | self._arguments | {"A": self._current().operator}

    def _choices(self) -> list[tuple[Any, ...]]:
        each = list(self._memories.items())
        return [(space, own.chosen, own.is_recoverable) for (space, _), own in each]

    def __getstate__(self) -> dict[str, Any]:  # for a subclass
        return {"arguments": self._arguments_now(), "choices": self._choices()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "arguments" in state:
            LinearSolver.__init__(self, **state["arguments"])
        for space, chosen, is_recoverable in state["choices"]:
            chosen = chosen if self._method.chooses_preconditioner else None
            memory = Memory(chosen=chosen, is_recoverable=is_recoverable)
            self._memories[space, self._method.key] = memory

    def __repr__(self) -> str:
        method, lines = self._method, []
        for ((library, _, dtype), _), memory in list(self._memories.items()):
            in_use, total = memory.system and memory.system.preconditioner, memory.total
            M = repr(in_use.name) if in_use else None if method.M is None else "the given one"
            lines.append(
                f"{library} {dtype}: M is {M}; {total.columns} right-hand sides have taken "
                f"{total.iterations} iterations; {len(memory.basis.vectors)} vectors span earlier "
                "solutions."
            )
            none = ["No further set-up was forecast to save time."] * method.chooses_preconditioner
            lines += [f"  {reason}" for reason in memory.reasons or none]
        title = f"LinearSolver for {self._A.shape[0]:,} unknowns, by {method.name}"
        return "\n".join([title, *(lines or ["No solve yet."])])


def solve_with(
    A: Any, b: Array, x0: Array, near_null: Array, method: Method, request: Request
) -> Result:
    """Solve once, or with the solver that an operator from `as_operator` holds."""
    ranks, memories = method.ranks, None
    with ranks.agreeing():
        operand = Operand.of(A, "A", shape_of_b(b))
        if near_null is not None or ranks.count > 1:
            near_null = checked_near_null(near_null, operand.shape[0], operand.dtype, ranks)
            method = method._replace(near_null=near_null)
        if operand.is_reused:
            solver = operand.held_solver(LinearSolver._held_by_operator)
            is_same = near_null is None or np.array_equal(near_null, solver._near_null)
            if not all(ranks.gather(is_same)):
                solver._near_null, solver._memories = near_null, {}
            operand, memories = solver._current(), solver._memories
            method = method._replace(near_null=solver._near_null, is_reused=True)
        operands = Operands(operand, b, x0, method.M)
    return _solve_in_any_mode(operands, method, request, memories)


def _solve_in_any_mode(
    operands: Operands, method: Method, request: Request, memories: Memories | None
) -> Result:
    """Plainly, under PyTorch's autograd, or under JAX's tracing. The arrays decide which."""
    if method.ranks.count > 1:
        method.ranks.require_same(
            method=(method.name, method.chooses_preconditioner), M=method.named or method.M is None,
            x0=operands.x0 is None, rtol=request.rtol, atol=request.atol, check=method.check,
            first_step=method.first_step, check_every=method.check_every, columns=operands.count,
        )  # fmt: skip
    backend = operands.space.backend
    if not backend.has_derivatives:
        return solve_plainly(operands, method, request, memories)[0]
    if is_differentiated(operands):
        return TiedSolve(operands, method, request, memories).result()
    can_be_traced = method.rule is None and not request.is_watched
    if not (can_be_traced and backend.is_traced(operands.b, operands.x0, operands.A.array)):
        try:
            return solve_plainly(operands, method, request, memories)[0]
        except TracedError:  # a function turned out to close over a traced array
            if not can_be_traced:
                raise
    return solve_traced(operands, method, request)
