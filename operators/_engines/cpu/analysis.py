"""Choose the layout that moves the fewest bytes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, DType, worth_waking
from stepsizes.operators._engines.cpu.bsr import block_bytes, bsr_layout
from stepsizes.operators._engines.cpu.dia import find_repeated_rows, symmetric_dia_layout
from stepsizes.operators._engines.cpu.layout import Layout, Refill
from stepsizes.operators._engines.cpu.rows import Rows, plain_rows
from stepsizes.operators._engines.cpu.sell import sell_layout

_BLOCK_SIZES = range(2, 9)
_SAMPLED_ROWS = 128


def choose_layout(
    matrix: Any,
    dtype: DType,
    symmetric: Callable[[], bool],
    workers: int,
    refill: Refill | None = None,
) -> Layout:
    """Lay out a validated CSR matrix for vectors of `dtype`.

    A sample of rows only ranks the candidates: each is then built from every entry, and gives up
    if the sample misled. `symmetric` is asked only when half of the matrix could be left out.
    A `refill` is that of an earlier matrix with the same pattern.
    """
    rows = Rows.of(matrix)
    plain_bytes = rows.values.nbytes + rows.columns.nbytes
    workers = worth_waking(workers, plain_bytes)
    if refill and (not refill.is_halved or symmetric()):
        return refill.build(rows, workers)
    if dtype.kind == "c":
        return plain_rows(rows, True, workers)
    n = matrix.shape[0]
    sample = np.random.default_rng(0).integers(n, size=_SAMPLED_ROWS)
    _, row, column = _entries(rows, sample, 1)
    diagonals = _count_distinct(np.abs(column - row))
    has_few_diagonals = diagonals <= 4 * row.size / sample.size + 64
    if has_few_diagonals and (layout := find_repeated_rows(rows, workers)):
        return layout
    candidates = [(diagonals * n * dtype.itemsize, partial(symmetric_dia_layout, rows))]
    for size in _BLOCK_SIZES:
        if n % size == 0:
            which, _, column = _entries(rows, sample // size * size, size)
            blocks = _count_distinct(which * n + column // size) / sample.size * n / size
            stored = int((blocks + n / size) / 2) * block_bytes(size, dtype.itemsize)
            candidates.append((stored, partial(bsr_layout, rows, size)))
    for expected_bytes, build in sorted(candidates, key=lambda candidate: candidate[0]):
        if expected_bytes > plain_bytes or not symmetric():
            break
        if layout := build(plain_bytes, workers):
            return layout
    plain = plain_rows(rows, False, workers)
    return sell_layout(rows, plain.bandwidth, workers) or plain


def _count_distinct(values: Array) -> int:
    """Ten times as fast as the hash table of NumPy's `unique`."""
    return int(np.count_nonzero(np.diff(np.sort(values), prepend=-1)))


def _entries(rows: Rows, first_rows: Array, count: int) -> tuple[Array, Array, Array]:
    """The entries of `count` rows from each of `first_rows`: group number, first row, column."""
    begins = rows.starts[first_rows].astype(np.int64)
    lengths = rows.starts[first_rows + count].astype(np.int64) - begins
    which = np.repeat(np.arange(first_rows.size), lengths)
    places = np.arange(which.size) + (begins + lengths - np.cumsum(lengths))[which]
    return which, first_rows[which], rows.columns[places].astype(np.int64)
