"""Small vertex separators: a level of a breadth-first search (George and Liu 1978), refined.

With coarser graphs, the search is in the coarsest, and its separator is refined in each finer one.
That halves the flops on irregular meshes in 3-D, but on grids the levels themselves are better.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import inlined, kernel, subroutine
from stepsizes.operators._preconditioners.cholesky.buckets import clear, push, remove
from stepsizes.operators._preconditioners.cholesky.graph import Graph
from stepsizes.operators._preconditioners.cholesky.matching import COARSEST, Levels

# A vertex is on side 0 or 1, in the separator, or outside the subgraph.
_SEPARATOR, _OUTSIDE = 2, 3
_BUCKETS = 128
# The least product of the parts' fractions. Parts of a tenth keep the dissection's depth
# logarithmic.
_BALANCE = 0.09


class Bisector:
    """Bisects subgraphs of one graph, in one thread."""

    def __init__(self, graph: Graph, levels: Levels) -> None:
        n = graph.weights.size
        self._graph = graph
        self._coarse = (levels[0][0], Bisector(levels[0][1], levels[1:])) if levels else None
        self._space = _Workspace(
            np.full(n, _OUTSIDE, np.uint8),
            np.ones(n, np.uint8),
            np.empty(n, np.int32),
            np.empty((n + _BUCKETS, 2), np.uint32),
            *np.empty((3, n), np.uint32),
        )

    def __call__(self, vertices: Array, searches: int) -> tuple[int, int, int]:
        """Sort the vertices into two parts and then a separator, and return where the parts end.

        Each search starts where the last one ended. If none finds a balanced separator, both parts
        are empty. The third result is the length of the separator before its refinement.
        """
        low = high = 0
        if self._coarse and vertices.size > COARSEST:
            pair_of, bisect = self._coarse
            pairs, places = np.unique(pair_of[vertices].view(np.uint32), return_inverse=True)
            low, high, _ = bisect(order := pairs.copy(), searches)
            counts = low, high - low, pairs.size - high
            sides = np.array([0, 2, 1], "u1").repeat(counts)[order.argsort()][places]
            self._space.best[: vertices.size] = vertices[sides.argsort(kind="stable")]
            low, high = np.bincount(sides, minlength=2).cumsum()[:2].tolist()
        return _bisect(self._graph, vertices, self._space, 0 if low else searches, low, high)


class _Workspace(NamedTuple):
    side: Array
    is_reached: Array  # set outside the subgraph too, which confines a search
    growth: Array  # of the separator's weight, if this vertex leaves it
    links: Array  # the separator's vertices in buckets, by growth
    queue: Array
    best: Array  # the queue of the best search
    moves: Array


@kernel
def _bisect(
    graph: Graph, vertices: Array, space: _Workspace, searches: int, low: int, high: int
) -> tuple[int, int, int]:
    """Refine the separator ``best[low:high]``, or the best that the searches find."""
    side, is_reached, _, _, queue, best, _ = space
    count, total = vertices.size, 0
    for v in vertices:
        total += graph.weights[v]
    root, least = int64(vertices[0]), np.inf
    for _ in range(searches):
        for v in vertices:
            is_reached[v] = 0
        reached, cost, first, last = _search(graph, space, root, int64(0), total)
        if reached < count:
            return _split_components(graph, vertices, space, reached), count, 0
        root = int64(queue[count - 1])
        if cost < least:
            least, low, high = cost, first, last
            for k in range(count):
                best[k] = queue[k]
    if low == 0:
        return 0, 0, 0
    part = 0
    for k in range(count):
        side[best[k]] = 0 if k < low else _SEPARATOR if k < high else 1
        part += graph.weights[best[k]] * (k < low)
    for k in range(low, high):
        queue[k - low] = best[k]
    level = high - low
    _refine(graph, space, level, part, total)
    place = 0
    for label in range(3):
        low, high = high, place
        for k in range(count):
            if side[best[k]] == label:
                vertices[place], side[best[k]] = best[k], _OUTSIDE
                place += 1
    return low, high, level


@subroutine
def _cost(separator: int, part: int, total: int) -> float:
    """The ratio of the separator's weight to the product of the parts'."""
    product = part * (total - part - separator)
    return separator / product if product > _BALANCE * total * total else np.inf


@subroutine
def _search(
    graph: Graph, space: _Workspace, root: int, begin: int, total: int
) -> tuple[int, float, int, int]:
    """Queue a component from `begin` on. Return its end, and its best level's cost and span."""
    starts, neighbours, weights = graph
    queue, is_reached = space.queue, space.is_reached
    queue[begin], is_reached[root] = root, 1
    end, before, least, first, last = begin + 1, 0, np.inf, begin, begin
    while begin < end:
        level_end, weight = end, 0
        for place in range(begin, level_end):
            v = queue[uint64(place)]
            weight += weights[v]
            for k in range(starts[v], starts[v + 1]):
                w = neighbours[k]
                if not is_reached[w]:
                    queue[uint64(end)], is_reached[w] = w, 1
                    end += 1
        cost = _cost(weight, before, total)
        if cost < least:
            least, first, last = cost, begin, level_end
        begin, before = level_end, before + weight
    return end, least, first, last


@inlined
def _split_components(graph: Graph, vertices: Array, space: _Workspace, reached: int) -> int:
    """Sort the vertices by component, and return the boundary that is nearest the middle."""
    cut, count = reached, vertices.size
    for v in vertices:
        if not space.is_reached[v]:
            if abs(2 * reached - count) < abs(2 * cut - count):
                cut = reached
            reached = _search(graph, space, int64(v), reached, count)[0]
    for k in range(count):
        vertices[k] = space.queue[k]
    return cut


@inlined
def _refine(graph: Graph, space: _Workspace, end: int, part: int, total: int) -> None:
    """Improve the separator ``queue[:end]`` by Fiduccia and Mattheyses's (1982) method.

    A pass moves vertices to one side only, as in Karypis and Kumar (1998). Each move draws the
    vertex's neighbours from the other side into the separator. The moves after the best state are
    undone. `part` is the weight of side 0, and then of each pass's target.
    """
    starts, neighbours, weights = graph
    side, _, growth, links, queue, _, moves = space
    separator, heads = 0, side.size
    for k in range(end):
        separator += weights[queue[k]]
    target, failures = 0, 0
    while failures < 2:
        clear(links, heads, heads + _BUCKETS)
        least, best_separator, best_part = _cost(separator, part, total), separator, part
        other, best_end, head = 1 - target, end, heads
        listed = moved = best_moved = 0
        patience = 2 * end  # from 1 to 5 times the separator's length, the fill is the same
        while True:
            for place in range(listed, end):
                v = queue[place]
                is_new, side[v], growth[v] = side[v] == other, _SEPARATOR, -weights[v]
                for k in range(starts[v], starts[v + 1]):
                    w = neighbours[k]
                    growth[v] += weights[w] * (side[w] == other)
                    if is_new and side[w] == _SEPARATOR:
                        growth[w] -= weights[v]
                        remove(links, int64(w))
                        head = min(head, _enqueue(links, int64(w), heads, growth[w]))
                head = min(head, _enqueue(links, int64(v), heads, growth[v]))
            listed = end
            while head < heads + _BUCKETS and links[head, 0] == head:
                head += 1
            if head == heads + _BUCKETS or moved > best_moved + patience:
                break
            v = moves[moved] = links[head, 0]
            remove(links, int64(v))
            side[v], moved = target, moved + 1
            separator, part = separator + growth[v], part + weights[v]
            for k in range(starts[v], starts[v + 1]):
                if side[neighbours[k]] == other:
                    queue[end] = neighbours[k]
                    end += 1
            cost = _cost(separator, part, total)
            if cost < least:
                least, best_separator, best_part = cost, separator, part
                best_moved, best_end = moved, end
        for k in range(best_moved, moved):
            side[moves[k]] = _SEPARATOR
        for k in range(best_end, end):
            side[queue[k]] = other
        end = 0
        for k in range(best_end):
            queue[end] = queue[k]
            end += side[queue[k]] == _SEPARATOR
        failures = 0 if best_moved else failures + 1
        target, separator, part = other, best_separator, total - best_separator - best_part


@subroutine
def _enqueue(links: Array, v: int, heads: int, growth: int) -> int:
    """Put a vertex in the bucket for its growth, which may be negative, and return that."""
    head = heads + min(max(growth + _BUCKETS // 4, 0), _BUCKETS - 1)
    push(links, v, head)
    return head
