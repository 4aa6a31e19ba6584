"""Finding out what is wrong with A or M, once a run has gone astray."""

import math
from typing import TYPE_CHECKING

from stepsizes._status import Status
from stepsizes.operators._engines import InnerProducts, System
from stepsizes.operators._internal import probe

if TYPE_CHECKING:
    from stepsizes._linear.course import Course

# A Rayleigh quotient within this many roundings of the largest is zero.
_NULL_ROUNDINGS = 4
# A direction that A shrinks to this many square roots of epsilon is a null vector. Its own error
# is about one, since d.Ad is quadratic in it.
_NULL_IMAGE = 10
PROBE_PRODUCTS = 3
# An operator that errs by this many roundings, but by less than half precision does, works in a
# lower precision than its vectors. That can look like this many times as much asymmetry.
_COARSE, _COARSEST_ROUNDING, _SKEW_BY_ROUNDING = 1000, 1e-2, 30
_SINGLE = 1e-8, 1e-5


def cause_of_fault(course: "Course", products: InnerProducts, dd: float) -> Status:
    """The cause of products that are not all positive and finite. `dd` is d's squared length."""
    (gg, gMg, dq, qMq), system = products, course.engine.system
    if not math.isfinite(gg + gMg + dq + qMq):
        grew = course.peak * course.eps > course.lowest
        return Status.DIVERGED if grew else Status.NON_FINITE
    if system.M is None and not gMg > 0:
        return Status.STALLED  # underflow
    if gMg <= 0 and not system.conjugate and len(course.products) > 1:
        return Status.STALLED  # a rule's M g is recurred too, and may just have drifted
    if gMg <= 0 or (dq > 0 and system.M is not None):
        return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
    if dq > 0:
        return Status.SINGULAR
    # A semidefinite matrix sends d to nothing; an indefinite one does not.
    vectors, q = system.vectors, course.engine.q(course.side)
    (qMq,) = vectors.reduce([vectors.dot(q, system.precondition(q))])
    largest = course.spectrum[1] * course.unit
    is_null = math.sqrt(abs(qMq) / dd) <= _NULL_IMAGE * math.sqrt(vectors.eps) * largest
    return Status.SINGULAR if is_null else Status.NOT_POSITIVE_DEFINITE


def flaw_in_operators(system: System) -> tuple[Status, str] | None:
    """What a probe finds wrong with an operator whose entries were not checked."""
    vectors = system.vectors
    for name, action in (("A", system.A), ("M", system.M)):
        if action is None or action.is_symmetric:
            continue
        skew, rounding = probe(action, vectors)
        is_rounded = _COARSE * vectors.eps < rounding < _COARSEST_ROUNDING
        if skew > max(math.sqrt(vectors.eps), _SKEW_BY_ROUNDING * rounding * is_rounded):
            return Status.NOT_SYMMETRIC, f"{name} is not symmetric."
        if is_rounded and name == "A":
            hint = ", as in single precision" if _SINGLE[0] < rounding < _SINGLE[1] else ""
            return Status.STALLED, f"The products of A are only precise to {rounding:.0e}{hint}."
    return None


def met_null_vector(course: "Course") -> bool:
    """When b is outside A's range, x runs off along the null space while A x stays bounded."""
    lowest, highest = course.spectrum
    return lowest * course.spread < _NULL_ROUNDINGS * course.eps * highest
