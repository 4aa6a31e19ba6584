"""Sparse matrices that kernels write row by row, without knowing their size."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import uint64
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Sparse, in_ranges, together
from stepsizes.operators._engines.cpu.jit import subroutine

_LINE = 64


class Accumulator(NamedTuple):
    """A dense row, of which few entries are in use.

    Kernels list a column by writing it and then counting it only if it was new. A branch there
    would be mispredicted every few entries.
    """

    sums: Array
    is_new: Array
    listed: Array

    @classmethod
    def of(cls, size: int, dtype: DType, lanes: int = 1) -> "Accumulator":
        """An empty row, which starts at a cache line."""
        sums = np.zeros(size * lanes + _LINE, dtype)
        sums = sums[-sums.ctypes.data % _LINE // sums.itemsize :][: size * lanes]
        return cls(sums, np.ones(size, np.uint8), np.empty(size + 1, np.uint32))


class Output(NamedTuple):
    """Where a kernel writes the rows from `begin` to `end`, or as many of them as fit."""

    lengths: Array
    columns: Array
    values: Array
    begin: int
    end: int


Fill = Callable[[Output], tuple[int, int]]
"""It returns the row that it reached, and the entries that it wrote."""


@subroutine
def flush(row: Accumulator, met: Array, out: Output, used: Array) -> bool:
    """Empty a row of `met` entries. Write it after those `used`, and return True, if it fits."""
    fits: bool = used + met <= uint64(out.columns.size)
    for k in range(met):
        j = row.listed[k]
        if fits:
            out.columns[used + uint64(k)], out.values[used + uint64(k)] = j, row.sums[j]
        row.sums[j], row.is_new[j] = 0, 1
    return fits


def by_rows(
    filler: Callable[[], Fill], shape: tuple[int, int], dtype: DType, expected: float, workers: int
) -> Sparse:
    """Build a matrix of about `expected` entries. Each worker gets a function from `filler`."""
    if not shape[0]:
        return sparse.csr_array(shape, dtype=dtype)
    starts = np.zeros(shape[0] + 1, np.int64)

    def some_rows(begin: int, end: int) -> list[tuple[Array, Array]]:
        fill, pieces = filler(), []
        room = int(1.1 * expected * (end - begin) / max(shape[0], 1)) + 64
        while begin < end:
            columns, values = np.empty(room, np.uint32), np.empty(room, dtype)
            begin, used = fill(Output(starts[1:], columns, values, begin, end))
            pieces.append((columns[:used], values[:used]))
            room = room // 2 + 64 if used else 4 * room
        return pieces

    pieces = [piece for own in in_ranges(some_rows, shape[0], workers) for piece in own]
    np.cumsum(starts, out=starts)
    joins = [partial(np.concatenate, own) for own in zip(*pieces, strict=True)]
    columns, values = together(joins, workers)
    if max(starts[-1], *shape) < 2**31:
        columns, starts = columns.view(np.int32), starts.astype(np.int32)
    return sparse.csr_array((values, columns, starts), shape=shape)
