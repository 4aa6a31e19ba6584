"""The operations of a multigrid cycle, each in one kernel.

Each thread of the host has its own work vectors, so that a cycle allocates only its answer.
"""

import threading
from typing import Any

import cupy
import numpy as np

from stepsizes.operators._arrays import Array, Ranks, Space, Vectors
from stepsizes.operators._engines.cuda.launch import STATE_SIZE, Launch, csr_kernel, optional
from stepsizes.operators._engines.level_matrix import LevelMatrix
from stepsizes.operators._engines.precision import Rounding


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def get(self, name: str, size: int, dtype: Any) -> Array:
        if name not in self.arrays:
            self.arrays[name] = cupy.zeros(size, dtype)
        return self.arrays[name]


class CudaLevelMatrix(LevelMatrix):
    """Its results are work vectors."""

    def __init__(self, kernel: Launch, vectors: Vectors) -> None:
        self._kernel, self._vectors, self._space = kernel, vectors, vectors.space
        self._workspace = _Workspace()

    @classmethod
    def of(cls, matrix: Any, space: Space) -> "CudaLevelMatrix | None":
        """None if the kernel does not suit this CSR matrix of the device."""
        vectors = Vectors(space, cupy.zeros(matrix.shape[0], space.dtype), Ranks(), 1)
        kernel = csr_kernel("level_matvec", matrix, vectors)
        return cls(kernel, vectors) if kernel else None

    def combine(self, onto: Array, step: float, weights: Array, b: Array, x: Array) -> Array:
        # In a relaxation other rows still read x, so two vectors take turns.
        turn = "odd" if x is self._workspace.arrays.get("even", self) else "even"
        name, vectors = "product" if weights is None else turn, self._vectors
        y = self._workspace.get(name, vectors.size, vectors.dtype)
        given = (part for own in (onto, weights, b, x) for part in optional(own, vectors))
        self._kernel(np.int64(vectors.size), y, np.float64(step), *given)
        return y


class CudaRounding(Rounding):
    """The size is the mean magnitude, which stays on the device."""

    def __init__(self, vectors: Vectors) -> None:
        super().__init__(vectors)
        self._workspace, self._size = _Workspace(), np.int64(vectors.size)
        names = "mean_magnitude", "narrow", "widen"
        self._measure, self._narrow, self._widen = (Launch.of(name, vectors) for name in names)

    def narrowed(self, b: Array) -> tuple[Array, Any]:
        get, (b, _) = self._workspace.get, optional(b, self._vectors)
        state, rounded = get("state", STATE_SIZE, float), get("rounded", b.size, self._single)
        self._measure(state, get("finished", 1, np.uint32), self._size, b)
        self._narrow(state, self._size, b, rounded)
        return rounded, state

    def widened(self, x: Array, size: Any) -> Array:
        y = cupy.empty_like(self._vectors.template)
        self._widen(size, self._size, cupy.ascontiguousarray(x), y)
        return y
