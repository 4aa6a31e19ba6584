"""Ordering by approximate minimum mean fill (Rothberg and Eisenstat 1998).

Elimination is simulated on the quotient graph of approximate minimum degree (Amestoy, Davis and
Duff 1996): a pivot becomes an element, which stands for the clique of its neighbours. A subgraph is
ordered with its halo, the separators' vertices next to it, which count in the degrees but are not
eliminated (Pellegrini, Roman and Amestoy 2000).
"""

from collections.abc import Iterator
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np
from numba import int64

from stepsizes.operators._arrays import Array, together
from stepsizes.operators._engines.cpu.jit import inlined, kernel
from stepsizes.operators._preconditioners.cholesky.buckets import clear, push, remove
from stepsizes.operators._preconditioners.cholesky.graph import Graph

_NODE = np.dtype(
    [
        # A variable lists its elements and then its variables. An element lists its variables.
        ("start", np.uint32),
        ("middle", np.uint32),
        ("end", np.uint32),
        # A variable's unknowns: negated while it is in the new element, and 0 once it is gone.
        ("weight", np.int32),
        # A bound on a variable's external degree; the weight of an element's variables.
        ("degree", np.int32),
        ("hash", np.uint32),
        # The current stamp, plus an element's weight outside the new element; 0 once absorbed.
        ("mark", np.int64),
    ],
    align=True,
)
_NONE = 2**32 - 1


class _QuotientGraph(NamedTuple):
    nodes: Array
    lists: Array  # of the variables, which never grow, and then of the elements
    links: Array  # the variables in buckets, by score
    members: Array  # circular lists of the vertices that are eliminated together
    vertices: Array  # each node's vertex in the whole graph
    pivots: Array
    table: Array  # a hash table of variables: the first in each slot, and the next after each


def order_subgraphs(
    graph: Graph, is_dense: Array, order: Array, spans: Array, workers: int
) -> None:
    """Reorder each span (begin, end) of `order`, in place."""
    spans = spans[np.argsort(spans[:, 0] - spans[:, 1], kind="stable")]
    degrees = np.append(0, np.cumsum(np.diff(graph.starts)[order], dtype=np.int64))
    edges = int((degrees[spans[:, 1]] - degrees[spans[:, 0]]).max())
    unknowns = int(graph.weights.sum())
    size = min(order.size, int(spans[0, 1] - spans[0, 0]) + edges)

    def work(waiting: Iterator[list[int]]) -> None:
        quotient = _QuotientGraph(
            np.empty(size, _NODE),
            np.empty(4 * edges + 2 * size, np.uint32),
            np.empty((size + 2 * unknowns + 1, 2), np.uint32),
            np.empty(size, np.uint32),
            np.empty(size, np.uint32),
            np.empty(size, np.uint32),
            np.empty((2 * size, 2), np.uint32),
        )
        node_of = np.where(is_dense, np.int32(-2), np.int32(-1))
        for begin, end in waiting:
            count, used = _extract(graph, order[begin:end], node_of, quotient)
            _eliminate(quotient, count, used, order[begin:end])

    together([partial(work, iter(spans.tolist()))] * min(workers, len(spans)), workers)


@kernel
def _extract(
    graph: Graph, inside: Array, node_of: Array, quotient: _QuotientGraph
) -> tuple[int, int]:
    """Copy a subgraph and its halo, and return the number of nodes and the length of their lists.

    `node_of` is -2 for the vertices to ignore, and -1 for the others.
    """
    starts, neighbours, weights = graph
    nodes, lists, vertices = quotient.nodes, quotient.lists, quotient.vertices
    count, used = inside.size, 0
    for i in range(count):
        node_of[inside[i]], vertices[i] = i, inside[i]
    for i in range(inside.size):
        node, degree = nodes[i], 0
        node.start = node.middle = used
        for k in range(starts[inside[i]], starts[inside[i] + 1]):
            w = neighbours[k]
            if node_of[w] == -1:
                node_of[w], vertices[count], nodes[count].end = count, w, 0
                count += 1
            if node_of[w] >= 0:
                lists[used] = node_of[w]
                used += 1
                degree += weights[w]
                if node_of[w] >= inside.size:
                    nodes[node_of[w]].end += 1
        node.end, node.degree = used, degree
    # The halo lists only elements, of which each neighbour can give it one.
    for i in range(inside.size, count):
        node, room = nodes[i], nodes[i].end
        node.start = node.middle = node.end = used
        used += room
    for i in range(count):
        node_of[vertices[i]] = -1
        nodes[i].weight, nodes[i].mark = weights[vertices[i]], 1
    return int(count), used


@kernel
def _eliminate(quotient: _QuotientGraph, count: int, used: int, order: Array) -> None:
    """Eliminate the nodes before the halo, and write their vertices to `order`."""
    nodes, lists, links, members, vertices, pivots, table = quotient
    inner, remaining = order.size, 0
    for i in range(count):
        remaining += nodes[i].weight
    clear(links, count, count + 2 * remaining + 1)
    for i in range(inner):
        members[i] = i
        push(links, i, count + _score(nodes[i].degree, 0, nodes[i].weight))
    bucket, stamp, ordered, steps, free = count, 2, 0, 0, used
    while ordered < inner:
        while links[bucket, 0] == bucket:
            bucket += 1
        p = pivots[steps] = int64(links[bucket, 0])
        remove(links, p)
        if free + count > 2 * (used + count):
            free = _collect_garbage(nodes, lists, pivots, steps, used)
        steps += 1
        pivot = nodes[p]
        remaining -= pivot.weight
        free = _form_element(nodes, lists, p, free)
        _measure_elements(nodes, lists, p, stamp)
        remaining -= _update_variables(nodes, lists, links, members, p, inner, stamp)
        stamp += 2**31  # beyond every mark, since a weight is an int32
        stamp = _merge_variables(nodes, lists, members, table, p, inner, stamp)
        # The element keeps the variables that remain, and they return to the buckets.
        kept = int64(pivot.start)
        for k in range(pivot.start, pivot.end):
            i = lists[k]
            node = nodes[i]
            if node.weight:
                node.weight = weight = -node.weight
                lists[kept] = i
                kept += 1
                if i < inner:
                    node.degree = min(node.degree + pivot.degree, remaining) - weight
                    own = count + _score(node.degree, pivot.degree - weight, weight)
                    push(links, int64(i), own)
                    bucket = min(bucket, own)
        pivot.end = free = kept
        member = p
        while True:
            order[ordered] = vertices[member]
            ordered += 1
            member = members[member]
            if member == p:
                break


@inlined
def _score(degree: int, clique: int, weight: int) -> int:
    """The root of the fill, given that `clique` of the neighbours are joined already.

    Dividing by the root of the weight gave slightly less fill than dividing by the weight.
    """
    return int(2 * sqrt((degree - clique) * (degree + clique) / sqrt(weight)))


@inlined
def _collect_garbage(nodes: Array, lists: Array, pivots: Array, steps: int, free: int) -> int:
    """Close the gaps that absorbed elements have left. The rest are no longer than the graph."""
    for step in range(steps):
        element = nodes[pivots[step]]
        if element.mark:
            start = free
            for k in range(element.start, element.end):
                lists[free] = lists[k]
                free += 1
            element.start, element.end = start, free
    return free


@inlined
def _form_element(nodes: Array, lists: Array, p: int, free: int) -> int:
    """Unite the pivot's variables with those of its elements, which it absorbs."""
    pivot, start, degree = nodes[p], free, 0
    pivot.weight = 0
    for k in range(int64(pivot.start), pivot.middle + 1):
        begin, end = pivot.middle, pivot.end
        if k < pivot.middle:
            element = nodes[lists[k]]
            begin, end, element.mark = element.start, element.end, 0
        for place in range(begin, end):
            node = nodes[lists[place]]
            if node.weight > 0:
                degree += node.weight
                node.weight = -node.weight
                lists[free] = lists[place]
                free += 1
    pivot.start, pivot.end, pivot.degree = start, free, degree
    return free


@inlined
def _measure_elements(nodes: Array, lists: Array, p: int, stamp: int) -> None:
    """Mark each element that meets the new one with its weight outside it."""
    for k in range(nodes[p].start, nodes[p].end):
        node = nodes[lists[k]]
        for place in range(node.start, node.middle):
            element = nodes[lists[place]]
            mark = element.mark
            outside = mark if mark >= stamp else stamp + element.degree
            element.mark = outside + node.weight if mark else 0


@inlined
def _update_variables(
    nodes: Array, lists: Array, links: Array, members: Array, p: int, inner: int, stamp: int
) -> int:
    """Prune the lists of the new element's variables, and bound their degrees outside it.

    Those with no other neighbour are eliminated with the pivot. Return their weight.
    """
    pivot, eliminated = nodes[p], 0
    for k in range(pivot.start, pivot.end):
        i = int64(lists[k])
        if i < inner:
            remove(links, i)
        node = nodes[i]
        kept, degree, checksum = int64(node.start), 0, 0
        for place in range(node.start, node.middle):
            e = lists[place]
            outside = nodes[e].mark - stamp
            if outside > 0:
                lists[kept] = e
                kept, degree, checksum = kept + 1, degree + outside, checksum + e
            else:
                nodes[e].mark = 0
        middle = kept
        for place in range(node.middle, node.end):
            j = lists[place]
            if nodes[j].weight > 0:
                lists[kept] = j
                kept, degree, checksum = kept + 1, degree + nodes[j].weight, checksum + j
        if degree or i >= inner:
            # The pivot or one of its elements has left the list, which makes room.
            lists[kept] = lists[middle]
            lists[middle] = p
            node.middle, node.end = middle + 1, kept + 1
            node.degree, node.hash = min(node.degree, degree), checksum
        else:
            eliminated -= node.weight
            node.weight = 0
            members[p], members[i] = members[i], members[p]
    pivot.degree -= eliminated
    return eliminated


@inlined
def _merge_variables(
    nodes: Array, lists: Array, members: Array, table: Array, p: int, inner: int, stamp: int
) -> int:
    """Merge the new element's variables that have equal lists, and return an unused stamp."""
    begin, end = nodes[p].start, nodes[p].end
    slots = 1
    while slots <= end - begin:
        slots *= 2
    for slot in range(slots):
        table[slot, 0] = _NONE
    for k in range(begin, end):
        i = lists[k]
        node = nodes[i]
        if i >= inner or not node.weight:
            continue
        slot = node.hash & (slots - 1)
        j = table[slot, 0]
        while j != _NONE:
            other = nodes[j]
            if other.hash == node.hash and other.end - other.start == node.end - node.start:
                stamp += 1
                for place in range(node.start, node.end):
                    nodes[lists[place]].mark = stamp
                shared = 0
                for place in range(other.start, other.end):
                    shared += nodes[lists[place]].mark == stamp
                if shared == other.end - other.start:
                    other.weight += node.weight
                    node.weight = 0
                    members[j], members[i] = members[i], members[j]
                    break
            j = table[j, 1]
        if node.weight:
            table[i, 1], table[slot, 0] = table[slot, 0], i
    return stamp + 1
