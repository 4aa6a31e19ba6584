"""The run of one right-hand side: its steps, and the verdict on it.

Between verifications the gradient g = A x - b is only recurred, and drifts from the truth. So it
never ends a run: whatever it suggests, good or bad, leads to a recomputed residual, and then to
a verdict or a restart.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from stepsizes._linear.diagnosis import asymmetric_operator, lack_of_curvature
from stepsizes._linear.spectrum import gram_from_moments
from stepsizes._monitor import Monitor
from stepsizes._status import Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import Iterates, Products
from stepsizes.rules import Curvature, Rule, SafeguardedBB
from stepsizes.rules._base import in_units, next_step, no_previous_step
from stepsizes.rules._safeguarded import RewindableRun

# This many verifications in a row without progress end the run.
_STRIKES = 3
# Causes that may be the recurrence's fault, so that a restart can cure them.
_CURABLE = (Status.STALLED, Status.SINGULAR)


class Settings(NamedTuple):
    """What the runs of one solve share. Steps of the rescaled system are `unit` times longer."""

    method: Rule | SafeguardedBB | None
    """None is CG."""
    first_step: float | None
    check_every: int
    unit: float = 1.0


class Point(NamedTuple):
    """An iterate (None is zero), its residual's norm and, if that is verified, f there."""

    x: Array
    norm: float
    f: float | None = None


class _Interruption(Exception):
    """Leaves the rule, if need be from within its generator, to verify the iterate."""


class LinearRun(RewindableRun):
    """Decides the steps for one right-hand side; `Iterates` takes them."""

    def __init__(
        self,
        iterates: Iterates,
        side: int,
        b: Array,
        x0: Array,
        tolerance: float,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        self._iterates, self._side, self._b, self._monitor = iterates, side, b, monitor
        self._system, self._vectors = iterates.system, iterates.system.vectors
        self._method, self._first_step, self._check_every, self._unit = settings
        self.tolerance = self._target = tolerance
        self.status: Status | None = None
        self.remark = ""
        self.nit = self.nmatvec = 0
        # For the history: each step, its change in f, the norm after it and the products before.
        self.log: list[tuple[float, ...]] | None = [] if monitor.keeps_history else None
        self.restarts: list[int] = []
        memory = self._method.gradients_kept if isinstance(self._method, Rule) else 0
        self._products: deque[Products] = deque(maxlen=max(memory, 1) + 1)
        self._taken: deque[float] = deque(maxlen=max(memory, 1))
        self._untested: deque[float] = deque()
        self._fetched: list[Products] = []
        self._f_change = self._f_jump = self._dd = 0.0
        self._strikes = self._kept_at = 0
        self._next_review = 256.0

        g, start = self.measure(x0)
        if x0 is not None and not start.norm < self._vectors.norm(b) * self._vectors.huge**0.25 > 0:
            # A start so far off that its residual's square overflows is worth less than zero.
            g, start = self.measure(None) if self._vectors.peak(b) else (g, start)
        self.start = self.end = self.last_measured = self._kept = start
        self.norm = self._best = self._lowest = self._reviewed = start.norm
        if start.norm <= tolerance:
            self.status = Status.CONVERGED
        elif not math.isfinite(start.norm):
            self.status = Status.NON_FINITE
        elif monitor.maxiter == 0:
            self.status = Status.MAX_ITERATIONS
        else:
            self._restart(start.x, g, start.norm)

    # What the driver calls.

    def next_step(self) -> float | None:
        """The step to take, in the rescaled system; None once the run has ended."""
        while self.status is None:
            try:
                if len(self._untested) >= self._check_every or not self._products:
                    self._test()
                if self.nit >= self._monitor.maxiter:
                    raise _Interruption(Status.MAX_ITERATIONS)
                self.last_step = next_step(self._steps, self._method)
            except _Interruption as interruption:
                self.verify(*interruption.args)
            else:
                self.nit += 1
                self.nmatvec += 1
                step = self.last_step / self._unit
                self._untested.append(step)
                return step
        return None

    def peek(self) -> Products:
        """The latest products, for a watcher. Neither the rule nor the tests learn of them."""
        self._fetched += self._iterates.collect(self._side)
        return self._fetched[-1] if self._fetched else self._products[-1]

    def verify(self, cause: Status) -> None:
        """Recompute the residual, and then end the run or restart it."""
        self._absorb()
        promised, blew_up = self.norm, cause in (Status.NON_FINITE, Status.DIVERGED)
        if promised <= self.tolerance and not self._strikes:
            self._kept = self.start  # frees a vector for the product below
        g, here = self.measure(self._iterates.x(self._side))
        self.end = self.last_measured = here
        if here.norm <= self.tolerance:
            self.status = Status.CONVERGED
            return None
        if blew_up and self._check_every > 1 and self.nit < self._monitor.maxiter:
            # The rule could not see the growth in time. Let it watch every step.
            self._check_every = 1
            g, here = self.measure(self._kept.x)
        elif cause not in _CURABLE:
            return self._give_up(cause)
        elif here.norm < 0.9 * self._best:
            self._strikes = 0
        elif cause is Status.SINGULAR or promised < 0.9 * self._best:
            self._strikes += 1
        if self._strikes >= _STRIKES or not math.isfinite(here.norm):
            return self._give_up(cause if math.isfinite(here.norm) else Status.NON_FINITE)
        if here.norm < self._best:
            self._best, self._kept = here.norm, here._replace(x=self._vectors.copy(here.x))
        # Aim below the tolerance, as the truth lags; after a strike, look again sooner.
        self._target = max(self.tolerance / 2, self._best / 16 if self._strikes else 0.0)
        return self._restart(here.x, g, here.norm)

    # What a rule may read.

    @property
    def first_step(self) -> float:
        return self._first_step if self._first_step and not self.nit else self.now.long

    @property
    def now(self) -> Curvature:
        if self._untested:
            self._test()
        return in_units(*self._products[-1][1:], self._unit)

    @property
    def last(self) -> Curvature:
        if self._untested:
            self._test()
        if len(self._products) < 2:
            raise no_previous_step()
        return in_units(*self._products[-2][1:], self._unit)

    @property
    def reduction(self) -> float:
        if self._untested:
            self._test()
        return max(self._target, self._vectors.eps * self._peak) / self.norm

    def probe(self) -> float:
        qMq = self.now.HdHd * self._unit
        w = self._system.precondition(self._iterates.q(self._side))
        self.nmatvec += 1
        (wAw,) = self._vectors.reduce(self._vectors.dots((w, self._system.A.apply(w))))
        return qMq / wAw * self._unit if 0 < wAw < math.inf else self.now.short

    def gram(self, count: int) -> tuple[Any, list[float]]:
        if self._untested:
            self._test()
        count = min(count, len(self._products) - 1)
        steps = list(self._taken)[len(self._taken) - count :]
        gram = gram_from_moments(list(self._products)[-count - 1 :], steps)
        return gram, [step * self._unit for step in steps]

    def _had_setback(self) -> bool:
        return self._check_every == 1 and self.now.dd >= self.last.dd

    def save(self) -> tuple[Array, float]:
        """A point to go back to."""
        return self._vectors.copy(self._iterates.x(self._side)), self._f_change

    def go_back(self, saved: tuple[Array, float]) -> None:
        """Return to a saved point, and let the generator go on from there."""
        x, f_change = saved
        g, there = self.measure(x)
        self._f_jump += f_change - self._f_change
        self._move_to(x, g, there.norm)
        self._test()

    # The run's own affairs.

    def measure(self, x: Array) -> tuple[Array, Point]:
        """The true gradient at `x`, and the verified point."""
        vectors = self._vectors
        if x is None:
            return -self._b, Point(None, vectors.norm(self._b), 0.0)
        self.nmatvec += 1
        (g,) = vectors.settle(vectors.update(self._system.A.exact(x), -1.0, self._b))
        xg, xb = vectors.reduce(vectors.dots((x, g), (x, self._b)))
        return g, Point(x, vectors.norm(g), (xg - xb) / 2)

    def _move_to(self, x: Array, g: Array, norm: float) -> None:
        self._iterates.restart(self._side, x, g)
        self.nmatvec += 1
        self.restarts.append(self.nit)
        self.norm = self._peak = norm
        self._products.clear()
        self._taken.clear()

    def _restart(self, x: Array, g: Array, norm: float) -> None:
        self._move_to(x, g, norm)
        self._steps: Iterator[float]
        if self._method is None:
            self._steps = self._conjugate_steps()
        elif isinstance(self._method, Rule):
            self._steps = iter(self._method.steps(self))
        else:
            self._steps = self._method._steps(self)

    def _conjugate_steps(self) -> Iterator[float]:
        while True:
            if self._untested:
                self._test()
            yield self._products[-1].gMg / self._products[-1].dq * self._unit

    def _absorb(self) -> Status | None:
        """Take in the products of the untested steps, and return the first fault among them."""
        fault = None
        arrived, self._fetched = self._fetched + self._iterates.collect(self._side), []
        for products in arrived:
            gg, gMg, dq, qMq = products
            dd = gMg
            if self._products:
                step, before = self._untested.popleft(), self._products[-1]
                change = step * (step * before.dq / 2 - before.gMg) + self._f_jump
                self._f_change, self._f_jump = self._f_change + change, 0.0
                self._taken.append(step)
                if self.log is not None:
                    self.log.append((step, change, math.sqrt(gg), *before))
                if self._method is None and before.gMg:
                    beta = gMg / before.gMg
                    dd += beta * beta * self._dd  # CG's direction is longer than the gradient
            self._products.append(products)
            self._dd, self.norm = dd, math.sqrt(gg)
            if self.norm > self._peak:
                self._peak = self.norm
            if 0 < gMg < math.inf and 0 < dq < math.inf and 0 < qMq < math.inf and gg < math.inf:
                lowest = dq / dd / self._unit
                self._observe(lowest, (dq / gMg if self._method is None else qMq / dq) / self._unit)
                if lowest < self._vectors.eps**2 * self.spectrum[1]:
                    fault = fault or Status.SINGULAR
            elif (fault is None and self.norm > self._target) or not math.isfinite(gg):
                fault = fault or self._diagnose(products)
        return fault

    def _test(self) -> None:
        """Interrupt the run if the recurred gradient calls for a verdict or a restart."""
        fault, norm, eps = self._absorb(), self.norm, self._vectors.eps
        # The recurrence means nothing once it is below the rounding errors of its largest value.
        if len(self._products) > 1 and (norm <= self._target or norm <= eps * self._peak):
            raise _Interruption(Status.STALLED)
        if fault or norm * eps**3 > self._lowest or not self._products[-1].dq > 0:
            raise _Interruption(fault or Status.DIVERGED)
        if norm < self._lowest:
            self._lowest = norm
            # A copy now and then, in case the run goes wrong later.
            if norm < self._kept.norm * (0.9 if self.nit >= self._kept_at + 64 else 1 / 32):
                self._kept = self.start  # frees the old copy first
                self._kept = Point(self._vectors.copy(self._iterates.x(self._side)), norm)
                self._kept_at = self.nit
        if self.nit >= self._next_review:
            stuck = self._lowest > self._reviewed / 2
            self._reviewed, self._next_review = self._lowest, math.inf if stuck else 2 * self.nit
            if stuck and self._asymmetric_operator():
                raise _Interruption(Status.NOT_SYMMETRIC)

    def _diagnose(self, products: Products) -> Status:
        """The cause of products that are not all positive and finite."""
        gg, gMg, dq, qMq = products
        if not math.isfinite(gg + gMg + dq + qMq):
            grew = self._peak * self._vectors.eps > self._lowest
            return Status.DIVERGED if grew else Status.NON_FINITE
        if self._system.M is None and not gMg > 0:
            return Status.STALLED  # underflow
        if gMg <= 0 and self._method is not None and len(self._products) > 1:
            return Status.STALLED  # a rule's M g is recurred too, and may just have drifted
        if gMg <= 0 or (dq > 0 and self._system.M is not None):
            return Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE
        if dq > 0:
            return Status.SINGULAR
        largest = self.spectrum[1] * self._unit
        return lack_of_curvature(self._system, self._iterates.q(self._side), self._dd, largest)

    def _asymmetric_operator(self) -> str | None:
        self.nmatvec += 0 if self._system.A.is_symmetric else 2
        return asymmetric_operator(self._system)

    def _give_up(self, cause: Status) -> None:
        """Choose the point to return, and look for a deeper cause."""
        by_choice, last, kept = self._monitor.was_users_choice(cause), self.end, self._kept
        is_worse = cause is not Status.CALLBACK and not last.norm <= kept.norm
        if is_worse or not math.isfinite(last.norm):
            kept = kept if kept.f is not None else self.measure(kept.x)[1]
            kept = kept if kept.norm <= self.start.norm else self.start
            # Cut short, CG may have a larger residual and yet be nearer to the solution.
            nearer = by_choice and last.f is not None and kept.f is not None and last.f <= kept.f
            if not (last.norm <= kept.norm or (nearer and math.isfinite(last.norm))):
                self.end = kept
        if self.end.norm <= self.tolerance:
            cause = Status.CONVERGED
        elif not by_choice and (name := self._asymmetric_operator()):
            cause, self.remark = Status.NOT_SYMMETRIC, f"{name} is not symmetric."
        elif cause in (Status.STALLED, Status.DIVERGED, Status.MAX_ITERATIONS) and not by_choice:
            cause = self._look_for_null_vector(cause)
        self.status = cause

    def _look_for_null_vector(self, cause: Status) -> Status:
        """When b is outside A's range, x runs off along the null space while A x stays bounded."""
        vectors, (lowest, highest) = self._vectors, self.spectrum
        nearly_solved = self.end.norm < 100 * vectors.eps**0.5 * vectors.norm(self._b)
        if nearly_solved and cause is Status.STALLED:
            return cause
        if lowest < 4 * vectors.eps * highest:
            return Status.SINGULAR
        if cause is Status.STALLED or self._reviewed < 1.1 * self._lowest:
            self.remark = "The residual stopped falling: A looks singular or very ill-conditioned."
        return cause
