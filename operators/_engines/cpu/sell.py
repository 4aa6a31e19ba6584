"""Sliced ELLPACK (SELL), for meshes and graphs: several rows are multiplied side by side.

Plain rows of uneven length cost a mispredicted branch each. Here the rows of a strip are sorted by
length and cut into slices, and a slice's rows are padded to its longest (Kreutzer et al. 2014).
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from stepsizes.operators._arrays import Array, in_ranges
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.lanes import gather, lane, load_inside, prefetch, splat
from stepsizes.operators._engines.cpu.layout import STRIP, Layout, Refill, multiplies
from stepsizes.operators._engines.cpu.rows import Rows

_HEIGHT = 8
# With more stored values than this for each entry, plain rows are faster.
_MOST_PADDING = 1.5
# How many values ahead to fetch.
_AHEAD = 256


class Sell(NamedTuple):
    """A slice holds the first entry of each of its rows, then the second, and so on."""

    order: Array
    """For each strip, its rows from the shortest to the longest."""
    starts: Array
    offsets: Array
    """Columns, counted from the strip's first row: 16 bits where that is enough."""
    values: Array


@multiplies(Sell)
def _product(kind: Any) -> Any:
    def multiply(slices: Sell, x: Array, y: Array, begin: int, end: int) -> None:
        order, starts, offsets, values = slices
        for origin in range(begin, end, STRIP):
            for first in range(origin, origin + STRIP, _HEIGHT):
                total, number = splat(0, x, _HEIGHT), uint64(first) // uint64(_HEIGHT)
                for k in range(starts[number], starts[number + uint64(1)], _HEIGHT):
                    prefetch(values, k + _AHEAD, _HEIGHT)
                    prefetch(offsets, k + _AHEAD, _HEIGHT)
                    window = gather(x, origin, offsets, k, _HEIGHT)
                    total = total + load_inside(values, k, _HEIGHT) * window
                for r in range(_HEIGHT):
                    i = uint64(origin) + order[uint64(first + r)]
                    if i < uint64(end):
                        y[i] = lane(total, r)

    return multiply


def sell_layout(rows: Rows, bandwidth: int, workers: int) -> Layout | None:
    """Slice a real matrix, unless a few long rows would make it mostly padding."""
    n = rows.starts.size - 1
    lengths = np.zeros((-(-n // STRIP), STRIP), dtype=np.uint16)
    lengths.ravel()[:n] = counts = np.diff(rows.starts)
    if counts.max() >= 2**16:
        return None
    order = lengths.argsort(axis=1, kind="stable").astype(np.uint8)
    longest = np.take_along_axis(lengths, order[:, _HEIGHT - 1 :: _HEIGHT], axis=1)
    starts = _HEIGHT * np.concatenate([[0], np.cumsum(longest, dtype=np.int64)])
    if starts[-1] > _MOST_PADDING * rows.values.size or n >= 2**31:
        return None
    return _filled(order.ravel(), starts, bandwidth, rows, workers)


def _filled(order: Array, starts: Array, bandwidth: int, rows: Rows, workers: int) -> Layout:
    offsets = np.zeros(starts[-1], dtype=np.int16 if bandwidth + STRIP < 2**15 else np.int32)
    storage = Sell(order, starts, offsets, np.zeros(starts[-1], rows.values.dtype))
    in_ranges(_pack, starts.size - 1, workers, rows, storage)
    refill = Refill(partial(_filled, order, starts, bandwidth), is_halved=False)
    return Layout(storage, bandwidth, work=starts, is_regular=False, refill=refill)


@kernel
def _pack(rows: Rows, slices: Sell, begin: int, end: int) -> None:
    for place in range(begin * _HEIGHT, end * _HEIGHT):
        origin = place - place % STRIP
        i = origin + slices.order[place]
        if i + 1 < rows.starts.size:
            target = uint64(slices.starts[place // _HEIGHT] + place % _HEIGHT)
            for k in range(rows.starts[i], rows.starts[i + 1]):
                slices.offsets[target] = int64(rows.columns[k]) - origin
                slices.values[target] = rows.values[k]
                target += uint64(_HEIGHT)
