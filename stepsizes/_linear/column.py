"""One right-hand side of a plain run: its current and its best iterate, and its restarts."""

import math

from stepsizes._linear import diagnosis
from stepsizes._linear.check import NEAR_ROUNDING_EPS, Evidence, Tolerances, Verdict
from stepsizes._linear.equations import Equations, Stop
from stepsizes._linear.recurrence import Recurrence
from stepsizes._linear.system import System, times
from stepsizes._monitor import Monitor
from stepsizes._status import Status
from stepsizes.operators._arrays import Array, require_finite

# A nonmonotone residual may grow by many orders of magnitude, but not by this power of epsilon.
_HOPELESS_RISE = -3
# A run that lasts this many iterations can afford to see whether A annihilates the constants.
_FIRST_LOOK = 16
# An inconsistent system is solved until the residual within A's range is this fraction of the rest.
_NEAR_LEAST = 0.1
# CG is looked at after each so many iterations, however many batches those take. So watching it
# changes no bit.
_INTERVAL = 64


class Column(Equations):
    """Once there is a `status`, `best` is the answer. Its b is the user's times `scale`."""

    def __init__(self, system: System, b: Array, x0: Array, monitor: Monitor, is_bare: bool):
        vectors = system.vectors
        size = require_finite(vectors, b, "b")
        start_size = 0.0 if x0 is None else require_finite(vectors, x0, "x0")
        self.scale, self._x0 = vectors.scale_for(size or start_size), x0 if start_size else None
        b = times(b, self.scale)
        super().__init__(system, b, size if self.scale == 1 else vectors.norm(b), is_bare)
        self.monitor, self.null = monitor, diagnosis.NullVector(None)
        self.due, self._next_probe = 0, _FIRST_LOOK

    def begin(self, recurrence: Recurrence, guess: Array, asked: Tolerances) -> None:
        """Start from x0, or from the `guess` if that is better."""
        system, scale, self.recurrence = self.system, self.scale, recurrence
        # The literature tests rules on b = 0; anyone else wants the exact answer.
        starts = self._x0 if self.b_norm or asked.atol else None, guess
        if system.is_direct and self.monitor.maxiter:  # then a start would only cost a matvec
            starts = None, None
        asked = asked if scale == 1 else asked._replace(atol=asked.atol * scale)
        x0, guess = (times(own, scale, system.A_scale) for own in starts)
        self.best, g, self.first_norm = self.start(None, x0, guess, asked)
        self.verdict, self._best_nit = Verdict(Evidence(self.first_norm), self.goal.target), 0
        if not self.is_bare and self.is_b_balanced():
            self.constants = system.constants(self.matvec)
        self._note_f(self.best, g, self.first_norm)
        self._go_on(self.best, g, self.first_norm)

    def start_after(self, new: System) -> Array:
        """The iterate from which to resume after a switch.

        With the same M it is the last start, so that CG keeps its conjugate directions.
        """
        is_same = new.preconditioner is self.system.preconditioner and new.conjugate
        if is_same and self.recurrence.restarted_at == self._best_nit:
            self.recurrence.rewind()
            return self.best
        return self.vectors.copy(self.recurrence.x)

    def resume(self, x: Array) -> None:
        """Go on from `x`."""
        self._go_on(x, *self.residual(x, exact=False))

    def go_back(self, target: float) -> None:
        """Go on from the best iterate, as after a breakdown."""
        self.recurrence.note_return(self._best_nit)
        self.verdict = self.verdict._replace(target=target, reducible=math.inf, failures=0)
        self.resume(self.best)

    def _go_on(self, x: Array, g: Array, norm: float) -> None:
        self.status: Status | None = None
        self.flaw: diagnosis.Flaw | None = None
        self._probed_norm = norm
        if self.constants:
            norm = self.vectors.norm(g := self.in_range(g))
        self._restart(x, g, norm)

    def _restart(self, x: Array, g: Array, norm: float) -> None:
        recurrence = self.recurrence
        recurrence.reset(norm, self.verdict.target, self.null_fraction)
        if not math.isfinite(norm):
            self._judge(x, Status.NON_FINITE)
        elif norm <= self.verdict.target:
            self._judge(x, Status.CONVERGED)
        elif recurrence.nit >= self.monitor.maxiter:
            self._judge(x, Status.MAX_ITERATIONS)
        else:
            recurrence.engine.restart(recurrence.index, x, g)

    def goes_on_by_cg(self) -> bool:
        """Do the checks that are due, and return whether CG is to iterate, until `due` at most."""
        recurrence, maxiter = self.recurrence, self.monitor.maxiter
        while self.status is None:
            if not recurrence.products:
                recurrence.absorb()
                reason = recurrence.breakdown
            elif recurrence.nit < self.due and recurrence.is_under_way():
                return True
            else:
                reason = self.reason_to_check()
            if reason is None and (nit := recurrence.nit) < maxiter:
                self.due = min(nit + _INTERVAL, maxiter, max(self._next_probe, nit + 1))
                return True
            self.check(reason or Status.MAX_ITERATIONS)
        return False

    def reason_to_check(self) -> Status | None:
        """What the recursively updated residual suggests, if it calls for a check."""
        recurrence = self.recurrence
        if recurrence.breakdown or recurrence.norm <= recurrence.floor:
            return recurrence.breakdown or Status.CONVERGED
        if recurrence.norm > recurrence.lowest * self.goal.eps**_HOPELESS_RISE:
            return Status.DIVERGED
        return self._probe() if recurrence.nit >= self._next_probe else None

    def _probe(self) -> Status | None:
        """Look for what would make the run endless: an inconsistent b, and later an asymmetry."""
        recurrence, is_first = self.recurrence, self._next_probe == _FIRST_LOOK
        self._next_probe = max(2 * recurrence.nit, diagnosis.FIRST_PROBE)
        if is_first:
            return Status.SINGULAR if self._annihilates_constants() else None
        is_stuck, self._probed_norm = recurrence.lowest > self._probed_norm / 2, recurrence.lowest
        return Status.NOT_SYMMETRIC if is_stuck and self._found_flaw().is_asymmetric else None

    def _annihilates_constants(self) -> bool:
        """Whether that is news. Then each image sums to zero, which is cheaper to see."""

        def is_balanced(v: Array) -> bool:
            return bool(self.is_balanced(v, self.goal.eps**0.5 * self.vectors.norm(v)))

        q = None if self.constants or self.is_bare else self.recurrence.direction[1]
        may_be = q is not None and is_balanced(q) and is_balanced(self.matvec(self.recurrence.x))
        return may_be and bool(self.system.constants(self.matvec))

    def check(self, reason: Status) -> None:
        """Recompute the residual, and then restart the run or end it."""
        self.recurrence.absorb()
        if reason is Status.NOT_POSITIVE_DEFINITE and self.recurrence.direction[0] is not None:
            reason = self.of_curvature(reason, *self.recurrence.direction)
        self._judge(self.recurrence.x, reason)

    def _judge(self, x: Array, reason: Status) -> None:
        recurrence, vectors = self.recurrence, self.vectors
        # Cut short, CG may have a larger residual and yet be nearer to the solution.
        keeps_last = self.system.conjugate or reason is Status.CALLBACK
        keeps_last = keeps_last and self.monitor.was_users_choice(reason)
        stop = Stop(reason, recurrence.norm, recurrence.least_eigenvalue(), keeps_last)
        x, g, norm, verdict = self.judged(self.verdict, vectors.zeros() if x is None else x, stop)
        self.verdict, goes_back = verdict, verdict.goes_back and not self.is_bare
        self._note_f(x, g, norm)
        if verdict.is_best:  # the engine would overwrite it
            self.best = vectors.copy(x) if verdict.restarts or goes_back else x
            self._best_nit = recurrence.nit
        if verdict.restarts:
            self._restart(x, g, norm)
        elif goes_back:
            self.go_back(self._least_residual(x, g + self.b))
        else:
            self.status = verdict.status

    def _least_residual(self, x: Array, image: Array) -> float:
        """The run has met a null vector. Note that, and return the norm that it can reach."""
        recurrence, vectors = self.recurrence, self.vectors
        self.null = self.null.or_better(x, image, vectors)
        if recurrence.direction[0] is not None:
            self.null = self.null.or_better(*recurrence.direction, vectors)
        if not self.constants and (constants := self.system.constants(self.matvec)):
            self.constants, outside = constants, self.b - constants.removed(self.b)
            self.null = self.null.or_better(outside, vectors.zeros(), vectors)
            return max(self.goal.target, _NEAR_LEAST * vectors.norm(outside))
        return 2 * recurrence.lowest

    def amplified(self, g: Array, norm: float) -> float:
        """An expensive M is spared, unless the estimate decides how long to iterate.

        If the last direction does not show its gain, it is measured on one residual for all solves.
        """
        system, M = self.system, self.system.M
        if M is None or M.is_diagonal or (self.goal.asked.is_default and not system.is_direct):
            return super().amplified(g, norm)  # type: ignore[no-any-return]
        if gain := self.recurrence.gain():
            return gain * norm
        size = self._length(g) if system.scales else norm
        if "gain" not in system.found:
            system.found["gain"] = self.control.ratio(super().amplified(g, norm), size)
        return system.found["gain"] * size  # type: ignore[no-any-return]

    def _note_f(self, x: Array, g: Array, norm: float) -> None:
        if record := self.recurrence.record:
            f = 0.0 if x is None else self.vectors.inner(x, g - self.b) / 2
            record.verified.append((norm, f))

    def _found_flaw(self) -> diagnosis.Flaw:
        if self.flaw is None:
            self.nmatvec += diagnosis.PROBE_MATVECS * (not self.system.A.is_symmetric)
            self.flaw = diagnosis.flaw_in(self.system)
        return self.flaw

    @property
    def has_broken_down(self) -> bool:
        """Whether it has failed in a way that plain iterations might not."""
        recovered, best = self.system.recovered, self.verdict.best
        is_guessed = recovered.is_peeled if recovered else not self.system.A.matrix
        if is_guessed and self.status in (Status.STALLED, Status.SINGULAR):
            return not best.backward < NEAR_ROUNDING_EPS * self.goal.eps
        if self.status is Status.STALLED:
            return not diagnosis.is_nearly_solved(best, self.b_norm, self.goal.eps)
        ends = Status.CONVERGED, Status.CALLBACK, Status.MAX_ITERATIONS, Status.SINGULAR
        return self.status not in ends

    def diagnose(self) -> None:
        """Replace the status of a failure that the user did not ask for by its deeper cause."""
        verdict, spectrum = self.verdict, self.recurrence.spectrum
        if not (self.status is Status.CONVERGED or self.monitor.was_users_choice(verdict.status)):
            flaw = self._found_flaw()
            self.status = diagnosis.deeper_cause(verdict, flaw, spectrum, self.b_norm, self.system)

    def unscaled(self, x: Array) -> Array:
        """A new vector in the user's units."""
        x = self.vectors.zeros() if x is None else self.vectors.copy(x)
        return times(x, self.system.A_scale, self.scale)
