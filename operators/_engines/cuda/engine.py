"""An iteration of CG is three kernels, and that of a rule two. Only the log visits the host."""

from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cuda.launch import STATE_SIZE, Launch, fused_matvec, optional
from stepsizes.operators._engines.interface import Engine, InnerProducts, System
from stepsizes.operators._engines.queued import Queue

_LOG_ROWS = 256
_FORCED = -1.0


@dataclass(slots=True)
class _Column:
    shared: tuple[Any, ...]
    """The arguments that every kernel takes first."""
    x: Array
    g: Array
    d: Array
    q: Array


class CudaEngine(Engine):
    """For any A. An M that is not a real diagonal costs CG one more kernel, and suits no rule."""

    def __init__(self, system: System, columns: int) -> None:
        super().__init__(system, columns)
        vectors = self._vectors = system.vectors
        is_fused = system.M and system.M.is_diagonal and system.M.is_symmetric
        self._weights = optional(system.M.diagonal() if system.M and is_fused else None, vectors)
        self._M = None if is_fused else system.M
        self._given_preconditioned = Launch.of("given_preconditioned", vectors)
        self._fused = fused_matvec(system.A.stored, vectors)
        self._matvec = self._fused or Launch.of("given_matvec", vectors)
        self._conjugate_move = Launch.of("conjugate_move", vectors)
        self._conjugate_direction = Launch.of("conjugate_direction", vectors)
        self._gradient_move = Launch.of("gradient_move", vectors)
        self._log, self._finished = cupy.zeros((_LOG_ROWS, 4)), cupy.zeros(1, np.uint32)
        self._owners: list[int] = []
        """The column of each row of the log that has not been fetched."""
        self._queue = Queue(vectors)

    def restart(self, column: int, x: Array, g: Array) -> None:
        vectors, system, g = self._vectors, self.system, cupy.ascontiguousarray(g)
        shared = cupy.zeros(STATE_SIZE), self._finished, *self._weights, np.int64(vectors.size)
        x = cupy.zeros_like(g) if x is None else cupy.array(x, order="C")
        self.columns.pop(column, None)  # makes room
        d = cupy.empty_like(g) if system.conjugate or system.M else g
        own = self.columns[column] = _Column(shared, x, g, d, cupy.empty_like(g))
        self._gradient_move(*shared, x, g, d, own.q, np.float64(0))
        if self._M:
            own.d = vectors.copy(self._preconditioned(own))
        self._multiply(column)

    def _preconditioned(self, own: _Column) -> Array:
        """M g; or g itself, for the kernels to apply a diagonal M."""
        if self._M is None:
            return own.g
        z, _ = optional((self._M.borrow or self._M.apply)(own.g), self._vectors)
        self._given_preconditioned(*own.shared, own.g, z)
        return z

    def advance(self, steps: dict[int, float]) -> None:
        for column, step in steps.items():
            own = self.columns[column]
            self._gradient_move(*own.shared, own.x, own.g, own.d, own.q, np.float64(step))
            self._multiply(column)

    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        length = self._queue.length(max_iterations)
        for column, threshold in thresholds.items():
            own = self.columns[column]
            for target in map(np.float64, [_FORCED] + [threshold] * (length - 1)):
                self._conjugate_move(*own.shared, own.x, own.g, own.d, own.q, target)
                self._conjugate_direction(*own.shared, self._preconditioned(own), own.d)
                self._multiply(column)
        for column, threshold in thresholds.items():
            real = self._queue.unfrozen(self.collect(column), threshold)
            self._arrived[column] = real
            if self._fused:  # a frozen kernel multiplies nothing
                self.nmatvec[column] -= length - len(real)

    def _multiply(self, column: int) -> None:
        own = self.columns[column]
        if not self._fused:
            own.q = cupy.ascontiguousarray(self.system.A.apply(own.d), self._vectors.dtype)
        if len(self._owners) == _LOG_ROWS:
            self._fetch()
        self._matvec(*own.shared, own.d, own.q, self._log, np.int32(len(self._owners)))
        self._owners.append(column)
        self.nmatvec[column] += 1

    def _fetch(self) -> None:
        rows, owners, self._owners = self._log.get().tolist(), self._owners, []
        for column, (gg, gMg, dq, qMq) in zip(owners, rows, strict=False):
            qMq = dq if self.system.conjugate else qMq
            self._arrived[column].append(InnerProducts(gg, gMg, dq, qMq))

    def collect(self, column: int) -> list[InnerProducts]:
        if self._owners:
            self._fetch()
        return super().collect(column)
