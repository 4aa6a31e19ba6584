"""One right-hand side, and the evidence that `check` gets on its iterates.

Plain and traced runs share this. Numbers may be traced, so nothing here branches on one.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from stepsizes._linear import probing
from stepsizes._linear.check import Evidence, Tolerances, Verdict, check, goal_for
from stepsizes._linear.system import System
from stepsizes._status import Status
from stepsizes.operators._arrays import Array

# Beyond this power of the floating range times |b|, a start's inner products would overflow.
_FARTHEST_START = 1 / 4
# A named method runs as published, so with a given tolerance it heeds the scales of the rows only
# if they differ by more than in the literature's test problems.
_SPREAD_FOR_NAMED = 1e8
# The scaled residual is the change that a Jacobi sweep would make. It is measured against the
# scaled b, or against this fraction of x, up to so many times that b. This spares soft regions that
# only follow a stiff structure, as in topology optimisation.
_FRACTION_OF_X, _MOST_ALLOWANCE = 0.1, 1e3
# A direction that A shrinks to this many square roots of epsilon is a null vector. Its own error
# is about one, since d.Ad is quadratic in it.
_NULL_IMAGE = 10
# A solution has x.Ax = x.b to at least this accuracy. An x that has not, though its backward error
# is within so many epsilons, has run off along a null vector.
_ENERGY_ACCURACY, _RUN_OFF_EPS = 0.01, 16


class Stop(NamedTuple):
    """Why and where the iterations have stopped."""

    reason: Any
    updated: Any
    """The norm of the recursively updated residual."""
    least: Any
    """The least Ritz value of M A; infinite before any iteration."""
    keeps_last: Any = False
    gain: Any = 0.0
    """|M g| / |g|, if M is on the host and has measured that."""


class Equations:
    """If it `is_bare`, only the stopping test is wanted of it."""

    def __init__(self, system: System, b: Array, b_norm: Any, is_bare: bool = False) -> None:
        self.system, self.b, self.b_norm, self.is_bare = system, b, b_norm, is_bare
        self.vectors, self.control = system.vectors, system.vectors.control
        self.constants: probing.Constants | None = None
        self.nmatvec, self._condensed = 0, b

    def matvec(self, v: Array) -> Array:
        """A counted product with the matrix that the iterations use."""
        self.nmatvec += 1
        return self.system.A.apply(v)

    def residual(self, x: Array, exact: bool = True) -> tuple[Array, Any]:
        """The gradient at `x` (None is zero), and its norm. A check needs the `exact` matvec."""
        if x is None:
            return -self.b, self.b_norm
        A, vectors = self.system.A, self.vectors
        self.nmatvec += 1
        g, gg = vectors.residual(A.exact if exact or A.set_dirichlet else A.apply, x, self.b)
        return g, vectors.norm(g, *vectors.reduce([gg]))

    def start(self, zero: Array, x0: Array, guess: Array, asked: Tolerances) -> tuple[Any, ...]:
        """Set the goal. Return the better of `x0` and the `guess`, or `zero`, and its residual."""
        control, b, set_dirichlet = self.control, self.b, self.system.A.set_dirichlet
        best, condensed_norm, warm = (zero, *self.residual(None)), self.b_norm, math.inf
        if set_dirichlet:
            best = (x := set_dirichlet(None, b)), *self.residual(x)
            self._condensed = -self._free(best[1])
            condensed_norm = self.vectors.norm(self._condensed)
        farthest = self.b_norm * self.vectors.huge**_FARTHEST_START
        bound = control.where(self.b_norm > 0, farthest, math.inf)
        for start in (own for own in (x0, guess) if own is not None):
            x = set_dirichlet(start, b) if set_dirichlet else start
            g, norm = self.residual(x, exact=False)
            best = control.where(norm < bound, (x, g, norm), best)
            bound = control.minimum(bound, norm)
            warm = bound if start is x0 else warm
        self.goal = goal_for(asked, (self.b_norm, condensed_norm), warm, self.vectors)
        if self.system.scales and not (asked.is_default or asked.is_auto):
            heeds = self.system.scales.spread > _SPREAD_FOR_NAMED
            self.goal = self.goal._replace(heeds_scales=heeds)
        return best

    def is_balanced(self, v: Array, bound: Any) -> Any:
        """Whether its part along the constants is so short, as if A annihilated those."""
        return abs(probing.total_of(v, self.vectors)) < bound * self.vectors.total_size**0.5

    def is_b_balanced(self) -> Any:
        """The same for b, to the tolerance."""
        return self.is_balanced(self.b, self.control.minimum(self.goal.tolerance, self.b_norm))

    def _free(self, g: Array) -> Array:
        set_dirichlet = self.system.A.set_dirichlet
        return set_dirichlet(g, self.vectors.zeros()) if set_dirichlet else g

    def in_range(self, g: Array) -> Array:
        """A residual without what is known to be outside the range of A."""
        g = self._free(g)
        return self.constants.removed(g, self.system.scales) if self.constants else g

    def _length(self, v: Array) -> Any:
        """The norm with the rows scaled alike."""
        scales = self.system.scales
        return self.vectors.safe_norm(v, scales and scales.weights)

    def amplified(self, g: Array, norm: Any) -> Any:
        """The norm of M g, given that of `g`."""
        M, length = self.system.M, self.vectors.safe_norm
        if M and M.is_diagonal and self.vectors.on_host:
            return length(g, M.diagonal())
        return length(M.apply(g)) if M else norm

    def judged(self, before: Verdict, x: Array, stop: Stop) -> tuple[Array, Array, Any, Verdict]:
        """Check an iterate. Return it, the residual to restart from, its norm, and the verdict."""
        vectors, xp, control, goal = self.vectors, self.vectors.xp, self.control, self.goal
        scales, A, ratio = self.system.scales, self.system.A, control.ratio
        x = self.constants.removed(x) if self.constants else x
        x = A.set_dirichlet(x, self.b) if A.set_dirichlet else x
        true, norm = self.residual(x)
        g, scaled, error = true, 0.0, 0.0
        if scales:  # the rounding errors of huge rows would drown the rest
            is_noise = xp.abs(g) <= probing.ROUNDING_EPS * goal.eps * xp.abs(self.b)
            g = xp.where(is_noise, xp.zeros_like(g), g)
        g = self.in_range(g)
        reducible = norm if g is true else vectors.norm(g)
        size = vectors.safe_norm(x) if scales or not self.is_bare else 0.0
        if scales:
            of_b, sweep = self._length(self._condensed), self._length(g)
            allowance = control.minimum(_FRACTION_OF_X * size, _MOST_ALLOWANCE * of_b)
            scaled = ratio(sweep, control.maximum(of_b, allowance))
            scaled = control.where((scales.spread > 1) & (of_b > 0), scaled, 0.0)
        if not self.is_bare:
            is_known = (stop.least < math.inf) & (reducible > 0) & (reducible < math.inf)
            measure = partial(self.amplified, g, reducible)
            amplified = control.when(is_known & (stop.gain <= 0), measure, stop.gain * reducible)
            error = ratio(amplified, stop.least)
            if scales and self.system.M is None:  # CG may then never meet the small rows
                error = control.maximum(error, sweep * (scales.spread > 1))
            error = ratio(error, size)
            error = control.where(is_known, error, ratio(reducible, self.b_norm))
        new = Evidence(norm, reducible, stop.updated, scaled, control.where(error < 1, error, 1.0))
        ends = Status.CONVERGED, Status.STALLED, Status.SINGULAR
        falls_short = (new.shortfalls(goal, control)[1] > 1) & (norm < math.inf)
        is_open = control.is_among(stop.reason, *ends) & falls_short
        new = control.when(is_open, lambda: self._with_backward_error(new, x, true), new)
        return x, g, reducible, check(before, new, goal, stop.reason, stop.keeps_last, control)

    def _terms(self, v: Array) -> Array:
        """With random factors on the entries of v nothing cancels in A v.

        So this has the size of its terms. Each row thereby has its own scale, and no norm of A is
        needed.
        """
        return self.matvec(math.sqrt(12) * (self.vectors.random(5, is_read_only=True) - 1.5) * v)

    def of_curvature(self, reason: Any, d: Array, q: Array) -> Any:
        """A semidefinite matrix sends a direction of no curvature to nothing, unlike any other."""

        def told_apart() -> Any:
            bound = _NULL_IMAGE * math.sqrt(self.goal.eps) * self._length(self._terms(d))
            return self.control.where(self._length(q) <= bound, Status.SINGULAR, reason)

        is_open = self.control.is_among(reason, Status.NOT_POSITIVE_DEFINITE)
        return self.control.when(is_open, told_apart, reason)

    def _with_backward_error(self, evidence: Evidence, x: Array, g: Array) -> Evidence:
        """It costs a matvec."""
        vectors, xp, x, b = self.vectors, self.vectors.xp, self._free(x), self._condensed
        terms = self._terms(x)
        sizes = self._length(terms) + self._length(b)
        backward = self.control.ratio(self._length(self._free(g)), sizes)
        sums = *vectors.dots((x, b), (x, g)), vectors.sum(xp.abs(x * terms))
        energy, doubt, uncancelled = vectors.reduce(sums)
        is_lost = energy < vectors.eps * uncancelled + abs(doubt) / _ENERGY_ACCURACY
        is_lost &= evidence.norm > self.goal.tolerance
        has_run_off = is_lost & (backward < _RUN_OFF_EPS * vectors.eps)
        backward = self.control.where(is_lost, math.inf, backward)
        return evidence._replace(backward=backward, has_run_off=has_run_off)

    @property
    def null_fraction(self) -> Any:
        """A Ritz value below this fraction of the greatest is that of a null vector.

        Only a run with no tolerance given goes deep enough to meet one by mere rounding, and knows
        the scales of the rows. A strong M lifts such a value well above epsilon.
        """
        M, eps = self.system.M, self.goal.eps
        if not self.goal.asked.is_default:
            return eps * eps / self.system.explained_spread
        return eps**0.75 if M and not M.is_diagonal else eps / self.system.explained_spread
