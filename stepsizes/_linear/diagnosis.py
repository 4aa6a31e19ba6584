"""Finding out why a run does not converge. Eager and traced runs share all of it.

Numbers may be traced, so nothing here branches on one; see `Control`.
"""

import math
from typing import Any, NamedTuple

from stepsizes._linear.convergence import ROUNDING_EPS, RowScales
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, InnerProducts, Matvec
from stepsizes.operators._internal import probe

PROBE_MATVECS = 3
# A run that has not halved its residual between doublings of this count is probed for asymmetry.
FIRST_PROBE = 256
# A direction that A shrinks to this many square roots of epsilon is a null vector. Its own error
# is about one, since d.Ad is quadratic in it.
_NULL_IMAGE = 10
# An operator that errs by this many epsilons, but by less than half precision does, works in a
# lower precision than its vectors. That can look like this many times as much asymmetry.
_COARSE, _COARSEST_ROUNDING, _SKEW_BY_ROUNDING = 1000, 1e-2, 30
# A run that stalls within this many square roots of epsilon has a solution to stall at.
_NEARLY_SOLVED = 100


class Spectrum(NamedTuple):
    """The least and the greatest Rayleigh quotient that a run has met."""

    least: Any = math.inf
    greatest: Any = 0.0


class Flaw(NamedTuple):
    """What a probe shows of an operator whose entries were not checked."""

    is_asymmetric: Any = False
    rounding: Any = 0.0
    """Its relative error if it computes in less precision than its vectors have, or else 0."""


def is_numerically_null(quotient: Any, greatest: Any, spread: Any, eps: float) -> Any:
    """Whether a direction has too little curvature to go on, beyond what row scales explain."""
    return quotient * spread < eps * eps * greatest


def has_met_null_vector(spectrum: Spectrum, spread: Any, eps: float) -> Any:
    """When b is outside A's range, x runs off along the null space while A x stays bounded."""
    return spectrum.least * spread < ROUNDING_EPS * eps * spectrum.greatest


class NullVector(NamedTuple):
    """A vector of length 1, and the length of its image under A."""

    vector: Array
    image: Any = math.inf


def better_null_vector(known: NullVector, v: Array, Av: Array, vectors: Vectors) -> NullVector:
    """`v`, if A shrinks it more. CG's x runs off along one, unless its direction is one at once."""
    length = vectors.norm(v)
    new = NullVector(
        v * vectors.control.ratio(1.0, length), vectors.control.ratio(vectors.norm(Av), length)
    )
    return vectors.control.where(
        (new.image < known.image) & (length > 0) & (length < math.inf), new, known
    )


def along(unit: Array, v: Array, vectors: Vectors) -> Array:
    """The part of `v` along a vector of length 1."""
    if not vectors.is_complex:
        return vectors.reduce([vectors.dot(unit, v)])[0] * unit
    real, imaginary = vectors.reduce(vectors.dots((unit, v), (1j * unit, v)))
    return (real + 1j * imaginary) * unit


def unit_constant(vectors: Vectors) -> Array:
    """The constant vector of length 1. It is the usual null vector."""
    return vectors.zeros() + 1 / math.sqrt(max(vectors.total_size, 1))


def sums_to_zero(v: Array, vectors: Vectors) -> Any:
    """Whether `v` is at right angles to the constants, to half the digits."""
    total, square = vectors.reduce([vectors.xp.real(vectors.xp.sum(v)), vectors.dot(v, v)])
    return total * total < vectors.eps * square


def images_of_constants(A: Matvec, rows: RowScales | None, vectors: Vectors) -> list[Any]:
    """The lengths of the images of the unit constant, and of a random unit vector."""
    u, weights = vectors.random(seed=8) - 1.5, 1.0 if rows is None else rows.weights
    images = vectors.control.map(A, [unit_constant(vectors), u / vectors.norm(u)])
    return [vectors.norm(weights * own) for own in images]


def annihilates_constants(A: Matvec, rows: RowScales | None, vectors: Vectors) -> Any:
    """Whether the rows of A sum to zero but for rounding. It costs two matvecs."""
    of_constant, usual = images_of_constants(A, rows, vectors)
    return of_constant < vectors.eps * usual


def is_nearly_solved(norm: Any, b_norm: Any, eps: float) -> Any:
    """Whether a residual is so small that b must be in the range of A."""
    return norm < _NEARLY_SOLVED * math.sqrt(eps) * b_norm


def cause_of_breakdown(
    products: InnerProducts, image: Any, has_grown: Any, has_M: Any, vectors: Vectors
) -> Status:
    """The cause of inner products that are not all positive and finite.

    `image` is the length of A d over that of d, as a fraction of the greatest Rayleigh quotient.
    """
    (gg, gMg, dq, qMq), where = products, vectors.control.where
    # A semidefinite matrix sends d to nothing; an indefinite one does not.
    is_null = image <= _NULL_IMAGE * math.sqrt(vectors.eps)
    cause = where(is_null | (dq > 0), Status.SINGULAR, Status.NOT_POSITIVE_DEFINITE)
    cause = where(gMg > 0, cause, Status.STALLED)  # without M, that is an underflow
    blames_M = has_M & ((gMg <= 0) | (dq > 0))
    cause = where(blames_M, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE, cause)
    overflow = where(has_grown, Status.DIVERGED, Status.NON_FINITE)
    return where(abs(gg + gMg + dq + qMq) < math.inf, cause, overflow)


def flaw_in(operator: BoundOperator | None, vectors: Vectors) -> Flaw:
    """Probe an operator, unless it is known to be symmetric."""
    if operator is None or operator.is_symmetric:
        return Flaw()
    (skew, gap), control = probe(operator, vectors), vectors.control
    rounding = control.where((_COARSE * vectors.eps < gap) & (gap < _COARSEST_ROUNDING), gap, 0.0)
    allowed = control.maximum(math.sqrt(vectors.eps), _SKEW_BY_ROUNDING * rounding)
    return Flaw(skew > allowed, rounding)


def deeper_cause(
    cause: Status, flaw: Flaw, looks_singular: Any, spread: Any, vectors: Vectors
) -> Status:
    """The status of a run that `cause` has ended, and that the user has not."""
    control = vectors.control
    where, is_among = control.where, control.is_among
    is_unexplained = is_among(cause, Status.STALLED, Status.DIVERGED, Status.MAX_ITERATIONS)
    cause = where(is_unexplained & looks_singular, Status.SINGULAR, cause)
    # Rounding explains a stall, but not a direction of negative curvature.
    is_indefinite = is_among(cause, Status.NOT_POSITIVE_DEFINITE)
    cause = where((flaw.rounding > 0) & control.negate(is_indefinite), Status.STALLED, cause)
    # With such scales, the squares of the small rows vanish whatever the matrix.
    is_out_of_range = is_among(cause, Status.SINGULAR) & (spread * vectors.eps**2 > 1)
    cause = where(is_out_of_range, Status.STALLED, cause)
    return where(flaw.is_asymmetric, Status.NOT_SYMMETRIC, cause)


class BackwardError(NamedTuple):
    """By what fraction the entries of A and b would have to change for x to be exact."""

    size: Any
    is_at_rounding_level: Any
    """Whether it is, and x is not the result of dividing by a rounding error."""


def backward_error(
    A: Matvec, x: Array, g: Array, b: Array, rows: RowScales | None, vectors: Vectors
) -> BackwardError:
    """Estimate that of `x`, whose residual is `g`. It costs a matvec.

    With random signs on the entries of x nothing cancels in A x, which so has the size of its
    terms. Each row thereby has its own scale, and no norm of A is needed.
    """
    xp, control = vectors.xp, vectors.control
    terms = A(xp.where(xp.real(vectors.random(seed=5)) < 1.5, x, -x))
    weights = 1.0 if rows is None else rows.weights
    scale = vectors.norm(weights * terms) + vectors.norm(weights * b)
    size = control.ratio(vectors.norm(weights * g), scale)
    energy, uncancelled = vectors.reduce([vectors.dot(x, b), xp.sum(xp.abs(x * terms))])
    rounding = ROUNDING_EPS * vectors.eps
    return BackwardError(size, (size <= rounding) & (energy > vectors.eps * uncancelled))


def is_unchanged(x: Array, earlier: Array, vectors: Vectors) -> Any:
    """Whether two iterates agree to the default tolerance."""
    return vectors.norm(x - earlier) <= math.sqrt(vectors.eps) * vectors.norm(x)
