"""The course of one right-hand side, as the recurred scalars tell it."""

import math
from collections import deque

import numpy as np

from stepsizes._linear.diagnosis import cause_of_fault
from stepsizes._linear.record import Record
from stepsizes._linear.spectrum import ritz_extremes
from stepsizes._status import Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import Engine, InnerProducts

# Convergence that has lasted k steps says little about more than this many times k.
_FORESIGHT = 12


class Course:
    """Takes in what the engine reports. It decides nothing."""

    def __init__(
        self, engine: Engine, side: int, unit: float, memory: int, record: Record | None
    ) -> None:
        self.engine, self.side, self.unit, self.record = engine, side, unit, record
        self.eps = engine.system.vectors.eps
        self.nit = 0
        self.products: deque[InnerProducts] = deque(maxlen=max(memory, 1) + 1)
        """Those of the latest iterates since the last restart."""
        self.taken: deque[float] = deque(maxlen=max(memory, 1))
        self.untested: deque[float] = deque()
        """A rule's steps whose products have not been taken in."""
        self.norm = self.peak = self.lowest = math.inf
        """Of the gradient: the latest, the highest since the last restart, and the lowest ever."""
        self.target = 0.0
        """The norm at which to verify."""
        self.spectrum = math.inf, 0.0
        """The least and the greatest Rayleigh quotient met, in the user's units."""
        self.spread = 1.0
        """The part of the spectrum's range that the scales of A's rows explain."""
        self.fault: Status | None = None
        """The first since the last restart."""
        self._fetched: list[InnerProducts] = []
        self._dd = 0.0
        self._coefficients: list[float] = []
        """CG's alpha and beta for each step since the last restart."""
        self._marks: deque[tuple[int, float]] = deque()
        """The step count and the lowest norm at recent forecasts."""

    @property
    def floor(self) -> float:
        """The target, or the rounding errors of the peak, below which recurring means nothing."""
        return max(self.target, self.eps * self.peak)

    @property
    def whole_fall(self) -> float:
        """The powers of e from the peak to the floor."""
        return math.log(self.peak / self.floor) if 0 < self.floor < self.peak < math.inf else 0.0

    def restart(self, x: Array, g: Array, norm: float) -> None:
        """Go on from `x`, whose true gradient is `g`."""
        self.engine.restart(self.side, x, g)
        # A recurred norm at the floor was only a promise, which the true one replaces.
        self.lowest = norm if self.norm <= self.floor else min(self.lowest, norm)
        self.norm = self.peak = norm
        self.fault = None
        if not self._marks:
            self._marks.append((self.nit, norm))
        self.products.clear()
        self.taken.clear()
        self._coefficients.clear()
        if self.record:
            self.record.restarts.append(self.nit)

    def begin_anew(self, x: Array, g: Array, norm: float) -> None:
        """Restart with another preconditioner, to which nothing that was learnt applies."""
        self.spectrum, self.lowest, self._fetched = (math.inf, 0.0), norm, []
        if self.record:
            self.record.restarts.clear()
        self._marks.clear()
        self.restart(x, g, norm)

    def peek(self) -> InnerProducts:
        """The latest products, for a watcher. Neither the rule nor the tests learn of them."""
        self._fetched += self.engine.collect(self.side)
        return self._fetched[-1] if self._fetched else self.products[-1]

    def absorb(self) -> None:
        """Take in the products of all steps since the last call."""
        arrived = self.engine.collect(self.side)
        if self._fetched:
            arrived, self._fetched = self._fetched + arrived, []
        recent, record, unit, dd = self.products, self.record, self.unit, self._dd
        conjugate, (low, high), inf = self.engine.system.conjugate, self.spectrum, math.inf
        for products in arrived:
            gg, gMg, dq, qMq = products
            if not recent:
                dd = gMg
            else:
                before = recent[-1]
                if conjugate:
                    step, beta = before[1] / before[2], gMg / before[1]
                    dd = gMg + beta * beta * dd  # CG's direction is longer than the gradient
                    self.nit += 1
                    self._coefficients += step, beta
                else:
                    step, dd = self.untested.popleft(), gMg
                self.taken.append(step)
                if record:
                    record.steps.append((step, gg, *before))
            recent.append(products)
            self.norm = norm = math.sqrt(gg)
            if norm < self.lowest:
                self.lowest = norm
            elif norm > self.peak:
                self.peak = norm
            if 0 < gMg < inf and 0 < dq < inf and 0 < qMq < inf and gg < inf:
                lowest, highest = dq / dd / unit, (dq / gMg if conjugate else qMq / dq) / unit
                if lowest < low or highest > high:
                    self.spectrum = low, high = min(low, lowest), max(high, highest)
                if lowest * self.spread < self.eps * self.eps * high:
                    self.fault = self.fault or Status.SINGULAR
            elif self.fault is None and not norm <= self.floor:
                self.fault = cause_of_fault(self, products, dd)
        self._dd = dd

    def forecast(self) -> tuple[float, float, bool]:
        """The steps to come at the rate of the last third, and their fall in powers of e.

        Also says whether there has been no progress at all.
        """
        marks = self._marks
        marks.append((self.nit, self.lowest))
        while self.nit - marks[1][0] >= max(self.nit / 3, 1):
            marks.popleft()
        then, was = marks[0]
        if not 0 < self.floor < self.lowest < math.inf:
            return 0.0, 0.0, False
        fall, progress = math.log(self.lowest / self.floor), math.log(max(was / self.lowest, 1))
        at_this_rate = fall * (self.nit - then) / progress if progress else math.inf
        return min(_FORESIGHT * self.nit, at_this_rate), fall, not progress

    def least_eigenvalues(self) -> list[float]:
        """The two least that CG's coefficients show, if the greatest is taken for 2."""
        both = np.array(self._coefficients)
        ends = ritz_extremes(both[::2], both[1:-1:2]) if both.size else both
        return (2 * ends[:2] / ends[2]).tolist() if ends.size == 3 else [2.0, 2.0]
