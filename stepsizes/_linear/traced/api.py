"""What is settled while a solve is traced: its operators, its checks and where it is to run."""

import math
from functools import cache
from typing import Any, NamedTuple

from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request
from stepsizes._linear.probing import BADLY_SCALED
from stepsizes._linear.system import System
from stepsizes._linear.traced import host, run
from stepsizes._linear.traced.result import Outcome, TracedResult, built, flattened
from stepsizes._linear.traced.system import Settings, TracedSystem
from stepsizes._result import Result
from stepsizes.operators import _engines, _preconditioners as registry
from stepsizes.operators._arrays import Array, Ranks, TracedError, Vectors, tracking_derivatives
from stepsizes.operators._engines import BoundOperator, is_large, plain_vectors, scaling
from stepsizes.operators._internal import allowed_asymmetry
from stepsizes.operators._preconditioners import BuiltIn, Hints


@cache
def engine() -> Any:
    """JAX's, which knows of our results."""
    module = _engines.tracing_engine()
    module.register(TracedResult, flattened, built)
    return module


class _Operators(NamedTuple):
    A: BoundOperator
    M: BoundOperator | None
    name: str | None
    """That of M."""
    diagonal: Array
    """That of A, if it may be badly scaled."""


def solve_traced(operands: Operands, method: Method, request: Request) -> Result:
    """Run CG. Whatever depends on no traced array is checked and set up as usual."""
    jax, space, n = engine(), operands.space, operands.A.shape[0]
    with space.selected():
        with jax.at_once():
            like = space.xp.zeros(n, dtype=space.dtype)
            vectors = plain_vectors(space, like, Ranks(), None)
            prepared = _prepared(operands, vectors, method)
        with tracking_derivatives():
            A, M, name, diagonal = prepared or _unprepared(operands, vectors, method)
            # Dirichlet rows are found again in the program, which needs the matrix that has them.
            program = jax.Program.of(A.exact if A.set_dirichlet else A.apply, like)
            if method.named == "nystrom" and name is None:
                M, name = registry.traced_nystrom(program.on_columns, vectors), method.named
            if method.named == "convolution" and name is None:
                M, name = registry.traced_convolution(A, vectors, is_named=True), method.named
            b = operands.table(operands.b, "b")
            x0 = None if operands.x0 is None else operands.table(operands.x0, "x0")
            may_leave = name != method.named if method.named else method.chooses_preconditioner
            sends_arrays = may_leave and operands.A.is_matrix
            stored = jax.stored_arrays(operands.A.array, space) if sends_arrays else ()
            weights = M.diagonal() if M and M.is_diagonal and not A.matrix else None
        plan = host.plan(program, stored, b, vectors, method) if may_leave else None
        is_on_cpu = not vectors.backend.is_gpu(space.device) and jax.is_on_one_device(b)
        if may_leave and not (plan or M or A.matrix) and is_large(n) and is_on_cpu:
            M, name = _convolution(A, vectors)
        checks_entries = operands.A.is_matrix and method.check and not prepared
        settings = Settings(
            request.tolerances(vectors.eps, method.is_auto),
            maxiter=min(request.limit(vectors), 2**30),
            has_own_maxiter=request.maxiter is not None,
            is_matrix=bool(A.matrix),
            is_symmetric=A.is_symmetric and not A.set_dirichlet,
            M_is_symmetric=M is None or M.is_symmetric,
            M_is_diagonal=M is None or M.is_diagonal,
            allowed_asymmetry=allowed_asymmetry(vectors.eps) if checks_entries else None,
            has_dirichlet_rows=A.set_dirichlet is not None,
            preconditions_by_scales=method.chooses_preconditioner and not (A.matrix or M),
            host=plan,
            grid=A.grid,
        )
        for_host = (stored, method.near_null) if plan else ((), None)
        M_program = M and jax.Program.of(M.apply, like)
        system = TracedSystem(program, M_program, diagonal, weights, *for_host)
        rules = jax.Rules(run.solve, run.solve_for_derivative)
        x, each = jax.solve((rules, settings), system, b, x0)
    xp, worst = space.xp, Outcome._make(map(space.xp.max, each))
    counts = worst.nit, xp.sum(each.nmatvec), worst.norm, worst.error
    codes = worst.status, worst.remark, worst.choice
    return built(name, (operands.shaped(x), worst.status == 0, *counts, *codes))


def _prepared(operands: Operands, vectors: Vectors, method: Method) -> _Operators | None:
    """None if A or M depends on traced arrays."""
    try:
        system, named = System.of(operands, vectors, method, False), method.named
        if named and not _is_for_host(named, operands.b, vectors):
            if registry.requirements(named, system.A).entries:
                system, _ = system.with_matrix(None, math.inf)
            analysis = BuiltIn.analyzed(named, system.A, vectors, Hints(method.near_null))
            system = system.using(analysis.updated(system.A, vectors))
        elif method.chooses_preconditioner:
            system = system.with_jacobi()
        known = system.diagonal if system.A.matrix else None
    except TracedError:
        return None
    least, greatest = known[1:] if known else (1, 1)
    is_even = greatest < BADLY_SCALED * least and vectors.scale_for(greatest) == 1
    name = system.preconditioner and system.preconditioner.name
    return _Operators(system.A, system.M, name, None if is_even else system.A.diagonal())


def _convolution(A: BoundOperator, vectors: Vectors) -> tuple[BoundOperator | None, str | None]:
    """Unasked, for a function that is not sparse. If its values are traced, only on a grid."""
    try:
        with engine().at_once():
            learnt = BuiltIn.analyzed("convolution", A, vectors, Hints()).updated(A, vectors)
        return (learnt.bind(vectors), learnt.name) if learnt.is_useful else (None, None)
    except TracedError:
        if len(A.grid or ()) < 2:
            return None, None
    with tracking_derivatives():
        return registry.traced_convolution(A, vectors, is_named=False), "convolution"


def _is_for_host(name: str, b: Array, vectors: Vectors) -> bool:
    """Whether a preconditioner runs there, though its matrix is known and it could be compiled."""
    is_cpu = vectors.backend.is_on_host(vectors.space.device) and engine().is_on_one_device(b)
    return name == "cholesky" or (name == "amg" and is_cpu and is_large(vectors.size))


def _unprepared(operands: Operands, vectors: Vectors, method: Method) -> _Operators:
    A, xp = operands.A.bind(vectors, "A", False), vectors.xp
    wants_jacobi = method.named == "jacobi" or method.chooses_preconditioner
    diagonal = A.diagonal() if wants_jacobi or A.matrix else None
    if operands.M is not None:
        with engine().at_once():
            return _Operators(A, operands.M.bind(vectors, "M", False), None, diagonal)
    if not wants_jacobi or diagonal is None:
        return _Operators(A, None, None, diagonal)
    sizes = xp.abs(diagonal)
    M = scaling(xp.astype(1 / xp.where(sizes > 0, sizes, 1), vectors.dtype))
    return _Operators(A, M, "jacobi", diagonal)
