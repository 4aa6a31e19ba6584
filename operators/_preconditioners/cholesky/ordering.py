"""A fill-reducing order: minimum fill, on the whole graph or on the leaves of a nested dissection.

Nested dissection (George 1973) is the better on large meshes, and minimum fill on small, slender or
tree-like graphs. The first separator tells them apart. In doubt, both are tried if time allows.
"""

from collections.abc import Iterator
from functools import partial
from math import sqrt

import numpy as np

from stepsizes.operators._arrays import Array, together
from stepsizes.operators._preconditioners.cholesky.elimination_tree import EliminationTree
from stepsizes.operators._preconditioners.cholesky.graph import Graph
from stepsizes.operators._preconditioners.cholesky.minimum_fill import order_subgraphs
from stepsizes.operators._preconditioners.cholesky.separators import Bisector

# On finite-element meshes, leaves a tenth the size save 4% of the fill and add a third to the time.
_LEAF = 1500
# A third search saves up to 14% of the flops, and six more only 4%.
_SEARCHES = 3
# Up to this many vertices, the two orders of a 2-D mesh have about the same fill.
_SMALL = 10_000
# Minimum fill is kept unless it leaves more flops than this for each edge, about half the time
# that a dissection takes.
_CHEAP = 2000

Span = tuple[int, int]


def fill_reducing_order(graph: Graph, workers: int) -> EliminationTree:
    """The elimination tree of a good order."""
    is_dense = dense_vertices(graph)
    order, count = np.argsort(is_dense, kind="stable").astype(np.uint32), int((~is_dense).sum())

    def ordered(vertices: Array, leaves: list[Span]) -> EliminationTree:
        order_subgraphs(graph, is_dense, vertices, np.array(leaves), workers)
        return EliminationTree.of(graph, vertices)

    unsorted, trees = order.copy(), []
    spans, is_mesh = _first_separator(graph, order, count)
    if not is_mesh:
        trees.append(ordered(unsorted, [(0, count)]))
        if count <= _LEAF or trees[0].flops() <= _CHEAP * graph.neighbours.size + order.size:
            return trees[0]
    leaves = _dissect(graph, order, spans, workers)
    if len(leaves) > 1:
        trees.append(ordered(order, leaves))
    return min(trees, key=EliminationTree.flops)


def _first_separator(graph: Graph, order: Array, count: int) -> tuple[list[Span], bool]:
    """Bisect the largest component, if large. Return all parts, and whether it looks like a mesh.

    A mesh's separator is at least about the root of its size, and not far below its level set's.
    """
    spans, bisect = [(0, count)], Bisector(graph)
    while True:
        spans.sort(key=lambda span: span[1] - span[0])
        begin, end = spans[-1]
        if end - begin <= _SMALL or graph.neighbours.size <= 3 * count:
            return spans, False
        low, high, level = bisect(order[begin:end], _SEARCHES)
        if not low:
            return spans, False
        spans[-1:] = (begin, begin + low), (begin + low, begin + high)
        if separator := end - begin - high:
            return spans, 8 * separator**2 > end - begin and 3 * separator > level


def dense_vertices(graph: Graph) -> Array:
    """Those to order last, unseen, since they would make the ordering take quadratic time.

    AMD's limit is 10 √n. Here it is capped, so that many such vertices still take linear time.
    """
    n = graph.weights.size
    return np.diff(graph.starts) > max(10 * graph.neighbours.size / n, min(10 * sqrt(n), 500))


def _dissect(graph: Graph, order: Array, spans: list[Span], workers: int) -> list[Span]:
    """Dissect these spans of the order in place, level by level, and return the leaves' spans."""
    leaves: list[Span] = []
    bisectors: list[Bisector] = []

    def work(bisect: Bisector, waiting: Iterator[Span], parts: list[Span]) -> None:
        for begin, end in waiting:
            low, high, _ = bisect(order[begin:end], _SEARCHES) if end - begin > _LEAF else (0, 0, 0)
            if low:
                parts += [(begin, begin + low), (begin + low, begin + high)]
            else:
                leaves.append((begin, end))

    while spans:
        bisectors += [Bisector(graph) for _ in range(len(bisectors), min(workers, len(spans)))]
        waiting, spans = iter(spans), []
        together([partial(work, bisect, waiting, spans) for bisect in bisectors], workers)
    return leaves
