"""`solve` under a compiler's transformations, where no array has a value yet."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from stepsizes._linear import derivatives, traced_run
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request, default_maxiter
from stepsizes._linear.solver import Solver
from stepsizes._linear.traced_run import Remark, Settings, TracedSystem
from stepsizes._result import Result
from stepsizes._status import ConvergenceWarning, Status, sentences
from stepsizes.operators._arrays import Array, Ranks, TracedError, Vectors, tracking_derivatives
from stepsizes.operators._engines import BoundOperator, plain_vectors, scaling, tracing_engine
from stepsizes.operators._internal import allowed_asymmetry
from stepsizes.operators._preconditioners import requirements

_LEAVES = "x", "success", "nit", "nmatvec", "residual_norm", "_status", "_remark"
# The second release stored a status as its place in this list.
_RELEASED_STATUSES = (
    Status.CONVERGED, Status.MAX_ITERATIONS, Status.STALLED,
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE, Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE,
)  # fmt: skip


class TracedResult(Result):
    """Its numbers are arrays. `status` and `message` can be read once those have values."""

    _status: Array
    _remark: Array

    @property
    def status(self) -> Status:
        """That of the worst member of a batch."""
        return list(Status)[int(np.max(self._status))]

    @property
    def message(self) -> str:
        """The same in words."""
        return sentences(self.status.message, list(Remark)[int(np.max(self._remark))].value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cause" in state:
            places = np.array([list(Status).index(own) for own in _RELEASED_STATUSES])
            status = places[np.asarray(state.pop("_cause"))]
            state |= {"_status": status, "_remark": np.zeros_like(status)}
        vars(self).update(state)

    def __repr__(self) -> str:
        try:
            return super().__repr__()
        except TypeError:
            return "<Result, being traced>"


def _built(names: tuple[str | None, ...], leaves: Any) -> TracedResult:
    result = object.__new__(TracedResult)
    vars(result).update(zip(("method", "preconditioner", *_LEAVES), (*names, *leaves), strict=True))
    return result


@cache
def _engine() -> Any:
    def flatten(result: TracedResult) -> Any:
        return [getattr(result, name) for name in _LEAVES], (result.method, result.preconditioner)

    engine = tracing_engine()
    engine.register(TracedResult, flatten, _built)
    return engine


def _warn(statuses: Array) -> None:
    for place in np.unique(statuses):
        if warning := derivatives.warning_for(list(Status)[place]):
            warnings.warn(warning, ConvergenceWarning, stacklevel=1)


def solve_traced(solver: Solver, operands: Operands, method: Method, request: Request) -> Result:
    """Run CG. Whatever depends on no traced array is checked and set up as usual."""
    engine, space, n = _engine(), operands.space, operands.A.shape[0]
    with space.selected():
        with engine.at_once():
            like = space.xp.zeros(n, dtype=space.dtype)
            vectors = plain_vectors(space, like, Ranks(), None)
            prepared = _prepared(solver, operands, vectors, method)
        with tracking_derivatives():
            A, M, name, diagonal = prepared or _unprepared(operands, vectors, method)
            # Dirichlet rows are found again in the program, which needs the matrix that has them.
            matvecs = A.exact if A.set_dirichlet else A.apply, M and M.apply
            programs = [own and engine.Program.of(own, like) for own in matvecs]
            b, x0 = (
                own if own is None else operands.table(own, "b")
                for own in (operands.b, operands.x0)
            )
            size = space.xp.max(abs(diagonal), initial=0) if diagonal is not None else None
            weights = M.diagonal() if M and M.is_diagonal and not A.matrix else None
        checks_entries = operands.A.is_matrix and method.check and not prepared
        settings = Settings(
            request.tolerances(vectors.eps, method.is_auto),
            maxiter=min(
                default_maxiter(n) if request.maxiter is None else request.maxiter, 2**31 - 1
            ),
            has_own_maxiter=request.maxiter is not None,
            is_symmetric=A.is_symmetric and not A.set_dirichlet,
            M_is_symmetric=M is None or M.is_symmetric,
            M_is_diagonal=M is None or M.is_diagonal,
            allowed_asymmetry=allowed_asymmetry(vectors.eps) if checks_entries else None,
            has_dirichlet_rows=A.set_dirichlet is not None,
            probes_for_penalties=method.chooses_preconditioner and not (A.matrix or M),
        )
        system = TracedSystem(*programs, diagonal, weights, size)  # type: ignore[call-arg]
        rules = engine.Rules(traced_run.solve, traced_run.solve_for_derivative, _warn)
        x, (status, remark, nit, nmatvec, norm) = engine.solve((rules, settings), system, b, x0)
    xp = space.xp
    numbers = xp.all(status == 0), xp.max(nit), xp.sum(nmatvec), xp.max(norm)
    return _built(("cg", name), (operands.shaped(x), *numbers, xp.max(status), xp.max(remark)))


_Prepared = tuple[BoundOperator, BoundOperator | None, str | None, Array]
"""A, M, the name of M, and the diagonal of A if it may be badly scaled."""


def _prepared(
    solver: Solver, operands: Operands, vectors: Vectors, method: Method
) -> _Prepared | None:
    """None if A or M depends on traced arrays."""
    try:
        cache = solver.caches.get(operands.space.key) or solver.new_cache()
        prepared = cache.prepared.for_solve(operands.A, operands.M, vectors, method)
        if method.named:
            if requirements(method.named, prepared.system.A).entries:
                prepared.recover()
            prepared.use_current(method.named)
        elif method.chooses_preconditioner:
            prepared.use_diagonal()
        known = prepared.diagonal if prepared.system.A.matrix else None
        is_extreme = known and vectors.scale_for(known.greatest) != 1
        is_badly_scaled = known and (is_extreme or prepared.row_scales(method.is_auto))
    except TracedError:
        if method.named and not (method.named == "jacobi" and operands.A.array is not None):
            raise TypeError(
                f"M={method.named!r} is set up from the values of A, which a transformation hides. "
                "Build it outside from a nearby matrix, such as stepsizes.operators.Multigrid(A0)."
            ) from None
        return None
    system, in_use = prepared.system, prepared.preconditioner
    return (
        system.A,
        system.M,
        in_use and in_use.name,
        system.A.diagonal() if is_badly_scaled else None,
    )


def _unprepared(operands: Operands, vectors: Vectors, method: Method) -> _Prepared:
    A, xp = operands.A.bind(vectors, "A", False), vectors.xp
    wants_jacobi = method.named == "jacobi" or method.chooses_preconditioner
    is_wanted = wants_jacobi or (A.matrix and (method.check or method.is_auto))
    diagonal = A.diagonal() if is_wanted else None
    if operands.M is not None:
        with _engine().at_once():
            return A, operands.M.bind(vectors, "M", False), None, diagonal
    if not wants_jacobi or diagonal is None:
        return A, None, None, diagonal
    sizes = xp.abs(diagonal)
    M = scaling(xp.astype(1 / xp.where(sizes > 0, sizes, 1), vectors.dtype))
    return A, M, "jacobi", diagonal
