"""One right-hand side between checks, as the engine's inner products show it."""

import math
from collections import deque
from itertools import pairwise

import numpy as np

from stepsizes._linear.diagnosis import cause_of_breakdown
from stepsizes._linear.history import Record
from stepsizes._linear.spectrum import Spectrum, extreme_eigenvalues
from stepsizes._status import Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import Engine, InnerProducts, is_sound

# The iterations since a restart for which the last direction shows what M does to the residual.
# Sooner, that changes too much in a step. Later, older directions outweigh M g in the last one.
_TELLING = range(5, 30)


class Recurrence:
    """Follows the recursively updated residual. It remembers `memory` iterations of a rule."""

    def __init__(self, engine: Engine, index: int, memory: int, records: bool) -> None:
        self.index, self.nit, self.record = index, 0, Record() if records else None
        self.products: deque[InnerProducts] = deque(maxlen=memory + 1)
        """Those of the latest iterates since the last restart."""
        self.steps: deque[float] = deque(maxlen=memory)
        """The steps between them."""
        self.pending: deque[float] = deque()
        """A rule's steps whose inner products have not been taken in."""
        self._drift = 0.0
        """A rule's g.Mg below which its M g is lost in rounding."""
        self.move_to(engine)

    def move_to(self, engine: Engine) -> None:
        """Go on with this engine, for whose preconditioner nothing is known."""
        self.engine, self._vectors, self.spectrum = engine, engine.system.vectors, Spectrum()
        self._fetched: list[InnerProducts] = []
        if self.record:
            self.record.restarts.clear()

    def reset(self, norm: float, target: float, null_fraction: float) -> None:
        """For a restart from a residual of this `norm`."""
        self.norm = self.lowest = norm
        """The latest, and the lowest before any breakdown."""
        self.target, self.floor = target, max(target, self._vectors.eps * norm)
        """The floor is the norm at which to check. It allows for the rounding of the highest."""
        self.breakdown: Status | None = None
        self._null_fraction, self.restarted_at = null_fraction, self.nit
        self.spectrum = self.spectrum.without_null(null_fraction, self._vectors.control)
        self.products.clear()
        self.steps.clear()
        if self.record:
            self.record.restarts.append(self.nit)

    def note_return(self, then: int) -> None:
        """The run goes back to the iterate of an earlier iteration."""
        if self.record:
            self.record.returns[self.nit] = then

    def rewind(self) -> None:
        """The iterations since the last restart are to be repeated, and count once."""
        if self.record:
            self.record.repeats = self.nit - self.restarted_at
        self.nit = self.restarted_at

    @property
    def x(self) -> Array:
        """The iterate. The next iteration may overwrite it."""
        return self.engine.vector("x", self.index)

    @property
    def rest(self) -> tuple[Array, float]:
        """The engine's own vector for the gradient, and the factor by which that is to fall."""
        return self.engine.vector("g", self.index), self.floor / max(self.norm, self.floor)

    @property
    def direction(self) -> tuple[Array, Array]:
        """The direction d, and A d. An engine need not multiply its last, and a start has none."""
        q = self.engine.vector("q", self.index) if self.products else None
        return None if q is None else self.engine.vector("d", self.index), q

    def is_under_way(self) -> bool:
        """Whether the last inner products give no reason to stop."""
        return self.norm > self.floor and is_sound(self.products[-1])

    def peek(self) -> InnerProducts:
        """The latest inner products, for a callback. Neither a rule nor a check learns of them."""
        self._fetched += self.engine.collect(self.index)
        return self._fetched[-1] if self._fetched else self.products[-1]

    def absorb(self) -> None:
        """Take in the inner products of all iterations since the last call."""
        arrived, self._fetched = self._fetched + self.engine.collect(self.index), []
        if not self.engine.system.conjugate:
            for products in arrived:
                self._absorb_step(products)
        elif arrived:
            self._absorb_batch(arrived)

    def _absorb_batch(self, arrived: list[InnerProducts]) -> None:
        """Only the last of CG's batch can be unsound."""
        sound, spectrum = arrived if is_sound(arrived[-1]) else arrived[:-1], self.spectrum
        if sound:
            spectrum = spectrum if self.products else spectrum.restarted(*sound[0][1:3])
            spectrum = spectrum.after(sound, self._vectors.control)
        is_finite = arrived[-1].gg + spectrum.norm < math.inf
        went_wrong = spectrum.reaches(self._null_fraction) or not is_finite
        if len(arrived) > 1 and went_wrong and not self.breakdown:
            for products in arrived:  # to find what came first, and the lowest norm before it
                self._absorb_batch([products])
            return
        iterates, self.spectrum = [*self.products][-1:] + arrived, spectrum
        self.nit += len(iterates) - 1
        for before, after in pairwise(iterates if self.record else iterates[-2:]):
            self._note_step(before.gMg / before.dq, before, after)
        self.products.extend(arrived[-2:-1])
        self._note(arrived[-1], min(arrived).gg, sound is arrived)

    def _absorb_step(self, products: InnerProducts) -> None:
        (gg, gMg, dq, qMq), (least, greatest) = products, self.spectrum[:2]
        if self.products:
            self._note_step(self.pending.popleft(), self.products[-1], products)
            if gMg <= self._drift and gg > 0:  # M g is updated recursively too
                self.breakdown = self.breakdown or Status.STALLED
        else:
            self._drift = (self._vectors.eps / 16) ** 2 * gMg
        sound = is_sound(products) and 0 < qMq < math.inf
        if sound and (dq < least * gMg or qMq > greatest * dq):
            self.spectrum = Spectrum(min(least, dq / gMg), max(greatest, qMq / dq))
        self.floor = max(self.floor, self._vectors.eps * math.sqrt(gg)) if sound else self.floor
        self._note(products, gg, sound)

    def _note_step(self, step: float, before: InnerProducts, after: InnerProducts) -> None:
        self.steps.append(step)
        if self.record:
            self.record.add(step, after.gg, *before)

    def _note(self, products: InnerProducts, least_square: float, is_sound: bool) -> None:
        self.products.append(products)
        self.norm = math.sqrt(products.gg)
        if self.breakdown:
            return
        self.lowest = min(self.lowest, math.sqrt(least_square))
        if not (is_sound or self.norm <= self.floor):
            self.breakdown = cause_of_breakdown(products, self.lowest, self.engine.system)
        elif self.spectrum.reaches(self._null_fraction):
            self.breakdown = Status.SINGULAR

    def gain(self) -> float:
        """About |M g| / |g|, from the last direction and its own g; 0 if those do not tell."""
        squares = [own.gg for own in self.products if is_sound(own)]
        is_telling = squares and self.nit - self.restarted_at in _TELLING
        d = self.engine.vector("d", self.index) if is_telling else None
        return 0.0 if d is None else self._vectors.safe_norm(d) / math.sqrt(squares[-1])

    def least_eigenvalue(self) -> float:
        """An estimate of that of M A, from above; infinite before any iteration."""
        ends = None
        if self.steps and not self.engine.system.conjugate:  # steepest descent shows it in pairs
            steps, pair = np.full(2, self.steps[-1]), np.array([*self.products][-2:])
            ends = extreme_eigenvalues(steps, pair, [0], False, self._vectors.eps)
        return min(self.spectrum.least, ends[0] if ends else math.inf)
