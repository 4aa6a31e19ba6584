"""Why a run has failed. Plain and traced runs share all of it.

Numbers may be traced, so nothing here branches on one; see `Control`.
"""

import math
from typing import Any, NamedTuple

from stepsizes._linear.check import NEAR_ROUNDING_EPS, Evidence, Verdict
from stepsizes._linear.spectrum import Spectrum
from stepsizes._linear.system import System
from stepsizes._status import Status
from stepsizes.operators import _engines
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._internal import probe

PROBE_MATVECS = 3
FIRST_PROBE = 256
"""A run that has not halved its residual between doublings of this count is probed for a flaw."""
# An operator that errs by this many epsilons, but by less than half precision does, works in a
# lower precision than its vectors. That can look like this many times as much asymmetry.
_COARSE, _COARSEST_ROUNDING, _SKEW_BY_ROUNDING = 1000, 1e-2, 30
# A run that stalls within this many square roots of epsilon has a solution to stall at.
_NEARLY_SOLVED = 100


class Flaw(NamedTuple):
    """What a probe shows of the operators whose entries were not checked."""

    is_asymmetric: Any = False
    rounding: Any = 0.0
    """The relative error of A if it computes in less precision than its vectors have, or else 0."""
    is_of_M: Any = False


def flaw_in(system: System) -> Flaw:
    """Probe each operator by three matvecs, unless it is known to be symmetric."""
    vectors, control = system.vectors, system.vectors.control

    def probed(operator: _engines.BoundOperator | None) -> Flaw:
        if operator is None or operator.is_symmetric:
            return Flaw()
        skew, gap = probe(operator, vectors)
        is_coarse = (_COARSE * vectors.eps < gap) & (gap < _COARSEST_ROUNDING)
        rounding = control.where(is_coarse, gap, 0.0)
        allowed = control.maximum(math.sqrt(vectors.eps), _SKEW_BY_ROUNDING * rounding)
        return Flaw(skew > allowed, rounding)

    of_A, of_M = probed(system.A), probed(system.M).is_asymmetric
    return control.where(of_A.is_asymmetric | (of_A.rounding > 0), of_A, Flaw(of_M, 0.0, of_M))


class NullVector(NamedTuple):
    """A vector of length 1, and the length of its image under A."""

    vector: Array
    image: Any = math.inf

    def or_better(self, v: Array, Av: Array, vectors: Vectors) -> "NullVector":
        """`v`, if A shrinks it more. CG's x runs off along one, unless its direction is one."""
        length, control = vectors.norm(v), vectors.control
        new = NullVector(v * control.ratio(1.0, length), control.ratio(vectors.norm(Av), length))
        is_better = (new.image < self.image) & (length > 0) & (length < math.inf)
        return control.where(is_better, new, self)


def is_nearly_solved(best: Evidence, b_norm: Any, eps: float) -> Any:
    """Whether rounding can explain the residual, so that b must be in the range of A."""
    is_small = best.norm < _NEARLY_SOLVED * math.sqrt(eps) * b_norm
    return is_small | (best.backward < NEAR_ROUNDING_EPS * eps)


def cause_of_breakdown(products: tuple[Any, ...], lowest: Any, system: _engines.System) -> Any:
    """The cause of inner products that are not all positive and finite, after the `lowest` norm."""
    (gg, gMg, dq, last), control, eps = products, system.vectors.control, system.vectors.eps
    where, has_M = control.where, system.M is not None
    cause = where(dq > 0, Status.SINGULAR, Status.NOT_POSITIVE_DEFINITE)
    cause = where(gMg > 0, cause, Status.STALLED)  # without M, that is an underflow
    blames_M = has_M & ((gMg <= 0) | (dq > 0))
    cause = where(blames_M, Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE, cause)
    overflow = where(control.sqrt(abs(gg)) * eps > lowest, Status.DIVERGED, Status.NON_FINITE)
    return where(abs(gg + gMg + dq + last) < math.inf, cause, overflow)


def deeper_cause(verdict: Verdict, flaw: Flaw, ends: Spectrum, b_norm: Any, system: System) -> Any:
    """The status of a run that has failed, and that the user has not ended."""
    cause, control, eps = verdict.status, system.vectors.control, system.vectors.eps
    where, is_among = control.where, control.is_among
    is_solved = is_nearly_solved(verdict.best, b_norm, eps)
    met_null = ends.reaches(eps / system.explained_spread)
    is_unexplained = is_among(cause, Status.DIVERGED, Status.MAX_ITERATIONS)
    is_unexplained |= is_among(cause, Status.STALLED) & control.negate(is_solved)
    cause = where(is_unexplained & met_null, Status.SINGULAR, cause)
    # Rounding explains a stall, but not a direction of negative curvature.
    is_indefinite = is_among(cause, Status.NOT_POSITIVE_DEFINITE)
    cause = where((flaw.rounding > 0) & control.negate(is_indefinite), Status.STALLED, cause)
    # With such scales, the squares of the small rows vanish whatever the matrix.
    is_out_of_range = system.scales.spread * eps**2 > 1 if system.scales else False
    cause = where(is_among(cause, Status.SINGULAR) & is_out_of_range, Status.STALLED, cause)
    return where(flaw.is_asymmetric, Status.NOT_SYMMETRIC, cause)
