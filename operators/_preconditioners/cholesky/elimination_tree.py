"""The elimination tree of an order, and the factor's column counts, in nearly linear time."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._preconditioners.cholesky.graph import Graph


class EliminationTree(NamedTuple):
    """The vertices in postorder. The parent of a root is the number of vertices."""

    order: Array
    parents: Array
    weights: Array
    borders: Array  # the later rows in which the vertex's columns of the factor have entries

    @classmethod
    def of(cls, graph: Graph, order: Array) -> "EliminationTree":
        n = order.size
        parents, ancestors = np.full((2, n), n, np.uint32)
        _find_parents(graph, order, inverse(order), parents, ancestors)
        sizes, (largest, places, ends) = np.ones(n + 1, np.int32), np.empty((3, n + 1), np.uint32)
        _postorder(parents, sizes, largest, places, ends)
        old = inverse(places[:n])
        order, parents = order[old], places[parents[old]]
        first = np.arange(1, n + 1, dtype=np.int32) - sizes[old]
        heights = np.zeros(n + 1, np.int64)
        ancestors = np.arange(n + 1, dtype=np.uint32)
        previous = np.full(n, -1, np.int32)
        weights = graph.weights[order].astype(np.int64)
        _count(graph, order, inverse(order), parents, first, weights, ancestors, previous, heights)
        return cls(order, parents, weights, heights[:n] - weights)

    def flops(self) -> float:
        return float(front_flops(self.weights, self.borders).sum())


def factor_entries(pivots: Array, borders: Array) -> Array:
    """The entries in these many columns, which are dense among themselves and in the border."""
    return pivots * (pivots + 1) // 2 + pivots * borders


def front_flops(pivots: Array, borders: Array) -> Array:
    """The sum of the squares of those columns' lengths."""
    return pivots * ((borders + (pivots + 1) / 2) ** 2 + (pivots - 1.0) * (pivots + 1) / 12)


def inverse(order: Array) -> Array:
    """The place of each item in an order."""
    places = np.empty_like(order)
    places[order] = np.arange(order.size, dtype=order.dtype)
    return places


@kernel
def _find_parents(
    graph: Graph, order: Array, places: Array, parents: Array, ancestors: Array
) -> None:
    """Liu's (1986) algorithm, with path compression."""
    starts, neighbours, _ = graph
    for i in range(order.size):
        for k in range(starts[order[i]], starts[order[i] + 1]):
            j = places[neighbours[k]]
            while j < i:
                following = ancestors[j]
                ancestors[j] = i
                if following > i:
                    parents[j] = i
                j = following


@kernel
def _postorder(parents: Array, sizes: Array, largest: Array, places: Array, ends: Array) -> None:
    """The largest subtree goes first, so that few fronts wait for their parent (Liu 1986)."""
    n = parents.size
    for j in range(n):
        p = parents[j]
        if sizes[p] == 1 or sizes[j] > sizes[largest[p]]:
            largest[p] = j
        sizes[p] += sizes[j]
    places[n] = ends[n] = n
    for j in range(n - 1, -1, -1):
        p = parents[j]
        if largest[p] == j:
            places[j] = ends[j] = int64(places[p]) - sizes[p] + sizes[j]
        else:
            places[j] = ends[j] = int64(ends[p]) - 1
            ends[p] -= sizes[j]


@kernel
def _count(
    graph: Graph,
    order: Array,
    places: Array,
    parents: Array,
    first: Array,
    weights: Array,
    ancestors: Array,
    previous: Array,
    heights: Array,
) -> None:
    """Gilbert, Ng and Peyton's (1994) algorithm, with weights.

    A row's weight is added at each leaf of its row subtree, and taken off where two paths meet and
    above the subtree's root. A column's count is then the sum over its descendants.
    """
    starts, neighbours, _ = graph
    for j in range(order.size):
        if first[j] == j:
            heights[j] += weights[j]
        for k in range(starts[order[j]], starts[order[j] + 1]):
            i = places[neighbours[k]]
            if i > j:
                last = previous[i]
                previous[i] = j
                if last < first[j]:
                    heights[j] += weights[i]
                    if last >= 0:
                        meeting = uint32(last)
                        while ancestors[meeting] != meeting:
                            ancestors[meeting] = ancestors[ancestors[meeting]]
                            meeting = ancestors[meeting]
                        heights[meeting] -= weights[i]
        heights[parents[j]] += heights[j] - weights[j]
        ancestors[j] = parents[j]
