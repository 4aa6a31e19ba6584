"""An eager solve whose solution is tied to a graph, so that derivatives are solves too."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stepsizes._linear import derivatives
from stepsizes._linear.derivatives import Attempt
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request
from stepsizes._linear.solver import Solver
from stepsizes._monitor import silenced, warn_the_caller
from stepsizes._result import Result
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.operators._arrays import Array, Solving, Vectors
from stepsizes.operators._engines import Matvec, plain_vectors
from stepsizes.operators._internal import ComplexOutputError, Operand


def is_differentiated(operands: Operands) -> bool:
    """Whether a derivative of the solution may be asked for. A function is probed by a matvec."""
    backend, A = operands.space.backend, operands.A
    if any(own is not None and backend.requires_grad(own) for own in (operands.b, A.parameter)):
        return True
    if not (A.calls_user_code and backend.records_graphs()):
        return False
    space = operands.space
    try:
        image = A.tracked_product(space.xp.ones(A.shape[0], dtype=space.dtype, device=space.device))
    except ComplexOutputError:
        operands.promote("complex")
        return is_differentiated(operands)
    return backend.requires_grad(image)


class TiedSolve:
    """The solves that one differentiated call needs. They share the set-up of the first."""

    def __init__(
        self, solver: Solver, operands: Operands, method: Method, request: Request
    ) -> None:
        self._solver, self._operands, self._method, self._request = (
            solver,
            operands,
            method,
            request,
        )
        solver.keep_set_up()
        self._status, self._is_symmetric = Status.CONVERGED, True
        self._recording: tuple[Array, Array, Matvec | None] | None = None
        """A random vector, its product with A as that was, and the adjoint from that product."""

    def result(self) -> Result:
        """Solve, with a differentiable x."""
        operands = self._operands
        A, backend = operands.A, operands.space.backend
        is_tensor = A.is_matrix and not A.is_list
        matrix = (A.array if A.parameter is None else A.parameter) if is_tensor else None
        solving = Solving(
            matrix, operands.b, operands.x0, self._run, self._again, A.tracked_product
        )
        return backend.tie(solving)  # type: ignore[no-any-return]

    def _solver_for(self, matrix: Any) -> Solver:
        """Under vmap, each member of a batch of matrices has its own."""
        is_member = matrix is not None and self._operands.space.backend.is_mapped(
            self._solver.A.array
        )
        return self._solver.for_other(Operand.of(matrix, "A", None)) if is_member else self._solver

    def _run(self, matrix: Any, b: Array, x0: Array) -> Result:
        solver = self._solver_for(matrix)
        operands = Operands(solver.A, b, x0, self._method.M)
        result, is_symmetric = solver.run(operands, self._method, self._request)
        self._is_symmetric &= is_symmetric
        self._status = max(self._status, result.status, key=list(Status).index)  # of a whole batch
        if solver.A.calls_user_code:
            with operands.space.selected():
                vectors = self._vectors(operands, result.x)
                u, A = vectors.random(seed=9), solver.A.bind(vectors, "A", False)
                self._recording = (
                    u,
                    A.exact(u),
                    vectors.backend.recorded_adjoint(solver.A.tracked_product, u),
                )
        return result

    def _vectors(self, operands: Operands, like: Array) -> Vectors:
        return plain_vectors(operands.space, operands.split(like, "b")[0], self._method.ranks, None)

    def _again(self, matrix: Any, rhs: Array, is_adjoint: bool) -> Array:
        solver = self._solver_for(matrix)
        operands = Operands(solver.A, rhs, None, self._method.M)
        with operands.space.selected(), np.errstate(all="ignore"), silenced():
            vectors, columns = self._vectors(operands, rhs), operands.split(rhs, "b")
            if not all(math.isfinite(vectors.peak(own)) for own in columns):
                return math.nan * rhs
            attempts = self._attempts(
                self._as_it_was(solver, vectors), operands, is_adjoint, vectors
            )
            attempts = [derivatives.judged(own, self._status, vectors) for own in attempts]
        # Nobody can look at these solves' status, so even the user's own limit earns a warning.
        for warning in {derivatives.warning_for(own.status) for own in attempts} - {None}:
            warn_the_caller(str(warning), ConvergenceWarning)
        return operands.join([own.x for own in attempts])

    def _as_it_was(self, solver: Solver, vectors: Vectors) -> Solver:
        """A function may have changed since the solve, as a loop's variable does."""
        if self._recording is None:
            return solver
        u, image, adjoint = self._recording
        gap = vectors.norm(solver.A.bind(vectors, "A", False).exact(u) - image)
        # A GPU's sums need not be repeatable to the bit.
        if gap <= 100 * vectors.eps * vectors.norm(image):
            return solver
        if adjoint is None:
            raise RuntimeError(
                "The operator A has changed since the solve, so its derivative cannot be computed. "
                "Bind what it reads when you define it, as in lambda u, dt=dt: ..."
            )
        as_it_was = vectors.backend.recorded_adjoint(adjoint, u) or adjoint
        shape = solver.A.grid or solver.A.shape[:1]
        flat = partial(_on_flat, as_it_was, vectors)
        return solver.for_other(Operand.of(flat, "A", shape))

    def _attempts(
        self, solver: Solver, operands: Operands, is_adjoint: bool, vectors: Vectors
    ) -> list[Attempt]:
        method, request, A = self._method, self._request.for_derivative(), solver.A
        shape = operands.vector_shape

        def run(rhs: Array) -> Result:
            return solver.run(Operands(A, rhs, None, method.M), method, request)[0]

        def solve(rhs: Array) -> Attempt:
            result = run(vectors.xp.reshape(rhs, shape))
            return Attempt(vectors.xp.reshape(result.x, (-1,)), result.status)

        columns = operands.split(operands.b, "b")
        if self._is_symmetric and len(columns) > 1:  # together they share the passes over A
            together = run(operands.b).columns or ()
            if all(own.status is not Status.SINGULAR for own in together):
                return [Attempt(own.x, own.status) for own in together]
        bound = A.bind(vectors, "A", False)
        if self._is_symmetric:
            return [
                derivatives.by_pseudo_inverse(solve, bound.exact, own, vectors) for own in columns
            ]
        if not is_adjoint:
            return [derivatives.solve_forward(solve, bound.exact, own, vectors) for own in columns]
        adjoint = self._recording[2] if self._recording else A.adjoint(vectors)
        rtol = request.tolerances(vectors.eps, method.is_auto).rtol
        return [
            derivatives.solve_adjoint(solve, bound.exact, adjoint, own, rtol, vectors)
            for own in columns
        ]


def _on_flat(matvec: Callable[[Array], Array], vectors: Vectors, x: Array) -> Array:
    return matvec(vectors.xp.reshape(x, (-1,)))
