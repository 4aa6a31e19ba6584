"""The iterations of a traced solve between two checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

from stepsizes._linear import diagnosis
from stepsizes._linear.diagnosis import Flaw, Spectrum
from stepsizes._linear.traced.system import Settings
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, InnerProducts, Matvec, tracing_engine


class Batch(NamedTuple):
    """CG between two checks."""

    at: Any
    nit: Any
    dd: Any
    spectrum: Spectrum
    lowest: Any
    """The least g.g."""


class Probes(NamedTuple):
    """Those of operators whose entries were not checked."""

    due: Any
    lowest: Any
    """The least g.g when the last was due."""
    flaw: Flaw
    count: Any


class Iterations(NamedTuple):
    """CG's loop."""

    settings: Settings
    A: Matvec
    M: Matvec | None
    vectors: Vectors
    spread: Any
    """The part of the spectrum's range that the scales of the rows explain."""
    is_symmetric: bool
    M_applies: Any = None
    """Whether M differs from the identity, if only the program can tell."""

    def begin(self, x: Array, g: Array, nit: Any, spectrum: Spectrum) -> Batch:
        """Restart."""
        at = tracing_engine().turn(self.A, self.M, x, g)
        return Batch(at, nit, at.gMg, spectrum, at.gg)

    def spectrum(self, batch: Batch) -> Spectrum:
        """With the Rayleigh quotients of the latest direction."""
        at, (least, greatest), control = batch.at, batch.spectrum, self.vectors.control
        new = Spectrum(
            control.minimum(least, at.dq / batch.dd), control.maximum(greatest, at.dq / at.gMg)
        )
        return control.where(at.is_sound, new, batch.spectrum)

    def _is_null(self, batch: Batch) -> Any:
        quotient, greatest = batch.at.dq / batch.dd, batch.spectrum.greatest
        return diagnosis.is_numerically_null(quotient, greatest, self.spread, self.vectors.eps)

    def can_go_on(self, batch: Batch, floor: Any) -> Any:
        """Whether nothing calls for a check, where g.g at the `floor` would."""
        is_healthy = batch.at.is_sound & self.vectors.control.negate(self._is_null(batch))
        return is_healthy & (batch.at.gg > floor) & (batch.nit < self.settings.maxiter)

    def reason_to_check(self, batch: Batch, floor: Any, flaw: Flaw) -> Any:
        """What the end of a batch suggests."""
        at, vectors, control = batch.at, self.vectors, self.vectors.control
        image = control.sqrt(abs(vectors.dot(at.q, self.M(at.q) if self.M else at.q)) / batch.dd)
        breakdown = diagnosis.cause_of_breakdown(
            InnerProducts(at.gg, at.gMg, at.dq, at.dq),
            control.ratio(image, self.spectrum(batch).greatest),
            at.gg * vectors.eps**2 > batch.lowest, self.M is not None, vectors,
        )  # fmt: skip
        reason = control.where(self._is_null(batch), Status.SINGULAR, Status.MAX_ITERATIONS)
        reason = control.where(flaw.is_asymmetric, Status.NOT_SYMMETRIC, reason)
        reason = control.where(at.is_sound, reason, breakdown)
        return control.where(at.gg <= floor, Status.CONVERGED, reason)

    def _iterated(self, batch: Batch, goes_on: Callable[[Batch], Any]) -> Batch:
        control = self.vectors.control

        def loop(M: Matvec | None, applies: Any, batch: Batch) -> Batch:
            def iteration(last: Batch) -> Batch:
                at = tracing_engine().step(self.A, M, last.at)
                dd = at.gMg + (at.gMg / last.at.gMg) ** 2 * last.dd
                lowest = control.minimum(last.lowest, at.gg)
                return Batch(at, last.nit + 1, dd, self.spectrum(last), lowest)

            return control.while_loop(lambda last: applies & goes_on(last), iteration, batch)

        if self.M_applies is None:
            return loop(self.M, True, batch)
        # Weights of 1 would slow the usual loop by a fifth, so it has a copy without them.
        return loop(self.M, self.M_applies, loop(None, control.negate(self.M_applies), batch))

    def until_check(
        self,
        batch: Batch,
        floor: Any,
        stays: Callable[[Batch], Any],
        probes: Probes,
        has_failed: Any,
    ) -> tuple[Batch, Probes]:
        """Iterate while the run `stays` in the program. Probe if it is stuck or goes wrong."""
        settings, control = self.settings, self.vectors.control

        def goes_on(batch: Batch) -> Any:
            return self.can_go_on(batch, floor) & stays(batch)

        if self.is_symmetric and settings.M_is_symmetric:
            return self._iterated(batch, goes_on), probes
        A = BoundOperator(self.A, is_symmetric=self.is_symmetric)
        M = BoundOperator(self.M) if self.M and not settings.M_is_symmetric else None

        def flaw() -> Flaw:
            of_A, of_M = (diagnosis.flaw_in(own, self.vectors) for own in (A, M))
            return Flaw(of_A.is_asymmetric | of_M.is_asymmetric, of_A.rounding)

        def until_due(state: tuple[Batch, Probes, Any]) -> tuple[Batch, Probes, Any]:
            batch, probes, _ = state
            batch = self._iterated(batch, lambda last: goes_on(last) & (last.nit < probes.due))
            is_due = goes_on(batch)
            is_stuck = is_due & (batch.lowest > probes.lowest / 4)
            is_at_limit = (batch.nit == settings.maxiter) & settings.has_own_maxiter
            is_sound = self.can_go_on(batch, floor) | is_at_limit | (batch.at.gg <= floor)
            is_needed = (is_stuck | control.negate(is_sound) | has_failed) & (probes.count == 0)
            found = control.when(is_needed, flaw, probes.flaw)
            doubled = 2 * control.minimum(batch.nit, 2**30 - 1)
            due = control.where(is_stuck, settings.maxiter, doubled)
            probes = control.where(is_due, probes._replace(due=due, lowest=batch.lowest), probes)
            probes = probes._replace(flaw=found, count=probes.count + is_needed)
            return batch, probes, is_due & control.negate(found.is_asymmetric)

        return control.while_loop(lambda state: state[2], until_due, (batch, probes, True))[:2]
