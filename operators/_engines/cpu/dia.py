"""Layouts without indices: rows that repeat a stencil, and symmetric DIA.

Both cut the rows into slices of `_SLICE`. A slice's product is a short sum of terms, each some
values times a shifted window of the vector. Slices with the same terms share one pattern.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from stepsizes.operators._arrays import Array, in_ranges
from stepsizes.operators._engines.cpu.jit import kernel, subroutine
from stepsizes.operators._engines.cpu.lanes import (
    WIDTH,
    load,
    load_inside,
    splat,
    store,
    store_inside,
)
from stepsizes.operators._engines.cpu.layout import Layout, Refill, multiplies
from stepsizes.operators._engines.cpu.rows import Rows

# A matrix with more kinds of row, or more diagonals, is not a stencil.
_MOST_KINDS = 1024
_MOST_OFFSETS = 512
# Longer slices share the reading of a term among more rows. These fill half of AVX2's registers.
_SLICE = 2 * WIDTH
_FOLLOWS_ROW, _REPEATS, _UNIFORM = -1, _SLICE - 1, 0
_HASH = np.random.default_rng(0).integers(2**63, size=_SLICE, dtype=np.uint64)


class Dia(NamedTuple):
    """A term is (offset, position, mask): its values begin at ``position + (row & mask)``.

    With the mask `_UNIFORM`, the value at `position` serves the whole slice, which saves loads.
    """

    pattern_of_slice: Array
    first_term: Array
    terms: Array
    values: Array
    margin: int
    """Rows this far from both ends read no window that crosses one, so they need no checks."""


@multiplies(Dia)
def _product(kind: Any) -> Any:
    def multiply(diagonals: Dia, x: Array, y: Array, begin: int, end: int) -> None:
        if diagonals.margin <= begin and end <= min(x.size, y.size) - diagonals.margin:
            _multiply_inside(diagonals, x, y, begin, end)
        else:
            _multiply_checked(diagonals, x, y, begin, end)

    return multiply


@subroutine
def _multiply_inside(diagonals: Dia, x: Array, y: Array, begin: int, end: int) -> None:
    pattern_of_slice, first_term, terms, values, _ = diagonals
    for i in range(begin, end, _SLICE):
        pattern = pattern_of_slice[uint64(i) // uint64(_SLICE)]
        total = splat(0, x, _SLICE)
        for k in range(first_term[pattern], first_term[pattern + uint64(1)]):
            # Each branch has its own product, so that no weights wait in registers.
            if terms[k, 2] == _UNIFORM:
                weights = splat(values[uint64(terms[k, 1])], x, _SLICE)
                total = total + weights * load_inside(x, i + terms[k, 0], _SLICE)
            else:
                weights = load_inside(values, terms[k, 1] + (i & terms[k, 2]), _SLICE)
                total = total + weights * load_inside(x, i + terms[k, 0], _SLICE)
        store_inside(y, i, total)


@subroutine
def _multiply_checked(diagonals: Dia, x: Array, y: Array, begin: int, end: int) -> None:
    """Checked loads need more registers, so this takes half a slice at a time."""
    pattern_of_slice, first_term, terms, values, _ = diagonals
    for i in range(begin, end, WIDTH):
        pattern = pattern_of_slice[uint64(i) // uint64(_SLICE)]
        total = splat(0, x, WIDTH)
        for k in range(first_term[pattern], first_term[pattern + uint64(1)]):
            if terms[k, 2] == _UNIFORM:
                weights = splat(values[uint64(terms[k, 1])], x, WIDTH)
            else:
                weights = load(values, terms[k, 1] + (i & terms[k, 2]), WIDTH)
            total = total + weights * load(x, i + terms[k, 0], WIDTH)
        store(y, i, total)


def _layout(
    pattern_of_slice: Array, counts: Array, terms: Array, values: Array, margin: int
) -> Layout:
    first_term = np.concatenate([[0], np.cumsum(counts)]).astype(np.uint32)
    terms = np.ascontiguousarray(terms, dtype=np.int64)
    storage = Dia(pattern_of_slice.astype(np.uint32), first_term, terms, values, margin)
    return Layout(storage, int(np.abs(terms[:, 0]).max(initial=0)) + WIDTH)


def repeated_rows(
    kinds: Array, offsets: Array, table: Array, diagonal: Array, most_values: int
) -> Layout | None:
    """Lay out the matrix with ``table[kinds[i], k]`` at (i, i + offsets[k]), plus `diagonal`.

    `diagonal` may be None. The result is None if the distinct slices hold over `most_values`.
    """
    padded = np.full(-(-kinds.size // _SLICE) * _SLICE, len(table), dtype=np.uint16)
    padded[: kinds.size] = kinds
    table = np.vstack([table, np.zeros_like(table[:1])])
    # Sorting a hash of each slice is ten times as fast as sorting the slices.
    slices = padded.reshape(-1, _SLICE)
    _, examples, pattern_of_slice = np.unique(np.einsum("ij,j", slices, _HASH), True, True)
    patterns = slices[examples]
    if patterns.size * offsets.size > most_values or (patterns[pattern_of_slice] != slices).any():
        return None
    weights = table[patterns].transpose(0, 2, 1)
    present = weights.any(axis=2)
    pattern, k = present.nonzero()
    values, positions, masks = _pack_weights(weights[present])
    terms = np.column_stack([offsets[k], positions, masks])
    counts = np.bincount(pattern, minlength=len(patterns))
    if diagonal is not None:
        terms = np.insert(terms, np.cumsum(counts), [0, values.size, _FOLLOWS_ROW], axis=0)
        values, counts = np.concatenate([values, diagonal], dtype=values.dtype), counts + 1
    return _layout(pattern_of_slice, counts, terms, values, int(np.abs(offsets).max()) + _SLICE)


def _pack_weights(weights: Array) -> tuple[Array, Array, Array]:
    """The values of terms with these rows of weights, and each term's position and mask."""
    varies = (weights != weights[:, :1]).any(axis=1)
    as_bytes = weights[varies].view(f"V{_SLICE * weights.itemsize}").ravel()
    distinct, which = np.unique(as_bytes, return_inverse=True)
    positions = _SLICE * distinct.size + np.arange(len(weights))
    positions[varies] = _SLICE * which
    values = np.concatenate([distinct.view(weights.dtype), weights[:, 0]])
    return values, positions, np.where(varies, _REPEATS, _UNIFORM)


def find_repeated_rows(rows: Rows, workers: int) -> Layout | None:
    """Lay out a matrix whose rows, the main diagonal aside, are of a few kinds."""
    n = rows.starts.size - 1
    kinds, diagonal = np.empty(n, dtype=np.uint16), np.empty(n, dtype=rows.values.dtype)
    found = []

    def classify(begin: int, end: int) -> bool:
        examples = np.empty(_MOST_KINDS, dtype=np.int64)
        slots = np.full(4 * _MOST_KINDS, -1, dtype=np.int64)
        count = _classify(rows, kinds, diagonal, examples, slots, begin, end)
        found.append((begin, end, examples[:count]))
        return count >= 0

    if not all(in_ranges(classify, n, workers)):
        return None
    # Each worker numbered the kinds that it met; number them all in order of first appearance.
    numbers: dict[tuple[bytes, bytes], int] = {}
    examples: list[int] = []
    entries = []
    for begin, end, met in sorted(found, key=lambda part: part[0]):
        renumbered = np.empty(met.size, dtype=np.uint16)
        for kind, row in enumerate(met):
            offsets, values = _beside_diagonal(rows, row)
            key = offsets.tobytes(), values.tobytes()
            renumbered[kind] = numbers.setdefault(key, len(numbers))
            if len(numbers) > len(examples):
                examples.append(row)
                entries.append((offsets, values))
        kinds[begin:end] = renumbered.take(kinds[begin:end])
    offsets = np.unique(np.concatenate([[0], *(offsets for offsets, _ in entries)]))
    if len(examples) > _MOST_KINDS or offsets.size > _MOST_OFFSETS:
        return None
    table = np.zeros((len(examples), offsets.size), dtype=diagonal.dtype)
    for weights, (own_offsets, values) in zip(table, entries, strict=True):
        np.add.at(weights, offsets.searchsorted(own_offsets), values)
    repeats = np.array_equal(diagonal[examples].take(kinds), diagonal)
    if repeats:
        table[:, offsets.searchsorted(0)] = diagonal[examples]
    # Beyond half of the entries, symmetric DIA would do better.
    most_values = rows.values.size // 2
    return repeated_rows(kinds, offsets, table, None if repeats else diagonal, most_values)


def _beside_diagonal(rows: Rows, i: int) -> tuple[Array, Array]:
    span = slice(rows.starts[i], rows.starts[i + 1])
    offsets = rows.columns[span].astype(np.int64) - i
    return offsets[offsets != 0], rows.values[span][offsets != 0]


@subroutine
def _same_kind(rows: Rows, i: Any, j: Any) -> bool:
    starts, columns, values = rows
    a, b = uint64(starts[i]), uint64(starts[j])
    length = uint64(starts[i + 1]) - a
    if uint64(starts[j + 1]) - b != length:
        return False
    for k in range(length):
        offset = int64(columns[a + k]) - i
        if offset != int64(columns[b + k]) - j or (offset != 0 and values[a + k] != values[b + k]):
            return False
    return True


@kernel
def _classify(
    rows: Rows, kinds: Array, diagonal: Array, examples: Array, slots: Array, begin: int, end: int
) -> int:
    """Number the kinds of row and return their count, or -1 when there are too many."""
    starts, columns, values = rows
    count, kind = 0, -1
    for i in range(begin, end):
        if kind < 0 or not _same_kind(rows, i, examples[kind]):
            # A hash table with linear probing. Only `_same_kind` decides what is equal.
            code = int64(0)
            for k in range(starts[i], starts[i + 1]):
                if columns[k] != i:
                    code = 31 * code + int64(columns[k]) - i + np.float64(values[k]).view(int64)
            slot = ((code ^ (code >> 29)) * 0x1E3779B97F4A7C15 >> 40) % slots.size
            while slots[slot] >= 0 and not _same_kind(rows, i, examples[slots[slot]]):
                slot = (slot + 1) % slots.size
            if slots[slot] < 0:
                if count == examples.size:
                    return -1
                examples[count], slots[slot] = i, count
                count += 1
            kind = slots[slot]
        kinds[i] = kind
        entry = 0.0
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                entry += values[k]
        diagonal[i] = entry
    return count


def symmetric_dia_layout(rows: Rows, most_bytes: int, workers: int) -> Layout | None:
    """Store a symmetric matrix's upper diagonals, unless they take more than `most_bytes`."""
    n = rows.starts.size - 1
    slot_of_offset = np.zeros(n, dtype=np.int32)
    in_ranges(_mark_offsets, n, workers, rows, slot_of_offset)
    offsets = slot_of_offset.nonzero()[0]
    if not 0 < offsets.size * n * rows.values.itemsize <= most_bytes:
        return None
    slot_of_offset[offsets] = np.arange(offsets.size)
    return _filled(offsets, slot_of_offset[: offsets[-1] + 1].copy(), rows, workers)


def _filled(offsets: Array, slot_of_offset: Array, rows: Rows, workers: int) -> Layout:
    n = rows.starts.size - 1
    # An odd number of cache lines apart, the diagonals do not compete for the same cache sets.
    stride = WIDTH * (-(-n // WIDTH) | 1)
    values = np.zeros((offsets.size, stride), dtype=rows.values.dtype)
    in_ranges(_pack_upper, n, workers, rows, slot_of_offset, values)
    upper = [(offset, stride * slot, _FOLLOWS_ROW) for slot, offset in enumerate(offsets)]
    # Entry (i, i - offset) mirrors one that row i - offset read a moment ago, so it is in cache.
    lower = [(-offset, start - offset, mask) for offset, start, mask in upper[::-1] if offset]
    terms = np.array(lower + upper)
    # Whole slices took a third longer on a variable 80³ grid, so the margin covers every row.
    layout = _layout(np.zeros(-(-n // _SLICE)), np.array([len(terms)]), terms, values.ravel(), n)
    return replace(layout, refill=Refill(partial(_filled, offsets, slot_of_offset), is_halved=True))


@kernel
def _mark_offsets(rows: Rows, seen: Array, begin: int, end: int) -> None:
    for i in range(begin, end):
        for k in range(rows.starts[i], rows.starts[i + 1]):
            offset = int64(rows.columns[k]) - i
            if offset >= 0 and not seen[offset]:
                seen[offset] = 1


@kernel
def _pack_upper(rows: Rows, slot_of_offset: Array, values: Array, begin: int, end: int) -> None:
    for i in range(begin, end):
        for k in range(rows.starts[i], rows.starts[i + 1]):
            offset = int64(rows.columns[k]) - i
            if offset >= 0:
                values[slot_of_offset[offset], i] += rows.values[k]
