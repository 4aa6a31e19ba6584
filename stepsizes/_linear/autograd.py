"""An eager solve whose solution is tied to a graph, so that derivatives are solves too."""

import math
from typing import Any

import numpy as np

from stepsizes._linear import derivatives
from stepsizes._linear.derivatives import Attempt
from stepsizes._linear.memory import Memories
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request
from stepsizes._linear.run import solve_plainly
from stepsizes._monitor import silenced
from stepsizes._result import Result
from stepsizes._status import Status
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
        self, operands: Operands, method: Method, request: Request, memories: Memories | None
    ) -> None:
        self._operands, self._method, self._request = operands, method, request
        self._memories = {} if memories is None else memories
        self._status, self._is_symmetric = Status.CONVERGED, True
        self._recording: tuple[Array, Array, Matvec | None] | None = None
        """A random vector, its product with A as that was, and the adjoint from that product."""

    def result(self) -> Result:
        """Solve, with a differentiable x."""
        operands = self._operands
        A, backend = operands.A, operands.space.backend
        is_tensor = A.is_matrix and not A.is_list
        matrix = (A.array if A.parameter is None else A.parameter) if is_tensor else None
        solves = self._run, self._again, A.tracked_product
        return backend.tie(Solving(matrix, operands.b, operands.x0, *solves))  # type: ignore[no-any-return]

    def _operand(self, matrix: Any) -> Operand:
        """Under vmap, each member of a batch of matrices is its own."""
        A = self._operands.A
        is_member = matrix is not None and self._operands.space.backend.is_mapped(A.array)
        return Operand.of(matrix, "A", None) if is_member else A

    def _solved(self, operands: Operands, request: Request) -> tuple[Result, bool]:
        memories = self._memories if operands.A is self._operands.A else None
        return solve_plainly(operands, self._method, request, memories)

    def _run(self, matrix: Any, b: Array, x0: Array) -> Result:
        operands = Operands(A := self._operand(matrix), b, x0, self._method.M)
        result, is_symmetric = self._solved(operands, self._request)
        self._memories = self._memories.copy()  # the solver may go on with other matrices
        self._is_symmetric &= is_symmetric
        self._status = max(self._status, result.status, key=list(Status).index)  # of a whole batch
        if A.calls_user_code:
            with operands.space.selected():
                vectors = self._vectors(operands, result.x)
                u = vectors.random(seed=9)
                image = A.bind(vectors, "A", False).exact(u)
                self._recording = u, image, vectors.backend.recorded_adjoint(A.tracked_product, u)
        return result

    def _vectors(self, operands: Operands, like: Array) -> Vectors:
        return plain_vectors(operands.space, operands.split(like, "b")[0], self._method.ranks, None)

    def _again(self, matrix: Any, rhs: Array, is_adjoint: bool) -> Array:
        operands = Operands(self._operand(matrix), rhs, None, self._method.M)
        with operands.space.selected(), np.errstate(all="ignore"), silenced():
            vectors, columns = self._vectors(operands, rhs), operands.split(rhs, "b")
            # Loss scaling looks for NaN, and expects no error.
            if not all(math.isfinite(vectors.peak(own)) for own in columns):
                return math.nan * rhs
            _require_success(self._status, "the solve")
            A = self._as_it_was(operands.A, vectors)
            attempts = self._attempts(A, operands, is_adjoint, vectors)
        for attempt in attempts:
            _require_success(attempt.status, "the solve for it")
        return operands.join([own.x for own in attempts])

    def _as_it_was(self, A: Operand, vectors: Vectors) -> Operand:
        """A function may have changed since the solve, as a loop's variable does."""
        if self._recording is None:
            return A
        u, image, adjoint = self._recording
        gap = vectors.norm(A.bind(vectors, "A", False).exact(u) - image)
        # A GPU's sums need not be repeatable to the bit.
        if gap <= 100 * vectors.eps * vectors.norm(image):
            return A
        if adjoint is None:
            raise RuntimeError(
                "The operator A has changed since the solve, so its derivative cannot be computed. "
                "Bind what it reads when you define it, as in lambda u, dt=dt: ..."
            )
        as_it_was = vectors.backend.recorded_adjoint(adjoint, u) or adjoint
        shape = A.grid or A.shape[:1]
        return Operand.of(lambda x: as_it_was(vectors.xp.reshape(x, (-1,))), "A", shape)

    def _attempts(
        self, A: Operand, operands: Operands, is_adjoint: bool, vectors: Vectors
    ) -> list[Attempt]:
        method, request = self._method, self._request.for_derivative(vectors)
        shape = operands.vector_shape

        def run(rhs: Array) -> Result:
            return self._solved(Operands(A, rhs, None, method.M), request)[0]

        def solve(rhs: Array) -> Attempt:
            result = run(vectors.xp.reshape(rhs, shape))
            return Attempt(vectors.xp.reshape(result.x, (-1,)), result.status)

        columns = operands.split(operands.b, "b")
        if self._is_symmetric and len(columns) > 1:  # together they share the passes over A
            together = run(operands.b).columns or ()
            if all(own.status is not Status.SINGULAR for own in together):
                return [Attempt(own.x, own.status) for own in together]
        matvec = A.bind(vectors, "A", False).exact
        if self._is_symmetric or not is_adjoint:
            how = derivatives.by_pseudo_inverse if self._is_symmetric else derivatives.solve_forward
            return [how(solve, matvec, own, vectors) for own in columns]
        adjoint = self._recording[2] if self._recording else A.adjoint(vectors)
        return [derivatives.solve_adjoint(solve, matvec, adjoint, b, vectors) for b in columns]


def _require_success(status: Status, what: str) -> None:
    if status is not Status.CONVERGED:
        raise RuntimeError(f"x has no derivative, since {what} failed. {status.message}")
