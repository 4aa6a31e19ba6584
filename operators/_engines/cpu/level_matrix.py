"""The operations of a multigrid cycle, each in one pass on several threads."""

from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, Space, Sparse
from stepsizes.operators._engines.cpu.entries import Entries
from stepsizes.operators._engines.cpu.fork_join import NO_HELPERS, lead, threaded
from stepsizes.operators._engines.cpu.jit import entry
from stepsizes.operators._engines.cpu.lanes import WIDTH, load, splat, store
from stepsizes.operators._engines.cpu.layout import STRIP, Layout, for_kernels, multiply
from stepsizes.operators._engines.cpu.rows import ComplexRows, Rows
from stepsizes.operators._engines.level_matrix import LevelMatrix

# Strips that are multiplied before their entries are used, which by then have left the pipeline.
_STRIPS = 4
_SHORT_ROWS = 4


class FusedLevelMatrix(LevelMatrix):
    """It uses `layout` if the matrix has one already, and otherwise CSR's own rows or entries."""

    def __init__(self, matrix: Sparse, space: Space, workers: int, layout: Layout | None) -> None:
        self._dtype, self._real = space.dtype, np.finfo(space.dtype).dtype
        self._parts = 2 if space.dtype.kind == "c" else 1
        storage = layout.storage if layout else Rows.of(matrix)
        if not layout and self._parts == 2:
            storage = ComplexRows(*storage)
        elif not layout and matrix.nnz < _SHORT_ROWS * matrix.shape[0]:
            storage = Entries.of(storage)
        precision = self._dtype if storage.values.dtype.kind == "c" else self._real
        storage = storage._replace(values=storage.values.astype(precision, copy=False))
        self._rows, strip = matrix.shape[0], _STRIPS * (layout.strip if layout else STRIP)
        self._strips = -(-self._rows * self._parts // strip)
        self._traffic = Layout(storage, 0).nbytes + 4 * self._rows * self._dtype.itemsize
        self._workers, self._matrix = workers, (storage, strip)
        self._absent = absent = np.empty(0, self._real)
        self._combine = entry(_combine, NO_HELPERS, 0, (*self._matrix, absent, 1.0, *[absent] * 4))

    def weights(self, values: Array) -> Array:
        values = values.astype(self._real, copy=False)
        return values.repeat(2) if self._parts == 2 else values

    def combine(self, onto: Array, step: float, weights: Array, b: Array, x: Array) -> Array:
        weights = self._absent if weights is None else weights
        y = np.empty(self._rows, self._dtype)
        onto, b, x, out = [
            self._absent if own is None else for_kernels(own).view(self._real)
            for own in (onto, b, x, y)
        ]
        arguments = *self._matrix, onto, step, weights, b, x, out
        lead(self._combine, self._workers, self._traffic, self._strips, arguments)
        return y


@threaded
def _combine(
    storage: Any,
    strip: int,
    onto: Array,
    step: float,
    weights: Array,
    b: Array,
    x: Array,
    y: Array,
    first: int,
    last: int,
) -> None:
    """Write ``onto + step * weights * (b - A x)`` to `y`, leaving out whatever is empty."""
    factor, zero = splat(step, y, WIDTH), splat(0, y, WIDTH)
    for begin in range(first * strip, last * strip, strip):
        end = min(begin + strip, y.size)
        if x.size:
            multiply(storage, x, y, begin, end)
        for i in range(begin, end, WIDTH):
            value = load(y, i, WIDTH) if x.size else zero
            if b.size:
                value = load(b, i, WIDTH) - value
            if weights.size:
                value = factor * load(weights, i, WIDTH) * value
            if onto.size:
                value = value + load(onto, i, WIDTH)
            store(y, i, value)
