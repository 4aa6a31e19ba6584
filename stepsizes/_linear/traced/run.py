"""A solve that is compiled whole: rounds of CG or of the host, each of which ends in `check`."""

import math
from functools import partial
from typing import Any, NamedTuple

from stepsizes._linear import derivatives, diagnosis, policy, probing
from stepsizes._linear.check import Evidence, Verdict
from stepsizes._linear.equations import Equations, Stop
from stepsizes._linear.options import Request
from stepsizes._linear.report import Remark, remark_on
from stepsizes._linear.spectrum import Spectrum
from stepsizes._linear.traced import host
from stepsizes._linear.traced.iterations import Batch, flaw_if, iterated, restarted
from stepsizes._linear.traced.result import Outcome
from stepsizes._linear.traced.system import Settings, TracedSystem, bound
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import Iterate

# The reason for a check after which the run goes on at the host. No callback is ever traced.
_LEAVES = Status.CALLBACK


class _Round(NamedTuple):
    """A run just after a check."""

    batch: Batch
    """It holds the x and g from which to restart."""
    verdict: Verdict
    best: tuple[Array, Array]
    """That iterate, and its residual."""
    null: diagnosis.NullVector
    place: host.Place
    nmatvec: Any
    goes_on: Any = True


class _Run(Equations):
    """One right-hand side, scaled to about unit size."""

    def __init__(self, settings: Settings, traced: TracedSystem, b: Array, vectors: Vectors):
        system, self._is_asymmetric = bound(settings, traced, vectors)
        super().__init__(system, b, vectors.norm(b))
        self._settings, self._traced = settings, traced

    def begin(self, x0: Array, choice: Any) -> _Round:
        """Measure the start. With a `choice`, an earlier solve has found that the host pays."""
        system, settings, plan = self.system, self._settings, self._settings.host
        x, g, norm = self.start(self.vectors.zeros(), x0, None, settings.asked)
        annihilates = partial(system.annihilates_constants, system.A.apply)
        are_null = self.control.when(self.is_b_balanced(), annihilates, False)
        if self.vectors.backend.is_traced(are_null) or self.vectors.xp.any(are_null):
            self.constants = probing.Constants(self.vectors, are_null)
        # A start that passes the test takes a round without iterations, which spares a second copy
        # of the check its compilation.
        at = Iterate(x, g := self.in_range(g), g, g, norm**2, norm, norm)
        batch = Batch(at, 0, Spectrum(), at.gg, at.gg, diagnosis.Flaw(self._is_asymmetric))
        null = diagnosis.NullVector(x if settings.seeks_null_vector else None)
        place = host.Place(choice, (choice > 0) | bool(plan and plan.named), bool(plan))
        verdict = Verdict(Evidence(norm), self.goal.target)
        start = _Round(batch, verdict, (x, g), null, place, int(x0 is not None))
        if self._traced.solve is None or not settings.maxiter:
            return start
        is_wanted = (self.b_norm > 0) & self.control.negate(self._is_asymmetric)
        return self.control.when(is_wanted, lambda: self._directly(start), start)

    def _directly(self, start: _Round) -> _Round:
        """A second right-hand side shows what the inverse makes of a residual."""
        vectors, control, u = self.vectors, self.control, self.vectors.random(seed=4) - 1.5
        x, image = self._traced.solve(self.b, u)
        stop = Stop(Status.CONVERGED, 0.0, 1.0, gain=vectors.safe_norm(image) / vectors.norm(u))
        x, g, _, verdict = self.judged(start.verdict, x, stop)
        batch = start.batch._replace(at=start.batch.at._replace(x=x, g=g), nit=1)
        end = _Round(batch, verdict, (x, g), start.null, start.place, 1, verdict.restarts)
        return control.where(verdict.is_best, end, start)

    def one_round(self, last: _Round) -> _Round:
        """Go on to the next check, by a correction from the host or by CG."""
        vectors, control, where = self.vectors, self.control, self.control.where
        settings, batch, null, place = self._settings, last.batch, last.null, last.place
        found, seeks = host.Correction(None), settings.seeks_null_vector
        if settings.host:
            order = batch.at.g, last.verdict.target, settings.maxiter - batch.nit
            found, place = host.visit(settings, self._traced, place, order, vectors)
            is_null = control.is_among(found.status, Status.SINGULAR) & seeks
            null = where(is_null, diagnosis.NullVector(found.e, 0.0), null) if seeks else null
            at = batch.at._replace(x=where(is_null, batch.at.x, batch.at.x - found.e))
            batch = batch._replace(at=at, nit=batch.nit + found.nit)
        batch, stop = self._iterated(batch, place, last.verdict.target)
        at = batch.at
        stop = where(place.is_on_host, Stop(found.status, 0.0, 1.0, gain=found.gain), stop)
        stop = stop._replace(keeps_last=self._is_cut_short(stop.reason))
        x, g, _, verdict = self.judged(last.verdict, at.x, stop)
        if seeks:
            null = null.or_better(x, g + self.b, vectors).or_better(at.d, at.q, vectors)
        best = where(verdict.is_best, (x, g), last.best)
        leaves = control.is_among(stop.reason, _LEAVES) & control.is_among(verdict.status, _LEAVES)
        goes_back = verdict.goes_back & control.negate(place.is_on_host)
        target = where(goes_back, 2 * control.sqrt(batch.lowest), verdict.target)
        verdict = where(leaves, last.verdict, verdict._replace(target=target))
        x, g = where(goes_back, best, (x, g))
        nmatvec = last.nmatvec + found.nmatvec - found.nit + batch.nit - last.batch.nit + 2
        batch = batch._replace(at=at._replace(x=x, g=g))
        place = place._replace(is_on_host=place.is_on_host | leaves)
        goes_on = leaves | goes_back | verdict.restarts
        return _Round(batch, verdict, where(leaves, last.best, best), null, place, nmatvec, goes_on)

    def _is_cut_short(self, reason: Any) -> Any:
        """Whether the user's own limit ends the run."""
        return self.control.is_among(reason, Status.MAX_ITERATIONS) & self._settings.has_own_maxiter

    def _iterated(self, last: Batch, place: host.Place, target: Any) -> tuple[Batch, Stop]:
        """CG's batch, unless the run is on the host."""
        control, where, system = self.control, self.control.where, self.system
        plan, maxiter, fraction = self._settings.host, self._settings.maxiter, self.null_fraction
        is_here = control.negate(place.is_on_host)
        start = control.when(is_here, lambda: restarted(system, last, fraction), last)
        floor = control.maximum(target**2, self.goal.eps**2 * start.first)

        def host_pays(batch: Batch, break_even: float) -> Any:
            log, nit = self.vectors.xp.log, batch.nit
            rate = control.ratio(nit, log(start.first / batch.lowest))
            most = control.minimum(policy.TRUST * nit, maxiter - nit)
            to_come = control.minimum(rate * log(batch.lowest / floor), most)
            return place.may_visit & (to_come > break_even)

        def is_healthy(batch: Batch) -> Any:
            return batch.at.is_sound & control.negate(batch.spectrum.reaches(fraction))

        def goes_on(batch: Batch) -> Any:
            stays = is_here & control.negate(host_pays(batch, plan.break_even)) if plan else True
            return stays & (batch.nit < maxiter) & is_healthy(batch) & (batch.at.gg > floor)

        batch = iterated(system, start, goes_on, self._settings.preconditions_by_scales)
        at, products = batch.at, (batch.at.gg, batch.at.gMg, batch.at.dq, 0.0)
        cause = diagnosis.cause_of_breakdown(products, control.sqrt(batch.lowest), system)
        cause = where(at.is_sound, Status.SINGULAR, self.of_curvature(cause, at.d, at.q))
        reason = where(batch.flaw.is_asymmetric, Status.NOT_SYMMETRIC, _LEAVES)
        reason = where(batch.nit < maxiter, reason, Status.MAX_ITERATIONS)
        reason = where(at.gg <= floor, Status.CONVERGED, where(is_healthy(batch), reason, cause))
        return batch, Stop(reason, control.sqrt(at.gg), batch.spectrum.least)

    def outcome(self, end: _Round) -> Outcome:
        """With the deeper cause of a failure."""
        control, verdict, batch, plan = self.control, end.verdict, end.batch, self._settings.host
        status, best, remark = verdict.status, verdict.best, remark_on(verdict, self.goal, control)
        stands = control.is_among(status, Status.CONVERGED) | self._is_cut_short(status)
        flaw = flaw_if(control.negate(stands), self.system, batch.flaw)
        cause = diagnosis.deeper_cause(verdict, flaw, batch.spectrum, self.b_norm, self.system)
        if plan and plan.named:
            remark = control.where(end.place.may_visit, remark, Remark.NO_SET_UP)
        numbers = batch.nit, end.nmatvec, best.norm, best.error
        return Outcome(control.where(stands, status, cause), remark, *numbers, end.place.choice)


def solved(
    settings: Settings, system: TracedSystem, b: Array, x0: Array, choice: Any, vectors: Vectors
) -> tuple[Array, Array, Outcome]:
    """The best iterate, a null vector if one was sought, and the outcome."""
    control, peak = vectors.control, vectors.peak(b)
    scale = vectors.normaliser(peak)  # so that no square overflows
    if system.diagonal is not None:  # nor d.Ad, which is about g.g times that, or divided by it
        size = control.where((size := vectors.peak(system.diagonal)) > 0, size, 1)
        scale = scale * vectors.normaliser(size ** (0.25 if system.M is None else -0.25))
    asked = settings.asked._replace(atol=settings.asked.atol * scale)
    if x0 is not None:
        x0 = control.where((peak > 0) | (settings.asked.atol > 0), x0 * scale, 0 * b)
    run = _Run(settings._replace(asked=asked), system, b * scale, vectors)
    end = control.while_loop(lambda last: last.goes_on, run.one_round, run.begin(x0, choice))
    x, outcome = end.best[0] / scale, run.outcome(end)
    is_finite = (vectors.peak(x) < math.inf) & (outcome.norm < math.inf)
    status = control.where(is_finite, outcome.status, Status.NON_FINITE)
    return x, end.null.vector, outcome._replace(status=status, norm=outcome.norm / scale)


def solve(
    settings: Settings, system: TracedSystem, b: Array, x0: Array, vectors: Vectors
) -> tuple[Array, Outcome]:
    """Nothing can warn of a failure, so x is then NaN, but for the user's own limit."""
    x, _, outcome = solved(settings, system, b, x0, 0, vectors)
    usable = Status.CONVERGED, *[Status.MAX_ITERATIONS] * settings.has_own_maxiter
    return vectors.xp.where(vectors.control.is_among(outcome.status, *usable), x, math.nan), outcome


def solve_for_derivative(
    settings: Settings, system: TracedSystem, b: Array, of: Outcome, vectors: Vectors, adjoint: bool
) -> Array:
    """Solve with A or its `adjoint`, for a derivative of the solution that had the outcome `of`.

    It is NaN unless both solves have succeeded.
    """
    control, request = vectors.control, Request(maxiter=settings.maxiter).for_derivative(vectors)
    asked = request.tolerances(vectors.eps, settings.asked.is_auto)
    own = settings._replace(asked=asked, maxiter=request.maxiter or 0, seeks_null_vector=True)

    def attempt(rhs: Array) -> derivatives.Attempt:
        x, null, outcome = solved(own, system, rhs, None, of.choice, vectors)
        is_singular = control.is_among(outcome.status, Status.SINGULAR)
        return derivatives.Attempt(control.where(is_singular, null, x), outcome.status)

    if settings.is_symmetric:
        y, status = derivatives.by_pseudo_inverse(attempt, system.A, b, vectors)
    elif adjoint:
        transposed = system.A.adjoint(vectors.template)
        y, status = derivatives.solve_adjoint(attempt, system.A, transposed, b, vectors)
    else:
        y, status = derivatives.solve_forward(attempt, system.A, b, vectors)
    worse = control.where(control.is_among(status, Status.CONVERGED), of.status, status)
    return vectors.xp.where(control.is_among(worse, Status.CONVERGED), y, math.nan)
