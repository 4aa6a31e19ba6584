"""A step of CG is three kernels, and that of a rule two. Only the log visits the host."""

from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cuda.launch import STATE_SIZE, Launch, fused_product, optional
from stepsizes.operators._engines.queued import Queue, exact_leg
from stepsizes.operators._engines.seam import Engine, Leg, Products, System

_LOG_ROWS = 256
_FORCED = -1.0


@dataclass(slots=True)
class _Side:
    shared: tuple[Any, ...]
    """The arguments that every kernel takes first."""
    x: Array
    g: Array
    d: Array
    q: Array


class CudaEngine(Engine):
    """For any A, and an M that is diagonal or absent."""

    def __init__(self, system: System, sides: int) -> None:
        super().__init__(system, sides)
        vectors = self._vectors = system.vectors
        self._weights = optional(system.M.diagonal() if system.M else None, vectors)
        self._fused = fused_product(system.A.stored, vectors)
        self._product = self._fused or Launch.of("given_product", vectors)
        self._conjugate_move, self._conjugate_turn, self._gradient_move = (
            Launch.of(name, vectors)
            for name in ("conjugate_move", "conjugate_turn", "gradient_move")
        )
        self._log, self._finished = cupy.zeros((_LOG_ROWS, 4)), cupy.zeros(1, np.uint32)
        self._owners: list[int] = []
        """The side of each row of the log that has not been fetched."""
        self._sides: dict[int, _Side] = {}
        self._queue = Queue(vectors)

    def x(self, side: int) -> Array:
        return self._sides[side].x

    def q(self, side: int) -> Array:
        return self._sides[side].q

    def leg(self, target: float, pause: float) -> Leg:
        return exact_leg(self._vectors, target)

    def restart(self, side: int, x: Array, g: Array) -> None:
        vectors, system, g = self._vectors, self.system, cupy.ascontiguousarray(g)
        shared = cupy.zeros(STATE_SIZE), self._finished, *self._weights, np.int64(vectors.size)
        x = cupy.zeros_like(g) if x is None else cupy.array(x, order="C")
        self._sides.pop(side, None)  # makes room
        d = cupy.empty_like(g) if system.conjugate or system.M else g
        self._sides[side] = _Side(shared, x, g, d, cupy.empty_like(g))
        self.advance({side: 0.0})

    def advance(self, steps: dict[int, float]) -> None:
        for side, step in steps.items():
            own = self._sides[side]
            self._gradient_move(*own.shared, own.x, own.g, own.d, own.q, np.float64(step))
            self._multiply(side)

    def burst(self, legs: dict[int, Leg], most_steps: int) -> None:
        length = self._queue.length(most_steps)
        for side, leg in legs.items():
            own = self._sides[side]
            for target in map(np.float64, [_FORCED] + [leg.target] * (length - 1)):
                self._conjugate_move(*own.shared, own.x, own.g, own.d, own.q, target)
                self._conjugate_turn(*own.shared, own.g, own.d)
                self._multiply(side)
        for side, leg in legs.items():
            real = self._queue.real_steps(self.collect(side), leg)
            self._arrived[side] = real
            if self._fused:  # a frozen kernel multiplies nothing
                self.nmatvec[side] -= length - len(real)

    def _multiply(self, side: int) -> None:
        own = self._sides[side]
        if not self._fused:
            own.q = cupy.ascontiguousarray(self.system.A.apply(own.d), self._vectors.dtype)
        if len(self._owners) == _LOG_ROWS:
            self._fetch()
        self._product(*own.shared, own.d, own.q, self._log, np.int32(len(self._owners)))
        self._owners.append(side)
        self.nmatvec[side] += 1

    def _fetch(self) -> None:
        rows, owners, self._owners = self._log.get().tolist(), self._owners, []
        for side, (gg, gMg, dq, qMq) in zip(owners, rows, strict=False):
            self._arrived[side].append((gg, gMg, dq, dq if self.system.conjugate else qMq))

    def collect(self, side: int) -> list[Products]:
        if self._owners:
            self._fetch()
        return super().collect(side)

    def release(self) -> None:
        self._sides.clear()
