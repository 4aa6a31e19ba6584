"""Supernodes: columns of the factor that are stored together, with one list of rows.

A supernode's front has its own columns, the pivots, and then its border: the later rows in which
those columns have entries.
"""

import numpy as np
from numba import uint32

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._preconditioners.cholesky.elimination_tree import (
    EliminationTree,
    factor_entries,
    inverse,
)
from stepsizes.operators._preconditioners.cholesky.graph import Pattern
from stepsizes.operators._preconditioners.cholesky.storage import front_storage

SUPERNODE = np.dtype(
    [
        ("first", np.uint32),  # its first column
        ("pivots", np.uint32),
        ("size", np.uint32),  # of its front
        # Supernodes are in postorder. So the last child of s is s - 1, the child before c is
        # c - subtree(c), and the children end at s - subtree(s).
        ("subtree", np.uint32),
        ("border", np.int64),  # where its border starts among the rows
        ("values", np.int64),  # where its columns start in the factor
    ],
    align=True,
)
# A child joins its parent if its columns then store at most this many zeros: a constant, and
# multiples of its border and of that border's square, like the costs of a front that are saved. On
# 2-D meshes, four times as many add a tenth to the factor and leave the times the same.
_RELAXED = (24.0, 0.5, 0.01)
_EXACT = (0.0, 0.0, 0.0)


def amalgamate(tree: EliminationTree, vertex_of: Array) -> tuple[Array, Array, Array]:
    """The supernodes, their parents, and the order of the unknowns (Ashcraft and Grimes 1989)."""
    parents, pivots = tree.parents, tree.weights.copy()
    borders, owners = tree.borders, inverse(tree.order)[vertex_of]
    for limits in (_EXACT, _RELAXED):  # a merger that adds zeros must not forestall a free one
        is_kept, numbers = np.ones(parents.size, bool), np.empty(parents.size + 1, np.uint32)
        _merge(parents, pivots, borders, limits, np.zeros_like(pivots), is_kept, numbers)
        kept = np.flatnonzero(is_kept)
        parents, pivots, borders = numbers[parents[kept]], pivots[kept], borders[kept]
        owners = numbers[owners]
    parents, pivots, borders, numbers = _group_children(parents, pivots, borders)
    supernodes = np.empty(parents.size, SUPERNODE)
    supernodes["pivots"], supernodes["size"] = pivots, pivots + borders
    supernodes["subtree"] = subtree_sums(parents, np.ones(parents.size))
    entries = factor_entries(pivots, borders)
    for field, counts in (("first", pivots), ("border", borders), ("values", entries)):
        supernodes[field] = np.cumsum(counts) - counts
    order = np.empty(owners.size, np.uint32)
    _sort_by_owner(numbers[owners], supernodes["first"].copy(), order)
    return supernodes, parents, order


def _group_children(parents: Array, pivots: Array, borders: Array) -> tuple[Array, ...]:
    """Insert chains of fronts without pivots, which sum the children of a parent that has too many.

    Those would all be in memory at once, as under many dense rows. The new borders are upper
    bounds. Return the new tree, and the old supernodes' numbers in it.
    """
    n, sizes = parents.size, pivots + borders
    memory = front_storage(sizes)
    waiting = np.bincount(parents, memory, n + 1)[:n]
    is_crowded = waiting > 4 * (factor_entries(pivots, borders).sum() + memory)
    numbers = np.arange(n + 1, dtype=np.uint32)
    if not is_crowded.any():
        return parents, pivots, borders, numbers
    children = np.flatnonzero(np.append(is_crowded, False)[parents])
    children = children[np.argsort(parents[children], kind="stable")]
    family = parents[children]
    # A group is a few times its parent's size, so that passing on its sum costs little.
    groups = np.cumsum(memory[children] / (4.0 * memory[family] + 10_000)).astype(np.int64)
    is_last = np.append((np.diff(groups) > 0) | (np.diff(family) > 0), True)
    lasts, heads = children[is_last], family[is_last]
    numbers += np.searchsorted(np.sort(lasts), numbers).astype(np.uint32)
    added = numbers[lasts] + 1
    old = numbers[:n]
    new_parents = np.empty(numbers[n], np.uint32)
    new_pivots, new_borders = np.zeros((2, numbers[n]), np.int64)
    new_parents[old], new_pivots[old], new_borders[old] = numbers[parents], pivots, borders
    new_parents[old[children]] = added[np.cumsum(is_last) - is_last]
    is_chained = np.append(np.diff(heads) == 0, False)
    new_parents[added] = np.where(is_chained, np.roll(added, -1), numbers[heads])
    new_borders[added] = sizes[heads]
    return new_parents, new_pivots, new_borders, numbers


def subtree_sums(parents: Array, values: Array) -> Array:
    """Each node's value plus its descendants'."""
    sums = np.append(values, 0.0)
    _accumulate(parents, sums)
    return sums[:-1]


def border_rows(
    pattern: Pattern, order: Array, places: Array, supernodes: Array, parents: Array
) -> tuple[Array, Array]:
    """The rows of all borders, in order, and the place of each in the parent's front.

    The fronts without pivots get their true sizes.
    """
    count = supernodes["border"][-1]  # the last supernode is a root, without a border
    rows, relative = np.empty(count, np.uint32), np.empty(count, np.uint32)
    owners = np.repeat(np.arange(parents.size, dtype=np.uint32), supernodes["pivots"])
    latest = np.full((parents.size, 2), -1, np.int32)
    latest[:, 1] += supernodes["pivots"].astype(np.int32)
    _list_rows(pattern, order, places, supernodes, parents, owners, latest, rows, relative)
    supernodes["size"] = np.where(supernodes["pivots"], supernodes["size"], latest[:, 1] + 1)
    return rows, relative


@kernel
def _merge(
    parents: Array,
    pivots: Array,
    borders: Array,
    limits: tuple[float, float, float],
    zeros: Array,
    is_kept: Array,
    numbers: Array,
) -> None:
    """Merge children into their parents, and give each node the number of the one that holds it."""
    count = n = parents.size
    for j in range(n):
        p, border = parents[j], borders[j]
        if p < n:
            padding = zeros[j] + pivots[j] * (pivots[p] + borders[p] - border)
            if padding <= limits[0] + border * (limits[1] + border * limits[2]):
                zeros[p] = max(zeros[p], padding)
                pivots[p] += pivots[j]
                is_kept[j] = False
                count -= 1
    numbers[n] = count
    for j in range(n - 1, -1, -1):
        count -= is_kept[j]
        numbers[j] = count if is_kept[j] else numbers[parents[j]]


@kernel
def _accumulate(parents: Array, sums: Array) -> None:
    for j in range(parents.size):
        sums[parents[j]] += sums[j]


@kernel
def _sort_by_owner(owners: Array, free: Array, order: Array) -> None:
    for i in range(owners.size):
        order[free[owners[i]]] = i
        free[owners[i]] += 1


@kernel
def _list_rows(
    pattern: Pattern,
    order: Array,
    places: Array,
    supernodes: Array,
    parents: Array,
    owners: Array,
    latest: Array,
    rows: Array,
    relative: Array,
) -> None:
    """Append each row to the supernodes of its row subtree (Liu 1990), so that no list is sorted.

    `latest` holds each front's last row so far, and that row's place in it.
    """
    starts, columns = pattern
    for i in range(order.size):
        own = owners[i]
        latest[own, 0], latest[own, 1] = i, i - supernodes[own].first
        for k in range(starts[order[i]], starts[order[i] + 1]):
            s = owners[min(places[columns[k]], uint32(i))]
            while latest[s, 0] != i:
                latest[s, 0] = i
                latest[s, 1] += 1
                place = supernodes[s].border + latest[s, 1] - supernodes[s].pivots
                s = parents[s]
                rows[place], relative[place] = i, latest[s, 1] + (latest[s, 0] != i)
