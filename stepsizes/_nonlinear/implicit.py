"""Derivatives of a root or a minimiser, by the implicit function theorem.

Where T(x, p) = 0, the derivative of x is -J^-1 dT/dp. So reverse mode needs one solve with the
adjoint of the Jacobian J, after which the array library differentiates T with respect to p.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes._linear.api import solve
from stepsizes._monitor import silenced
from stepsizes._nonlinear.start import Start
from stepsizes._result import Result
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Backend, Box, Equation, Vectors, noting_dependence

Function = Callable[[Array], Array]
LinearSolve = Callable[[Function, Array], Array]

# As powers of epsilon: the accuracy of x, which is also the length of a central difference; and the
# mismatch that such a difference may show, which is 1e-3 in double precision.
_ACCURACY, _MISMATCH = 1 / 3, 0.19
# A Jacobian of up to this size is formed if iterating with it fails. That takes about a second.
_MOST_FORMED = 1500


class CountedCalls:
    """The user's function, outside the run that counts its evaluations."""

    def __init__(self, function: Callable[[Array], Any], limit: float) -> None:
        self._function, self.calls, self._limit = function, 0, limit

    def __call__(self, x: Array) -> Any:
        if self.calls >= self._limit:
            raise ValueError("maxfev does not leave the evaluations for it.")
        self.calls += 1
        return self._function(x)


def equation_of(
    residual: Function, solved: LinearSolve, x: Array, start: Start, box: Box | None = None
) -> Equation:
    """With a check of its derivative, from which a library drops what it cannot differentiate."""
    vectors, xp, x = start.vectors, start.vectors.xp, start.vectors.xp.reshape(x, (-1,))

    def value(function: Function, v: Array) -> Array:
        with noting_dependence(True):
            return xp.reshape(vectors.backend.detach(function(start.shaped(v))), (-1,))

    def matches(adjoint: Function, sizes: Array) -> bool:
        s = vectors.eps**_ACCURACY * sizes * (2 * vectors.random(seed=0) - 3)
        if box is not None:
            room = xp.minimum(x - box.lower, box.upper - x) / 2
            s = vectors.clip(s, -room, room)
        ahead, behind = (xp.astype(value(residual, own), x.dtype) for own in (x + s, x - s))
        s, change = (x + s) - (x - s), ahead - behind
        for u in (s, change):
            pairs = (u, change), (value(adjoint, u), s), (xp.abs(u), xp.abs(change))
            by_difference, by_library, size = vectors.reduce(vectors.dots(*pairs))
            if not abs(by_difference - by_library) <= vectors.eps**_MISMATCH * size:
                return False
        return True

    def check(adjoint: Function) -> None:
        # No one length suits every unit, and a long one may cross a kink.
        own = xp.abs(x) if vectors.peak(x) else xp.abs(x) + 1
        if not any(matches(adjoint, sizes) for sizes in (own, own + 1, own / 100)):
            raise ValueError(
                "the library's derivative does not match a difference of values. Is there a term "
                "or a prox that it can differentiate only once, or not at all?"
            )

    return Equation(residual, solved, check)


def tied(
    result: Result, start: Start, equation: Equation, fields: dict[str, Function], fun: CountedCalls
) -> Result:
    """The result with a differentiable x, and with the `fields` as functions of that."""
    vectors, backend = start.vectors, start.vectors.backend
    obstacle = "that is not done across MPI ranks." * (vectors.ranks.count > 1)
    if not (obstacle := obstacle if result.success else f"the run has failed. {result.message}"):
        try:
            x = backend.implicit(result.x, equation)
            x = result.x if x is None else x
            tracked = {"x": x} | {name: own(x) for name, own in fields.items()}
            tracked = {name: own for name, own in tracked.items() if _has_derivatives(backend, own)}
        except (RuntimeError, TypeError, ValueError) as error:
            obstacle = f"its equation could not be differentiated: {error}"
    if obstacle:
        known = {k: own for k in ("x", *fields) if (own := getattr(result, k)) is not None}
        why = start.dependence, f"x has no derivative, since {obstacle}"
        tracked = {k: backend.underivable(vectors.space.convert(known[k], k), *why) for k in known}
    return dataclasses.replace(result, **tracked, nfev=(result.nfev or 0) + fun.calls)


def _has_derivatives(backend: Backend, array: Array) -> bool:
    with noting_dependence(True) as found:
        backend.detach(array)
    return bool(found)


def by_cg(is_free: Array, vectors: Vectors) -> LinearSolve:
    """For a Hessian, in which the rows of the variables that bounds hold are the identity's."""
    xp = vectors.xp

    def solved(adjoint: Function, rhs: Array) -> Array:
        def reduced(u: Array) -> Array:
            return xp.where(is_free, adjoint(xp.where(is_free, u, 0 * u)), u)

        with silenced():
            result = solve(reduced, free_rhs := xp.where(is_free, rhs, 0 * rhs))
        # The null space of a floating structure is known only as accurately as x.
        is_singular = result.status in (Status.SINGULAR, Status.NOT_POSITIVE_DEFINITE)
        noise = vectors.eps**_ACCURACY * vectors.norm(xp.reshape(free_rhs, (-1,)))
        if not (result.success or (is_singular and (result.residual_norm or 0) <= noise)):
            raise _unsolved("Hessian", result)
        return xp.where(is_free, result.x, rhs - adjoint(xp.where(is_free, result.x, 0 * rhs)))

    return solved


def by_root(root: Callable[..., Result], start: Start) -> LinearSolve:
    """For any Jacobian. On it, Anderson's method is a truncated GMRES."""
    vectors, to_host = start.vectors, start.vectors.backend.to_host
    may_form = (n := vectors.size * (1 + vectors.is_complex)) <= _MOST_FORMED

    def solved(adjoint: Function, rhs: Array) -> Array:
        with silenced():
            most = 100 + 2 * vectors.size if may_form else None
            result = root(lambda y: adjoint(y) - rhs, 0 * rhs, maxfev=most)
        if result.success:
            return result.x
        b = np.ascontiguousarray(to_host(rhs)).ravel()  # complex entries count as pairs of reals

        def shaped(v: Array) -> Array:
            return start.shaped(vectors.space.convert(v.view(b.dtype), "x"))

        units: Array = np.eye(n * may_form, dtype=vectors.real_type)
        columns = [np.ravel(to_host(adjoint(shaped(v)))).view(units.dtype) for v in units]
        y = _dense_solution(np.array(columns, float).T, b.view(units.dtype), vectors.eps)
        if y is None:
            raise _unsolved("Jacobian", result)
        return shaped(y.astype(units.dtype))

    return solved


def _dense_solution(A: Array, b: Array, eps: float) -> Array:
    """By least squares on the equilibrated matrix. None unless b is in the range."""
    if not (A.size and np.isfinite(A).all()):
        return None
    rows = columns = np.ones(b.size)
    for _ in range(20):  # each round halves the logarithm of the imbalance (Ruiz 2001)
        sizes = abs(A / rows[:, None] / columns)
        peaks = (np.sqrt(np.where((own := sizes.max(axis)) > 0, own, 1)) for axis in (1, 0))
        rows, columns = rows * next(peaks), columns * next(peaks)
    y = np.linalg.lstsq(A := A / rows[:, None] / columns, b := b / rows, eps)[0]
    return y / columns if np.linalg.norm(A @ y - b) <= eps**_ACCURACY * np.linalg.norm(b) else None


def _unsolved(matrix: str, result: Result) -> RuntimeError:
    cause = f"the solve with the {matrix} there failed: it may be singular."
    return RuntimeError(f"x has no derivative, since {cause} {result.message}")
