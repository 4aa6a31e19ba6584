"""One right-hand side of an eager run: its checks, its restarts and its best iterate."""

import math
from typing import NamedTuple

from stepsizes._linear import convergence, diagnosis, remarks
from stepsizes._linear.convergence import PROGRESS, Residuals, RowScales, State, Tolerances
from stepsizes._linear.diagnosis import along
from stepsizes._linear.state import IterationState
from stepsizes._monitor import Monitor
from stepsizes._status import Status
from stepsizes.operators._arrays import Array

# In case the run goes wrong later, its iterate is copied after any progress that took this many
# iterations, and after each reduction by this factor. The copies then cost about 1% of a run.
CHECKPOINT_ITERATIONS, _CHECKPOINT_REDUCTION = 64, 32
# A nonmonotone residual may grow by many orders of magnitude, but not by this power of epsilon.
_HOPELESS_RISE = -3
# Beyond this power of the floating range times |b|, a start's inner products would overflow.
_FARTHEST_START = 1 / 4
# A run that lasts this many iterations can afford a pass to see whether A annihilates constants.
_CONSTANTS_TEST = 12
# On the ill-conditioned benchmarks, the first refinement of a direct solve cut its residual by 2 to
# 5, and later ones by under a third.
_BEYOND_REFINEMENT = 10, 1.5


class Point(NamedTuple):
    """An iterate (None is zero), its residual's norm and, if that is the true one, f there."""

    x: Array
    norm: float
    f: float | None = None


class Column:
    """Applies the convergence test. Once there is a `status`, `end` is the answer."""

    def __init__(
        self,
        state: IterationState,
        b: Array,
        b_norm: float,
        rows: RowScales | None,
        monitor: Monitor,
    ) -> None:
        self.state, self._b, self._b_norm, self._rows = state, b, b_norm, rows
        self.maxiter, self._monitor = monitor.maxiter, monitor
        self.status: Status | None = None
        self.remark = self.doubt = ""
        """What to say before the status, and after it."""
        self.nmatvec = 0
        """The matvecs of the checks, and of engines that the run no longer uses."""
        self._needs_f = monitor.keeps_history or monitor.has_callback or monitor.has_own_maxiter
        self.null = diagnosis.NullVector(None)
        """The best approximate null vector so far."""
        self._test = State()
        self._answer: Point | None = None
        """The best point that passes the test, while the run goes on towards its target."""
        self._restarted_at: Array = None
        self._has_tested_constants, self._direct_checks = False, 0
        self._is_inconsistent: bool | None = None
        """Whether A annihilates constants and b has a part along them; None until tested."""
        self._checkpoint_at, self._is_at_rounding_level = 0, False
        self._next_probe: float = diagnosis.FIRST_PROBE

    def begin(self, x0: Array, guess: Array, asked: Tolerances) -> None:
        """Start from `x0`, or from the `guess` if that is better. Either may be None."""
        system, b = self.state.engine.system, self._b
        set_dirichlet, cold = system.A.set_dirichlet, None
        condensed_norm = warm_norm = None
        if system.is_direct and self.maxiter:  # then a start would only cost a matvec
            x0 = guess = None
        if set_dirichlet is not None:
            condensed_norm = self.measure(cold := set_dirichlet(None, b))[1].norm
            x0, guess = (own if own is None else set_dirichlet(own, b) for own in (x0, guess))
        g, start = self.measure(cold if x0 is None else x0, exact=False)
        if self._b_norm and not start.norm < self._b_norm * system.vectors.huge**_FARTHEST_START:
            g, start = self.measure(cold)
        elif x0 is not None:
            warm_norm = start.norm
        self.unguessed_norm = start.norm
        if guess is not None and (guessed := self.measure(guess, exact=False))[1].norm < start.norm:
            g, start = guessed
        self._asked, self.criterion = asked, convergence.stopping_criterion(
            asked, b, self._b_norm, self._rows, system.vectors,
            condensed_norm=condensed_norm, warm_norm=warm_norm,
        )  # fmt: skip
        if start.norm <= 2 * self.criterion.tolerance and self._has_fast_matvec:
            g, start = self.measure(start.x)
        self.start = self.end = self.last_measured = self._best = start
        self._probed_norm, self._test = start.norm, State(best=start.norm)
        if start.norm <= self.criterion.tolerance:
            self._decide(g, start, Status.CONVERGED if self.maxiter else Status.MAX_ITERATIONS)
            if self.status and start.norm and start.x is x0 is not None and not self.doubt:
                self.doubt = "x0 already passed the test, so there was no iteration."
        elif not math.isfinite(start.norm):
            self.status = Status.NON_FINITE
        elif self.maxiter == 0:
            self.status = Status.MAX_ITERATIONS
        else:
            target = self.criterion.target
            if self._rows:
                target = convergence.first_target(self.criterion, self._rows, system.vectors)
            self.state.restart(start.x, g, start.norm, target)

    def measure(self, x: Array, exact: bool = True) -> tuple[Array, Point]:
        """The true gradient at `x`, and the point. A success needs the `exact` matvec."""
        system = self.state.engine.system
        A, vectors = system.A, system.vectors
        if x is None:
            return -self._b, Point(None, self._b_norm, 0.0)
        self.nmatvec += 1
        matvec = A.apply if not exact and self._has_fast_matvec else A.exact
        g, gg = vectors.residual(matvec, x, self._b)
        if not self._needs_f:
            return g, Point(x, vectors.norm(g, *vectors.reduce([gg])), math.nan)
        xg, xb, gg = vectors.reduce([*vectors.dots((x, g), (x, self._b)), gg])
        return g, Point(x, vectors.norm(g, gg), (xg - xb) / 2)

    @property
    def _has_fast_matvec(self) -> bool:
        """Whether a layout serves for a residual that decides no success."""
        A, ranks = self.state.engine.system.A, self.state.engine.system.vectors.ranks
        return A.layout is not None and not A.set_dirichlet and ranks.count == 1

    @property
    def checkpoint(self) -> float:
        """The norm below which the iterate is to be copied."""
        is_old = self.state.nit >= self._checkpoint_at + CHECKPOINT_ITERATIONS
        return self._best.norm * (PROGRESS if is_old else 1 / _CHECKPOINT_REDUCTION)

    def reason_to_check(self) -> Status | None:
        """What the recursively updated residual suggests, if it calls for `check`."""
        state = self.state
        norm = state.norm
        if norm <= state.floor and len(state.products) > 1:
            return Status.CONVERGED
        has_diverged = norm > state.lowest * state.eps**_HOPELESS_RISE
        if state.breakdown or has_diverged or not state.products[-1].dq > 0:
            return state.breakdown or Status.DIVERGED
        if norm < self._best.norm and norm < self.checkpoint:
            self._best = self.start  # frees the old copy first
            self._best, self._checkpoint_at = Point(self._copy(state.x), norm), state.nit
        is_due = state.nit >= _CONSTANTS_TEST and not self._has_tested_constants
        if is_due and self._is_seen_to_be_inconsistent():
            return Status.SINGULAR
        if state.nit >= self._next_probe:
            is_stuck = state.lowest > self._probed_norm / 2
            self._probed_norm = state.lowest
            self._next_probe = math.inf if is_stuck else 2 * state.nit
            if is_stuck and self._flaw()[0].is_asymmetric:
                return Status.NOT_SYMMETRIC
        return None

    def check(self, reason: Status, goes_back: bool = False) -> None:
        """Recompute the residual, and then end the run or restart it.

        With `goes_back`, a run that has not passed restarts from its best iterate.
        """
        state, tolerance = self.state, self.criterion.tolerance
        state.absorb()
        # A null vector fails a check whatever the residual claims.
        updated = 0.0 if reason is Status.SINGULAR else state.norm
        if state.norm <= tolerance and not self._test.failures:
            self._best = self.start  # frees a vector for the matvec below
        g, here = self.measure(state.x)
        self.end = self.last_measured = here
        if here.norm > tolerance and (reason is Status.SINGULAR or state.has_met_null_vector):
            self._note_null_vectors(g)
        if goes_back and not (here.norm <= tolerance or self._answer):
            (g, here), reason, updated = self.measure(self._best.x), Status.STALLED, math.inf
        self._decide(g, here, reason, updated)

    def _note_null_vectors(self, g: Array) -> None:
        engine, index = self.state.engine, self.state.index
        pairs = [(engine.x(index), g + self._b)]
        if engine.q(index) is not None:  # an engine need not multiply its last direction
            pairs.append((engine.d(index), engine.q(index)))
        for v, Av in pairs:
            self.null = diagnosis.better_null_vector(self.null, v, Av, engine.system.vectors)

    def _decide(self, g: Array, here: Point, reason: Status, updated: float = math.inf) -> None:
        vectors, rows, before = self.state.engine.system.vectors, self._rows, self._test
        passes, reducible = here.norm <= self.criterion.tolerance, g
        norms = Residuals(here.norm, updated, reducible=here.norm)
        if not passes and reason is Status.CONVERGED and self._restarted_at is not None:
            passes = diagnosis.is_unchanged(here.x, self._restarted_at, vectors)
            passes = passes and self._backward_error(here.x, g).is_at_rounding_level
            norms = norms._replace(is_at_rounding_level=passes)
        if rows and (passes or before.has_passed):
            norms, reducible = convergence.with_row_scales(norms, here.x, g, self._b, rows, vectors)
        can_restart = reason in convergence.CURABLE
        if can_restart and not (passes or before.has_passed) and self._is_hopeless(g, here):
            return self._give_up(Status.SINGULAR if self._is_inconsistent else Status.STALLED)
        self._test, decision = convergence.check(
            before, norms, self.criterion, can_restart, vectors.control
        )
        if decision.is_answer:
            self._answer = self._kept(here) if self._test.shortfall > 1 else here
            if decision.is_doubtful or norms.is_at_rounding_level or self.doubt:
                self.doubt = remarks.on_answer(norms, decision.is_doubtful, rows, self.criterion)
        if self._answer and decision.restarts:
            self.state.restart(here.x, reducible, norms.reducible, decision.target)
        elif self._answer:
            self.status, self.end = Status.CONVERGED, self._answer
        elif decision.restarts:
            self._remember(here, here.norm < before.best)
            self.state.restart(here.x, g, here.norm, decision.target)
        elif can_restart and not math.isfinite(here.norm):
            self._give_up(Status.NON_FINITE)
        else:
            self._give_up(Status.STALLED if reason is Status.CONVERGED else reason)
        return None

    def _is_hopeless(self, g: Array, here: Point) -> bool:
        """Whether it can be shown that no restart will help."""
        if self._shows_inconsistency(g + self._b):
            return True
        # With the default tolerances, a correction is still needed for a success.
        if not self.state.engine.system.is_direct or self._asked.is_default:
            return False
        margin = _BEYOND_REFINEMENT[min(self._direct_checks, 1)]
        self._direct_checks += 1
        is_far = margin * self.criterion.tolerance < here.norm < math.inf
        return bool(is_far and self._backward_error(here.x, g).is_at_rounding_level)

    def _is_seen_to_be_inconsistent(self) -> bool:
        """Apply `_shows_inconsistency` between checks."""
        engine, self._has_tested_constants = self.state.engine, True
        q = engine.q(self.state.index)  # a direct solve has none
        if q is None or not diagnosis.sums_to_zero(q, engine.system.vectors):
            return False
        # From a constant b, CG makes q sum to zero whatever A is.
        self.nmatvec += 1
        return self._shows_inconsistency(engine.system.A.apply(self.state.x))

    def _shows_inconsistency(self, image: Array) -> bool:
        """Whether A annihilates the constants, and b has too large a part along them.

        Any `image` under such an A sums to zero, which spares other matrices the matvecs.
        """
        system = self.state.engine.system
        vectors, tolerance = system.vectors, self.criterion.tolerance
        if self._is_inconsistent is None and diagnosis.sums_to_zero(image, vectors):
            constant = diagnosis.unit_constant(vectors)
            self._is_inconsistent = vectors.norm(along(constant, self._b, vectors)) > tolerance
            if self._is_inconsistent:
                self.nmatvec += 2
                self._is_inconsistent = diagnosis.annihilates_constants(
                    system.A.exact, self._rows, vectors
                )
            self.null = diagnosis.NullVector(constant, 0.0) if self._is_inconsistent else self.null
        return bool(self._is_inconsistent)

    def _remember(self, here: Point, is_lowest: bool) -> None:
        """Keep the point of a restart, as the best iterate or to measure the next correction."""
        self._restarted_at = None
        if is_lowest and self._best.f is None and self._best.norm < here.norm:
            self._best = self.measure(self._best.x)[1]  # its norm may only have drifted
        is_best = is_lowest and here.norm < self._best.norm
        kept = self._kept(here) if is_best or self._asked.is_default else here
        self._best = kept if is_best else self._best
        self._restarted_at = kept.x if self._asked.is_default else None

    def _copy(self, x: Array) -> Array:
        return self.state.engine.system.vectors.copy(x)

    def _kept(self, point: Point) -> Point:
        return point if point.x is None else point._replace(x=self._copy(point.x))

    def _backward_error(self, x: Array, g: Array) -> diagnosis.BackwardError:
        system = self.state.engine.system
        self.nmatvec += 1
        return diagnosis.backward_error(system.A.exact, x, g, self._b, self._rows, system.vectors)

    def _flaw(self) -> tuple[diagnosis.Flaw, str]:
        system = self.state.engine.system
        self.nmatvec += 0 if system.A.is_symmetric else diagnosis.PROBE_MATVECS
        return remarks.described_flaw(system)

    def _give_up(self, cause: Status) -> None:
        """Choose the point to return, and find the status."""
        by_choice, last, best = self._monitor.was_users_choice(cause), self.end, self._best
        is_worse = cause is not Status.CALLBACK and not last.norm <= best.norm
        if is_worse or not math.isfinite(last.norm):
            best = best if best.f is not None else self.measure(best.x)[1]
            best = best if best.norm <= self.start.norm else self.start
            # Cut short, CG may have a larger residual and yet be nearer to the solution.
            nearer = by_choice and last.f is not None and best.f is not None and last.f <= best.f
            if not (last.norm <= best.norm or (nearer and math.isfinite(last.norm))):
                self.end = best
        if self.end.norm <= self.criterion.tolerance:
            self.status = Status.CONVERGED
        else:
            self.status = cause if by_choice else self._diagnose(cause)

    def _diagnose(self, cause: Status) -> Status:
        state, spread = self.state, self._rows.spread if self._rows else 1.0
        flaw, on_flaw = self._flaw()
        has_solution = cause is Status.STALLED and self._is_nearly_solved
        looks_singular = state.has_met_null_vector and not has_solution
        vectors = state.engine.system.vectors
        status = diagnosis.deeper_cause(cause, flaw, looks_singular, spread, vectors)
        self.remark = remarks.on_failure(
            status,
            on_flaw,
            spread,
            looks_singular=cause is Status.SINGULAR or looks_singular,
            has_solution=has_solution,
            has_stagnated=PROGRESS * self._probed_norm < state.lowest,
        )
        if cause is status is Status.STALLED and self.end.x is not None:
            g, system = self.measure(self.end.x)[0], state.engine.system
            error = diagnosis.backward_error(system.A.exact, self.end.x, g, self._b, None, vectors)
            self.nmatvec += 1
            self.doubt = f"The backward error of x is {error.size:.1e}."
            if error.is_at_rounding_level:
                self._is_at_rounding_level, self.remark = True, on_flaw
        return status

    @property
    def _is_nearly_solved(self) -> bool:
        return bool(diagnosis.is_nearly_solved(self.end.norm, self._b_norm, self.state.eps))

    @property
    def is_open(self) -> bool:
        """Whether the run has not ended, or has failed in a way that plain iterations might not."""
        if self.status is Status.STALLED:
            return not (self._is_nearly_solved or self._is_at_rounding_level)
        if self._is_inconsistent:
            return False
        return self.status not in (Status.CONVERGED, Status.CALLBACK, Status.MAX_ITERATIONS)

    @property
    def is_proven_inconsistent(self) -> bool:
        """Whether the test on constants, and not a long run, showed that b is outside the range."""
        return bool(self._is_inconsistent)

    @property
    def best_iterate(self) -> Array:
        """One from before the run went wrong, in memory of its own."""
        return (self._answer or self._best).x

    def offer(self, x: Array) -> None:
        """Make `x` the answer of a run that has failed, if it is better."""
        if (there := self.measure(x)[1]).norm < self.end.norm:
            self.end = there

    def count(self, nmatvec: int) -> None:
        """Add matvecs that were spent elsewhere on behalf of this column."""
        self.nmatvec += nmatvec

    def leave_engine(self) -> None:
        """Take over what the engine holds of this column, as it is about to be released."""
        self.nmatvec += self.state.engine.nmatvec[self.state.index]
        if self.status is not None:
            self.end = self._kept(self.end)

    def resume(self, x: Array) -> None:
        """Go on from `x` with another system, as if the run began there."""
        state = self.state
        g, here = self.measure(x, exact=False)
        self.status, self.remark, self._restarted_at = None, "", None
        self.doubt = self.doubt if self._answer else ""
        self.end = self.last_measured = self.start  # frees the old engine's vectors
        passes = here.norm <= self.criterion.tolerance
        self._test = self._test._replace(best=math.inf if passes else here.norm, failures=0)
        self._probed_norm, self._next_probe = here.norm, state.nit + diagnosis.FIRST_PROBE
        state.forget()
        target = convergence.first_target(self.criterion, self._rows, state.engine.system.vectors)
        state.restart(x, g, here.norm, target)
        if passes:
            self.check(Status.CONVERGED)
