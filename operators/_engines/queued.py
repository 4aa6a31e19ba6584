"""The array-API engine on a device, which each transfer to the host would stall."""

import math

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.array_api import ArrayEngine, Column
from stepsizes.operators._engines.bound import Matvec
from stepsizes.operators._engines.interface import InnerProducts, System, is_sound

_SHORTEST_QUEUE = 4


class Queue:
    """Sizes the batches on a device, where the iterations after a column's last one are wasted."""

    def __init__(self, vectors: Vectors) -> None:
        self._depth = vectors.backend.queue_depth(vectors.space.device)
        self._taken, self._expected = 0, math.inf

    def length(self, max_iterations: int) -> int:
        """No more than the iterations so far, or than their rate of convergence still asks for."""
        wanted = min(max(self._taken, _SHORTEST_QUEUE), self._expected)
        return int(min(max_iterations, self._depth, wanted))

    def unfrozen(self, queued: list[InnerProducts], threshold: float) -> list[InnerProducts]:
        """The inner products of a batch, without those of the frozen iterations at its end."""
        ends = (k for k, own in enumerate(queued, 1) if own.gg <= threshold or not is_sound(own))
        real = queued[: next(ends, None)]
        self._taken, self._expected = self._taken + len(real), math.inf
        first, last = real[0].gg, real[-1].gg
        if 0 < threshold < last < first < math.inf:
            rate = (math.log(first) - math.log(last)) / (len(real) - 1)
            self._expected = 2 + math.log(last / threshold) / rate if rate else math.inf
        return real


class QueuedEngine(ArrayEngine):
    """CG's scalars stay on the device. Iterations freeze themselves; a batch is one transfer."""

    def __init__(self, system: System, columns: int) -> None:
        super().__init__(system, columns)
        self._reduce, self._queue = None, Queue(system.vectors)
        self._is_moving: dict[int, Array] = {}

    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        # None, for the first iteration, is known to be true.
        self._is_moving = dict.fromkeys(thresholds)
        super().iterate(thresholds, self._queue.length(max_iterations))
        for column, threshold in thresholds.items():
            queued = self.collect(column)
            self._arrived[column] = self._queue.unfrozen(queued, threshold)

    def _cg_loop(self, column: Column, count: int = 1, matvec: Matvec | None = None) -> bool:
        vectors, M, is_moving = self._vectors, self._M, self._is_moving[column.index]
        step = column.gMg / column.dq
        if is_moving is not None:
            step = vectors.xp.where(is_moving, step, vectors.xp.zeros_like(step))
        column.x, column.g, column.gg = vectors.move(column.x, column.g, step, column.d, column.q)
        z = (M.borrow or M.apply)(column.g) if M else column.g
        gMg = vectors.dot(column.g, z) if M else column.gg
        d, column.gMg = vectors.update(gMg / column.gMg * column.d, 1.0, z), gMg
        # A frozen column keeps its direction, by which a fault is diagnosed.
        column.d = d if is_moving is None else vectors.xp.where(is_moving, d, column.d)
        return True

    def _report_conjugate(self, column: Column) -> bool:
        xp, was_moving = self._vectors.xp, self._is_moving.get(column.index)
        gg, gMg, dq = column.gg, column.gMg, self._vectors.dot(column.d, column.q)
        column.dq = dq
        self._waiting.append((column.index, (gg, gMg, dq, dq)))
        is_finite = xp.isfinite(xp.maximum(xp.maximum(gMg, dq), gg))
        is_moving = (gg > column.threshold) & (xp.minimum(gMg, dq) > 0) & is_finite
        self._is_moving[column.index] = is_moving if was_moving is None else is_moving & was_moving
        return True
