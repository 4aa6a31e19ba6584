"""A stack of systems. The loop of a traced solve serves all of them, each with its own scalars."""

from typing import Any

import numpy as np

from stepsizes._linear.operands import shape_of_b
from stepsizes._linear.options import Method, Request
from stepsizes._linear.report import Remark
from stepsizes._linear.traced import run
from stepsizes._linear.traced.api import engine
from stepsizes._linear.traced.result import Outcome, built
from stepsizes._linear.traced.system import Settings, TracedSystem
from stepsizes._monitor import Monitor
from stepsizes._result import Result
from stepsizes._status import Status, sentences
from stepsizes.operators._arrays import (
    JAX,
    Array,
    Solving,
    Space,
    StackVectors,
    TracedError,
    backend_of,
    common_space,
    shape_of,
    tracking_derivatives,
)
from stepsizes.operators._internal import Stack, allowed_asymmetry

_NAMED = 5


def solve_stack(
    A: Any, b: Array, x0: Array, near_null: Array, how: Method, asked: Request
) -> Result:
    """For an A of shape (..., n, n)."""
    if how.rule or asked.is_watched or near_null is not None or how.ranks.count > 1:
        raise ValueError(
            "A stack of systems is solved by CG or a factorisation, and without callback, "
            "history, progress, near_null or comm. For those, loop over its members."
        )
    arrays = {"b": b, "x0": x0, "A": A if backend_of(A) else None}
    space = common_space(arrays, (getattr(A, "dtype", None),))
    with space.selected(), np.errstate(all="ignore"):
        zeros = space.xp.zeros(_shape(A, b, x0), dtype=space.dtype, device=space.device)
        with tracking_derivatives():
            b, x0 = (own if own is None else zeros + space.convert(own, "b") for own in (b, x0))
        solves, backend = _Solves(A, space, how, asked), space.backend
        if backend is JAX:
            try:
                if not (backend.is_traced(b, x0, arrays["A"]) or backend.is_gpu(space.device)):
                    return solves.result(None, b, x0)
            except TracedError:  # an operator turned out to close over a traced array
                pass
            return solves.traced(b, x0)
        if backend.records_graphs() or backend.requires_grad(b):
            image = solves.A(zeros) if solves.A.matrices is None else solves.A.matrices
            if backend.requires_grad(b) or backend.requires_grad(image):
                solving = Solving(None, b, x0, solves.result, solves.again, solves.A)
                return backend.tie(solving)  # type: ignore[no-any-return]
        return solves.result(None, b, x0)


def _shape(A: Any, b: Array, x0: Array) -> tuple[int, ...]:
    """That of x."""
    *stack, rows, n = map(int, A.shape)
    shapes = [shape_of_b(b)] + ([] if x0 is None else [shape_of(x0, "x0")])
    try:
        if rows == n > 0 and all(own[-1:] == (n,) for own in shapes):
            return np.broadcast_shapes((*stack, n), *shapes)
    except ValueError:
        pass
    raise ValueError(
        f"A has shape {tuple(A.shape)}, so it must be a stack (..., n, n), and b and x0 must "
        f"broadcast with (..., n); but got {' and '.join(map(str, shapes))}."
    )


def _blamed(codes: Array, message: str) -> str:
    """With the index of the worst member, and those of a few more that have failed."""
    if not (count := int(np.count_nonzero(codes))):
        return message
    places = np.argsort(-codes, axis=None, kind="stable")[: min(count, _NAMED)]
    indices = np.transpose(np.unravel_index(places, codes.shape)).tolist()
    names = [str(tuple(own) if own[1:] else own[0]) for own in indices]
    others = f" {count} systems have failed, among them {', '.join(names)}." * (count > 1)
    return f"System {names[0]}: {message}{others}"


class _Solves:
    """The user's solve, and those for its derivatives."""

    def __init__(self, A: Any, space: Space, method: Method, request: Request) -> None:
        self.A, self._space, self._method = Stack.of(A, space, "A"), space, method
        self._M = None if method.M is None else Stack.of(method.M, space, "M")
        self._request, self._failure, is_dense = request, "", self.A.matrices is not None
        if method.named and not (is_dense and method.named in ("jacobi", "cholesky")):
            raise ValueError(
                f"M={method.named!r} is not for this stack. A dense one takes 'jacobi' or "
                "'cholesky', and any takes a stack or a function."
            )
        self._is_direct = is_dense and (method.chooses_preconditioner or method.named == "cholesky")

    def _solved(self, A: Stack, b: Array, x0: Array, is_derivative: bool, is_traced: bool) -> Any:
        """X and the outcome. What is slow to work on, or lazy, is solved in NumPy."""
        space, method, backend, M = self._space, self._method, self._space.backend, self._M
        there = engine().without_derivatives if is_traced else backend.detach
        if not (is_traced or backend.has_cheap_operations):
            space, there = common_space({}, (space.type_name,)), backend.to_host
        A, M = A.converted(there, space), M and M.converted(there, space)
        vectors = StackVectors(space, b := there(b))
        request = self._request.for_derivative(vectors) if is_derivative else self._request
        diagonal, is_dense = A.diagonal(), A.matrices is not None
        checks = is_dense and method.check and not is_derivative
        apply: Any = (lambda g: A.solve(g)[0]) if self._is_direct else M
        if method.named == "jacobi":
            apply = lambda g: g / diagonal  # noqa: E731
        settings = Settings(
            request.tolerances(vectors.eps, method.is_auto),
            maxiter=request.limit(vectors),
            has_own_maxiter=request.maxiter is not None and not is_derivative,
            is_matrix=is_dense,
            is_symmetric=is_dense,
            M_is_symmetric=M is None,
            M_is_diagonal=method.named == "jacobi",
            allowed_asymmetry=allowed_asymmetry(vectors.eps) if checks else None,
            preconditions_by_scales=method.chooses_preconditioner and not is_dense,
        )
        diagonal = None if diagonal is None else vectors.zeros() + diagonal
        system = TracedSystem(A, apply, diagonal, solve=A.solve if self._is_direct else None)
        given = settings, system, b, x0 if x0 is None else there(x0)
        x, *_, outcome = run.solve(*given, vectors) if is_traced else run.solved(*given, 0, vectors)
        return x, Outcome._make(vectors.control.typed(own)[..., 0] for own in outcome), vectors

    def result(self, _: None, b: Array, x0: Array) -> Result:
        """Of an eager solve."""
        x, outcome, vectors = self._solved(self.A, b, x0, False, False)
        result = self._result(x, outcome, vectors)
        self._failure = "" if result.success else result.message
        return Monitor(vectors, self._request.maxiter, None, False, False, 0).announce(result)

    def _result(self, x: Array, outcome: Outcome, vectors: StackVectors) -> Result:
        each, xp = Outcome._make(map(vectors.backend.to_host, outcome)), vectors.xp
        codes, statuses = each.status.astype(int), np.array(list(Status), object)
        status = statuses[codes.max(initial=0)]
        remark = list(Remark)[int(each.remark.max(initial=0))].value
        return Result(
            x=self._space.convert(xp.where(xp.isfinite(x), x, xp.zeros_like(x)), "x"),
            success=status is Status.CONVERGED,
            status=status,
            statuses=statuses[codes],
            message=_blamed(codes, sentences(status.message, remark)),
            method="cg",
            preconditioner="lu" if self._is_direct else self._method.named,
            nit=int(each.nit.max(initial=0)),
            residual_norm=float(each.norm.max(initial=0)),
            error_estimate=float(each.error.max(initial=0)),
            nmatvec=int(each.nmatvec.max(initial=0)),
        )

    def again(self, _: None, rhs: Array, is_adjoint: bool) -> Array:
        """For a derivative of that."""
        with self._space.selected(), np.errstate(all="ignore"):
            A = self.A.adjoint() if is_adjoint else self.A
            result = self._result(*self._solved(A, rhs, None, True, False))
        is_nan = result.status is Status.NON_FINITE  # loss scaling looks for NaN, and no error
        if self._failure or not (result.success or is_nan):
            cause = self._failure or result.message
            raise RuntimeError(f"x has no derivative, since a solve failed. {cause}")
        return np.nan * rhs if is_nan else result.x

    def traced(self, b: Array, x0: Array) -> Result:
        """Under JAX's transformations. Its numbers have the stack's shape."""

        def inverse(rhs: Array, is_adjoint: bool) -> Array:
            A = self.A.adjoint() if is_adjoint else self.A
            return self._solved(A, rhs, None, True, True)[0]

        x, each, vectors = self._solved(self.A, b, x0, False, True)
        x, xp = engine().with_derivatives(x, self.A, b, inverse), vectors.xp
        status, remark, nit, nmatvec = (xp.astype(own, np.int32) for own in each[:4])
        numbers = nit, nmatvec, each.norm, each.error, status, remark, 0 * status
        return built("lu" if self._is_direct else self._method.named, (x, status == 0, *numbers))
