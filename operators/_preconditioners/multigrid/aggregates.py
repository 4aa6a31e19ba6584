"""Grouping unknowns along their strong connections.

A connection is strong for a row if it is near that row's strongest. An aggregate grows only along
connections that are strong for both ends, so it never straddles a jump in the coefficient.

An aggregate may reach into a neighbouring rank, or parts one plane thick could not be coarsened
across the planes.
"""

from typing import NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array, in_ranges
from stepsizes.operators._distributed.halo import Halo
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows

_FREE, _ELSEWHERE = np.uint32(2**32 - 1), np.uint32(2**32 - 2)


class Aggregates(NamedTuple):
    """They are numbered as the entries of an extended vector, whose length stands for none."""

    owner: Array
    """That of each column of the matrix."""
    roots: Array
    """The rows from which this rank has grown one."""
    halo: Halo


def aggregate(
    connections: RowBlock, strongest: Array, strong: float, fewest_on_a_rank: int, workers: int
) -> Aggregates:
    """Group all rows that have connections. Few aggregates are gathered onto fewer ranks."""
    rows, (n, width), halo = Rows.of(connections.matrix), connections.matrix.shape, connections.halo
    core, roots, strongest = np.full(width, _FREE), np.empty(n, np.uint32), halo.extended(strongest)
    core[n:] = _ELSEWHERE
    count = _grow(rows, strongest, strong, core, roots, 0)
    if halo.ranks.count > 1:
        count, core, foreign = _grow_across_ranks(rows, strongest, strong, core, roots, count, halo)
    owner = core.copy()
    in_ranges(_attach, n, workers, rows, strongest, strong, core, owner)
    count = _pair_off(rows, strongest, owner, roots, count)
    if halo.ranks.count == 1:
        np.minimum(owner, np.uint32(count), out=owner)
        return Aggregates(owner, roots[:count].copy(), Halo.without_entries(halo.ranks, count))

    firsts = np.cumsum([0, *halo.ranks.gather(count)])
    grown_by = halo.firsts.searchsorted(foreign, "right") - 1
    foreign = foreign + (firsts - halo.firsts)[grown_by]
    indices = np.concatenate([firsts[halo.ranks.rank] + np.arange(n), foreign, [-1]])
    indices = halo.extended(indices.take(owner[:n], mode="clip"))
    coarse, places = Halo.numbering(halo.ranks, _gathered(firsts, fewest_on_a_rank), indices)
    return Aggregates(places.astype(np.uint32), roots[:count].copy(), coarse)


def _grow_across_ranks(
    rows: Rows, strongest: Array, strong: float, core: Array, roots: Array, count: int, halo: Halo
) -> tuple[int, Array, Array]:
    """The even ranks and then the odd ones go on, and may take free rows of the other kind.

    Across ranks, an aggregate is known by its number on its rank plus that rank's first row. This
    returns the new count, the aggregate of each column, and what the numbers from n on stand for.
    """
    n, first, parity = halo.size, np.int64(halo.first), halo.ranks.rank % 2
    labels, within_reach = np.where(core[:n] < n, first + core[:n], -1), strongest.copy()
    within_reach[n:][halo.owners() % 2 == parity] = 0
    for turn in (0, 1):
        labels = halo.extended(labels)
        if turn == parity:
            core = np.where(labels < 0, _FREE, _ELSEWHERE)
            count = _grow(rows, within_reach, strong, core, roots, count)
            (taken,) = (core < n).nonzero()
            labels[taken] = first + core[taken]
        labels = halo.accumulated(labels, np.maximum)  # which settles two claims to one row
    known, places = Halo.numbering(halo.ranks, halo.firsts, halo.extended(labels))
    local = np.where(places < known.extended_size, places.astype(np.uint32), _FREE)
    return count, local, known.indices


def _gathered(firsts: Array, fewest: int) -> Array:
    """The same division, or an even one among fewer ranks that already hold those parts."""
    total, holders = int(firsts[-1]), np.flatnonzero(np.diff(firsts))
    if (count := max(total // fewest, 1)) >= holders.size:
        return firsts
    sizes = np.zeros(firsts.size, np.int64)
    shares = np.diff(np.arange(count + 1) * total // count)
    sizes[1 + holders[np.arange(count) * holders.size // count]] = shares
    return sizes.cumsum()


@kernel
def _grow(
    rows: Rows, strongest: Array, strong: float, owner: Array, roots: Array, count: int
) -> int:
    """Make an aggregate of each row whose partners are all free, and of those partners."""
    starts, columns, values = rows
    for i in range(roots.size):
        if owner[i] != _FREE or strongest[i] == 0:
            continue
        partners, least = 0, strong * strongest[i]
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if -values[k] >= least and -values[k] >= strong * strongest[j] > 0:
                if owner[j] != _FREE:
                    partners = 0
                    break
                partners += 1
        if partners:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                if -values[k] >= least and -values[k] >= strong * strongest[j] > 0:
                    owner[j] = count
            owner[i], roots[count] = count, i
            count += 1
    return count


@kernel
def _attach(
    rows: Rows, strongest: Array, strong: float, core: Array, owner: Array, begin: int, end: int
) -> None:
    """Let each free row join the aggregate to which it is connected most strongly, if strongly."""
    starts, columns, values = rows
    for i in range(begin, end):
        chosen, best = core[i], strong * strongest[i]
        if chosen == _FREE and best:
            for k in range(starts[i], starts[i + 1]):
                if -values[k] > best and core[columns[k]] != _FREE:
                    chosen, best = core[columns[k]], -values[k]
        owner[i] = chosen


@kernel
def _pair_off(rows: Rows, strongest: Array, owner: Array, roots: Array, count: int) -> int:
    """Pair each row that is still free with its strongest neighbour, unless that is left out."""
    starts, columns, values = rows
    for i in range(roots.size):
        if owner[i] == _FREE and strongest[i]:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                if -values[k] == strongest[i] and strongest[j]:
                    if owner[j] == _FREE:
                        owner[j], roots[count] = count, j if j < roots.size else i
                        count += 1
                    owner[i] = owner[j]
                    break
    return count
