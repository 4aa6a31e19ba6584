"""The solve behind a derivative of x = A^-1 b. Eager and traced runs share all of it.

Forward mode solves with A, and reverse mode with its adjoint. The two differ if A has Dirichlet
rows. The right-hand side is arbitrary, so for a singular A it need not be in the range.

Numbers may be traced, so nothing here branches on one; see `Control`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from stepsizes._linear import probing
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import Matvec
from stepsizes.operators._internal import SINGLE_ASYMMETRY

# The rigid-body modes of a free solid. Each takes a round, and one may have to be refined.
_MOST_NULL_VECTORS, _MOST_ROUNDS = 6, 9
# A null vector is new if this much of it lies outside those that are known.
_NEW = 1e-2


class Attempt(NamedTuple):
    """The outcome of a solve. After `SINGULAR`, `x` is a null vector of length 1."""

    x: Array
    status: Status


Solve = Callable[[Array], Attempt]


class _Deflation(NamedTuple):
    rhs: Array
    attempt: Attempt
    null: tuple[Array, ...]
    """Orthonormal null vectors, the latest first, and then zeros."""
    rounds: Any


def by_pseudo_inverse(solve: Solve, A: Matvec, rhs: Array, vectors: Vectors) -> Attempt:
    """Solve for the part of `rhs` in the range, and remove the null vectors that were met."""
    control, zeros = vectors.control, vectors.zeros()
    conjugate = vectors.xp.conj if vectors.is_complex else lambda v: v
    # The constants are the usual null vector, and finding them by iterating is slow and inexact.
    constant, images = probing.unit_constant(vectors), probing.images_of_constants(A, None, vectors)
    is_null = images[0] < vectors.eps * images[1]

    def without(null: tuple[Array, ...], v: Array) -> Array:
        for own in null:
            v = v - probing.total_of(conjugate(own) * v, vectors) * own
        return v

    def deflated(last: _Deflation) -> _Deflation:
        met = last.attempt.x
        new = without(last.null, met)
        length = vectors.norm(new)
        new = new * control.ratio(1.0, length)
        null = control.where(length > _NEW, (new, *last.null[:-1]), last.null)
        # A vector that A does not annihilate would give a wrong derivative, so it ends the rounds.
        is_sound = vectors.norm(A(met)) < math.sqrt(vectors.eps) * images[1]
        rounds = control.where(is_sound, last.rounds, _MOST_ROUNDS)
        return _Deflation(without((null[0], met), last.rhs), last.attempt, null, rounds)

    def is_singular(last: _Deflation) -> Any:
        return control.is_among(last.attempt.status, Status.SINGULAR)

    def one_round(last: _Deflation) -> _Deflation:
        new = last._replace(attempt=solve(last.rhs), rounds=last.rounds + 1)
        return control.when(is_singular(new), lambda: deflated(new), new)

    first = control.where(is_null, constant, zeros)
    null = first, *[zeros] * (_MOST_NULL_VECTORS - 1)
    start = _Deflation(without((first,), rhs), Attempt(zeros, Status.SINGULAR), null, 0)
    loop = control.while_loop
    end = loop(lambda last: is_singular(last) & (last.rounds < _MOST_ROUNDS), one_round, start)
    (x, status), is_deflated = end.attempt, is_null | (end.rounds > 1)
    return Attempt(control.when(is_deflated, lambda: without(end.null, x), x), status)


def solve_forward(solve: Solve, A: Matvec, rhs: Array, vectors: Vectors) -> Attempt:
    """Solve A y = rhs for an A that may have Dirichlet rows."""
    rows = probing.dirichlet_rows(A, vectors)
    known = rows.values(rhs, vectors.zeros(), vectors)
    y, status = by_pseudo_inverse(solve, A, rows.free_part(rhs - A(known), vectors), vectors)
    return Attempt(rows.values(rhs, y, vectors), status)


def solve_adjoint(
    solve: Solve, A: Matvec, adjoint: Matvec | None, rhs: Array, vectors: Vectors
) -> Attempt:
    """Solve A^H y = rhs for the same. Only Dirichlet columns need the `adjoint` matvec."""
    control, xp, rows = vectors.control, vectors.xp, probing.dirichlet_rows(A, vectors)
    free_rhs = rows.free_part(rhs, vectors)
    y, status = by_pseudo_inverse(solve, A, free_rhs, vectors)
    y = rows.free_part(y, vectors)
    conjugated = rows._replace(divisors=xp.conj(rows.divisors)) if vectors.is_complex else rows
    # Without the adjoint, the columns are taken for empty, which the test below then checks.
    y = conjugated.values(rhs if adjoint is None else rhs - adjoint(y), y, vectors)

    # For a random v with entries of about unit size, v.r is about as large as the norm of r.
    v = math.sqrt(12) * (vectors.random(seed=8) - 1.5)
    # If y is huge then A may be tiny, and some libraries flush the products of its entries to zero.
    shrink = vectors.normaliser(control.sqrt(vectors.peak(y)))
    Av, Ay = control.map(A, [v / shrink, rows.free_part(y, vectors)])
    solved = rows.values(rhs * rows.divisors, Ay, vectors)  # the right-hand side that y satisfies
    by_adjoint, direct = vectors.reduce(vectors.dots((Av, shrink * y), (v, solved)))
    terms = vectors.norm(xp.abs(Av) * xp.abs(shrink * y))
    of_solve = 3 * math.sqrt(vectors.eps) * vectors.norm(rhs)
    allowed = control.maximum(SINGLE_ASYMMETRY * terms, of_solve)
    is_asymmetric = abs(by_adjoint - direct) > allowed
    return Attempt(y, control.where(is_asymmetric, Status.NOT_SYMMETRIC, status))
