"""Symmetric BSR: small dense blocks, as in meshes with several unknowns at a node."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numpy import uint64
from scipy import sparse

from stepsizes.operators._arrays import Array, in_ranges
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.lanes import WIDTH, lane, load_inside, prefetch, splat
from stepsizes.operators._engines.cpu.layout import Layout, Refill, multiplies
from stepsizes.operators._engines.cpu.rows import Rows

# How many values ahead of the current block to fetch.
_AHEAD = 512


class SymmetricBsr(NamedTuple):
    """The blocks on and above the diagonal, and for those below, which block they mirror.

    A row gathers its mirrored blocks rather than have them scattered to it, so no two threads
    write to one place and the order of each sum is fixed.
    """

    size: tuple[int, ...]
    """As many zeros as a block has rows: a tuple's length is a constant to the compiler."""
    upper_starts: Array
    upper_columns: Array
    lower_starts: Array
    lower_columns: Array
    lower_mirrors: Array
    values: Array
    """Block after block, column by column, and then a block of zeros for loads to run into."""


@multiplies(SymmetricBsr)
def _product(kind: Any) -> Any:
    size = len(kind.types[0])
    # Loads are a power of two wide. Their spare lanes hold whatever comes next, and go unused.
    area, width = size * size, 1 << (size - 1).bit_length()

    def multiply(blocks: SymmetricBsr, x: Array, y: Array, begin: int, end: int) -> None:
        _, upper_starts, upper_columns, lower_starts, lower_columns, lower_mirrors, values = blocks
        zero = splat(0, x, width)
        for i in range(uint64(begin // size), uint64(end // size)):
            upper = zero
            for k in range(upper_starts[i], upper_starts[i + uint64(1)]):
                prefetch(values, area * k + _AHEAD, area)
                j = uint64(size) * upper_columns[k]
                term = load_inside(values, area * k, width) * splat(x[j], x, width)
                for c in range(1, size):
                    column = load_inside(values, area * k + size * c, width)
                    term = term + column * splat(x[j + uint64(c)], x, width)
                upper = upper + term
            lower = (zero, zero, zero, zero, zero, zero, zero, zero)  # registers, once unrolled
            for k in range(lower_starts[i], lower_starts[i + uint64(1)]):
                window = load_inside(x, size * lower_columns[k], width)
                for r in range(size):
                    row = load_inside(values, area * lower_mirrors[k] + size * r, width)
                    lower = tuple_setitem(lower, r, lower[r] + row * window)
            for r in range(size):
                total = lane(upper, r)
                for c in range(size):
                    total += lane(lower[r], c)
                y[uint64(size) * i + uint64(r)] = total

    return multiply


def bsr_layout(rows: Rows, size: int, most_bytes: int, workers: int) -> Layout | None:
    """Store a symmetric matrix in blocks of `size`, unless they take more than `most_bytes`."""
    count = (rows.starts.size - 1) // size
    starts = np.zeros(count + 1, dtype=np.uint32)
    _pack_all(rows, starts, starts[:0], np.empty((0, size, size), rows.values.dtype), workers)
    stored = int(starts.sum(dtype=np.int64))
    if not 0 < stored < 2**31 or stored * block_bytes(size, rows.values.itemsize) > most_bytes:
        return None
    np.cumsum(starts, out=starts)
    return _filled(size, starts, None, rows, workers)


def _filled(size: int, starts: Array, mirrors: Any, rows: Rows, workers: int) -> Layout:
    columns = np.empty(starts[-1], dtype=np.uint32)
    values = np.zeros((columns.size + 1, size, size), dtype=rows.values.dtype)
    _pack_all(rows, starts, columns, values, workers)
    lower, distance = mirrors = mirrors or _mirrors(starts, columns)
    storage = SymmetricBsr((0,) * size, starts, columns, *lower, values.ravel())  # type: ignore[call-arg]
    refill = Refill(partial(_filled, size, starts, mirrors), is_halved=True)
    work = starts + storage.lower_starts
    return Layout(storage, size * (distance + 1), WIDTH * size, work, False, refill)


def _mirrors(starts: Array, columns: Array) -> tuple[list[Array], int]:
    """The three arrays for the lower blocks, and how far a block lies from the diagonal."""
    count = starts.size - 1
    distance = columns - np.repeat(np.arange(count, dtype=np.uint32), np.diff(starts))
    numbers = np.arange(1, columns.size + 1, dtype=np.uint32) * (distance > 0)
    indices = columns.view(np.int32), starts.view(np.int32)
    mirrored = sparse.csr_array((numbers, *indices), shape=(count, count)).tocsc()
    mirrored.eliminate_zeros()
    lower = [a.astype(np.uint32) for a in (mirrored.indptr, mirrored.indices, mirrored.data - 1)]
    return lower, int(distance.max())


def _pack_all(rows: Rows, starts: Array, columns: Array, values: Array, workers: int) -> None:
    count = starts.size - 1
    block_of = np.repeat(np.arange(count, dtype=np.uint32), values.shape[1])

    def pack(begin: int, end: int) -> None:
        place = np.full(count, -1, dtype=np.int64)
        _pack(rows, block_of, place, starts, columns, values, begin, end)

    in_ranges(pack, count, workers)


def block_bytes(size: int, itemsize: int) -> int:
    """The bytes that a stored block takes with its three indices."""
    return size * size * itemsize + 12


@kernel
def _pack(
    rows: Rows,
    block_of: Array,
    place: Array,
    starts: Array,
    columns: Array,
    values: Array,
    begin: int,
    end: int,
) -> None:
    """Fill in the upper blocks or, while `values` is empty, count those of each block row."""
    size, counting = values.shape[1], values.shape[0] == 0
    stored = 0 if counting else np.int64(starts[begin])
    for i in range(begin, end):
        first = stored
        for r in range(size):
            for k in range(rows.starts[size * i + r], rows.starts[size * i + r + 1]):
                j = block_of[rows.columns[k]]
                if j < i:
                    continue
                if place[j] < first:
                    place[j] = stored
                    stored += 1
                if not counting:
                    columns[place[j]] = j
                    values[place[j], np.int64(rows.columns[k]) - size * j, r] += rows.values[k]
        if counting:
            starts[i + 1] = stored - first
