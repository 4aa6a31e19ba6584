"""A fill-reducing order: minimum fill, on the whole graph or on the leaves of a nested dissection.

Nested dissection (George 1973) is the better on large meshes, and minimum fill on small, slender or
tree-like graphs. The first separator tells them apart. In doubt, both are tried if time allows.
"""

from collections.abc import Iterator
from functools import partial
from math import inf, sqrt

import numpy as np

from stepsizes.operators._arrays import Array, together
from stepsizes.operators._preconditioners.cholesky.elimination_tree import EliminationTree
from stepsizes.operators._preconditioners.cholesky.graph import Graph
from stepsizes.operators._preconditioners.cholesky.matching import Levels, coarsened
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
# Coarser graphs are tried if the cube of the first separator is so many times the edges. On
# tetrahedra, they then save more time than they take.
_HEAVY = 700

Span = tuple[int, int]


def fill_reducing_order(graph: Graph, workers: int) -> EliminationTree:
    """The elimination tree of a good order."""
    is_dense = dense_vertices(graph)
    order, count = np.argsort(is_dense, kind="stable").astype(np.uint32), int((~is_dense).sum())

    def ordered(vertices: Array, leaves: list[Span]) -> EliminationTree:
        order_subgraphs(graph, is_dense, vertices, np.array(leaves), workers)
        return EliminationTree.of(graph, vertices)

    unsorted, trees = order.copy(), []
    spans, is_mesh, levels = _first_separator(graph, order, is_dense)
    if not is_mesh:
        trees.append(ordered(unsorted, [(0, count)]))
        if count <= _LEAF or trees[0].flops() <= _CHEAP * graph.neighbours.size + order.size:
            return trees[0]
    leaves = _dissect(graph, levels, order, spans, workers)
    if len(leaves) > 1:
        trees.append(ordered(order, leaves))
    return min(trees, key=EliminationTree.flops)


def _first_separator(
    graph: Graph, order: Array, is_dense: Array
) -> tuple[list[Span], bool, Levels]:
    """Bisect the largest component, if large.

    Return all parts, whether it looks like a mesh, and any coarser graphs that have helped. A
    mesh's separator is at least about the root of its size, and not far below its level set's.
    """
    spans, bisect = [(0, count := int((~is_dense).sum()))], Bisector(graph, [])
    while True:
        begin, end = spans[-1]
        if end - begin <= _SMALL or graph.neighbours.size <= 3 * count:
            return spans, False, []
        low, high, level = bisect(vertices := order[begin:end], _SEARCHES)
        if not low:
            return spans, False, []
        if separator := end - begin - high:
            break
        spans[-1:] = (begin, begin + low), (begin + low, end)
        spans.sort(key=lambda span: span[1] - span[0])
    is_mesh, levels = 8 * separator**2 > end - begin and 3 * separator > level, Levels()
    if float(graph.weights[vertices[high:]].sum()) ** 3 > _HEAVY * graph.neighbours.size:
        trial = coarsened(graph, is_dense)
        ends = Bisector(graph, trial)(other := vertices.copy(), _SEARCHES)[:2]
        if _cost(graph.weights[other], *ends) < _cost(graph.weights[vertices], low, high):
            vertices[:], (low, high), levels = other, ends, trial
    return [*spans[:-1], (begin, begin + low), (begin + low, begin + high)], is_mesh, levels


def _cost(weights: Array, low: int, high: int) -> float:
    """The separator's weight over the product of the parts'."""
    first, second, separator = (float(own.sum()) for own in np.split(weights, [low, high]))
    return separator / (first * second) if low else inf


def dense_vertices(graph: Graph) -> Array:
    """Those to order last, unseen, since they would make the ordering take quadratic time.

    AMD's limit is 10 √n. Here it is capped, so that many such vertices still take linear time.
    """
    n = graph.weights.size
    return np.diff(graph.starts) > max(10 * graph.neighbours.size / n, min(10 * sqrt(n), 500))


def _dissect(
    graph: Graph, levels: Levels, order: Array, spans: list[Span], workers: int
) -> list[Span]:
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
        bisectors += [Bisector(graph, levels) for _ in spans[len(bisectors) : workers]]
        waiting, spans = iter(spans), []
        together([partial(work, bisect, waiting, spans) for bisect in bisectors], workers)
    return leaves
