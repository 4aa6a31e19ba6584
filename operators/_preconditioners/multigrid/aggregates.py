"""Grouping unknowns along their strong connections.

A connection is strong for a row if it is near that row's strongest. An aggregate grows only along
connections that are strong for both ends, so it never straddles a jump in the coefficient.
"""

import numpy as np

from stepsizes.operators._arrays import Array, Sparse, in_ranges
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows

_FREE = np.uint32(2**32 - 1)


def aggregate(
    connections: Sparse, strongest: Array, strong: float, workers: int
) -> tuple[Array, Array]:
    """Each row's aggregate, and each aggregate's root. Rows without connections get the count."""
    rows, n = Rows.of(connections), connections.shape[0]
    core, roots = np.full(n, _FREE), np.empty(n, np.uint32)
    count = _grow(rows, strongest, strong, core, roots)
    owner = np.empty_like(core)
    in_ranges(_attach, n, workers, rows, strongest, strong, core, owner)
    count = _pair_off(rows, strongest, owner, roots, count)
    return np.minimum(owner, np.uint32(count), out=owner), roots[:count].copy()


@kernel
def _grow(rows: Rows, strongest: Array, strong: float, owner: Array, roots: Array) -> int:
    """Make an aggregate of each row whose partners are all free, and of those partners."""
    starts, columns, values = rows
    count = 0
    for i in range(owner.size):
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
    for i in range(owner.size):
        if owner[i] == _FREE and strongest[i]:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                if -values[k] == strongest[i] and strongest[j]:
                    if owner[j] == _FREE:
                        owner[j], roots[count] = count, j
                        count += 1
                    owner[i] = owner[j]
                    break
    return count
