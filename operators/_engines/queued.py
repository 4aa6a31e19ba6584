"""The array-API engine on a device, which each transfer to the host would stall."""

import math

import numpy as np

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.array_api import ArrayEngine, Product, Side
from stepsizes.operators._engines.seam import Leg, Products, System, is_sound

_SHORTEST_QUEUE = 4


def exact_leg(vectors: Vectors, target: float) -> Leg:
    """A leg without a pause, which the device and the host both compare exactly."""
    square, real = target * target, vectors.real_type
    rounded = real(square)
    square = float(rounded if float(rounded) <= square else np.nextafter(rounded, real(0)))
    return Leg(square, square)


class Queue:
    """Sizes the bursts on a device, where the steps after a side's last one are wasted."""

    def __init__(self, vectors: Vectors) -> None:
        self._depth = vectors.backend.queue_depth(vectors.space.device)
        self._taken, self._expected = 0, math.inf

    def length(self, most_steps: int) -> int:
        """No more than the steps so far, or than their rate of convergence still asks for."""
        wanted = min(max(self._taken, _SHORTEST_QUEUE), self._expected)
        return int(min(most_steps, self._depth, wanted))

    def real_steps(self, queued: list[Products], leg: Leg) -> list[Products]:
        """The products of a side's burst, without those of the frozen steps at its end."""
        ends = (k for k, own in enumerate(queued, 1) if own[0] <= leg.target or not is_sound(own))
        real = queued[: next(ends, None)]
        self._taken, self._expected = self._taken + len(real), math.inf
        first, last = real[0][0], real[-1][0]
        if 0 < leg.target < last < first < math.inf:
            rate = (math.log(first) - math.log(last)) / (len(real) - 1)
            self._expected = 2 + math.log(last / leg.target) / rate if rate else math.inf
        return real


class QueuedEngine(ArrayEngine):
    """CG's scalars stay on the device. Steps freeze themselves, and a burst is one transfer."""

    def __init__(self, system: System, sides: int) -> None:
        super().__init__(system, sides)
        self._reduce, self._queue = None, Queue(system.vectors)
        self._is_moving: dict[int, Array] = {}

    def leg(self, target: float, pause: float) -> Leg:
        return exact_leg(self._vectors, target)

    def burst(self, legs: dict[int, Leg], most_steps: int) -> None:
        self._is_moving = dict.fromkeys(legs)  # None, for the first step, is known to be true
        super().burst(legs, self._queue.length(most_steps))
        for side, leg in legs.items():
            queued = self.collect(side)
            self._arrived[side] = self._queue.real_steps(queued, leg)

    def _walk(self, side: Side, steps: int = 1, product: Product | None = None) -> bool:
        vectors, M, is_moving = self._vectors, self._M, self._is_moving[side.index]
        step = side.gMg / side.dq
        if is_moving is not None:
            step = vectors.xp.where(is_moving, step, vectors.xp.zeros_like(step))
        side.x, side.g, side.gg = vectors.move(side.x, side.g, step, side.d, side.q)
        z = (M.borrow or M.apply)(side.g) if M else side.g
        gMg = vectors.dot(side.g, z) if M else side.gg
        d, side.gMg = vectors.update(gMg / side.gMg * side.d, 1.0, z), gMg
        # A frozen side keeps its direction, by which a fault is diagnosed.
        side.d = d if is_moving is None else vectors.xp.where(is_moving, d, side.d)
        return True

    def _report_conjugate(self, side: Side) -> bool:
        xp, was_moving = self._vectors.xp, self._is_moving.get(side.index)
        gg, gMg, dq = side.gg, side.gMg, self._vectors.dot(side.d, side.q)
        side.dq = dq
        self._waiting.append((side.index, (gg, gMg, dq, dq)))
        is_finite = xp.isfinite(xp.maximum(xp.maximum(gMg, dq), gg))
        is_moving = (gg > side.leg.target) & (xp.minimum(gMg, dq) > 0) & is_finite
        self._is_moving[side.index] = is_moving if was_moving is None else is_moving & was_moving
        return True
