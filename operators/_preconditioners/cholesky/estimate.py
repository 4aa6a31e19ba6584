"""A forecast of the factor's size, for a fraction of the cost of the analysis."""

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._preconditioners.cholesky.elimination_tree import (
    factor_entries,
    front_flops,
)
from stepsizes.operators._preconditioners.cholesky.graph import Graph
from stepsizes.operators._preconditioners.cholesky.ordering import dense_vertices
from stepsizes.operators._preconditioners.cholesky.separators import Bisector

_LEAF = 8
# In random graphs of mean degree 4 to 6, the last front had this many rows for each independent
# cycle.
_CORE_PER_CYCLE = 0.15


def estimate(graph: Graph) -> tuple[float, float]:
    """The entries of the factor and the flops to compute it, roughly.

    One branch of a nested dissection is followed, and each of its fronts stands for all those of
    its level (Knuth 1975).
    """
    is_dense, bisect = dense_vertices(graph), Bisector(graph, [])
    vertices, marks = np.flatnonzero(~is_dense).astype(np.uint32), np.zeros(is_dense.size, np.int32)
    dense = int(graph.weights[is_dense].sum())
    fronts, copies = [(1.0, dense, 0)], 1.0
    while True:
        border = _border(graph, vertices, marks, len(fronts))
        weights = graph.weights[vertices]
        low, high, _ = bisect(vertices, 2) if vertices.size > _LEAF else (0, 0, 0)
        if not low:
            break
        parts = np.split(graph.weights[vertices], [low, high])
        first, second, separator = (int(part.sum()) for part in parts)
        fronts.append((copies, separator, border))
        copies *= (first + second) / max(first, second)
        vertices = vertices[:low] if first > second else vertices[low:high]
    # What has no good separator leaves a dense core, of its vertices of high degree at the most.
    degrees = np.diff(graph.starts)[vertices]
    cycles = max(degrees.sum() / 2 - vertices.size, 0)
    core = min(weights[degrees >= degrees.mean()].sum(), _CORE_PER_CYCLE * cycles * weights.mean())
    fronts.append((copies, core, border))
    fronts.append((copies * (weights.sum() - core), 1, np.median(degrees) * weights.mean()))
    counts, pivots, borders = np.transpose(fronts)
    entries, flops = factor_entries(pivots, borders), front_flops(pivots, borders)
    return float(counts @ entries), float(counts @ flops)


@kernel
def _border(graph: Graph, vertices: Array, marks: Array, mark: int) -> int:
    """The weight of the vertices next to a subgraph."""
    starts, neighbours, weights = graph
    for v in vertices:
        marks[v] = mark
    border = 0
    for v in vertices:
        for k in range(starts[v], starts[v + 1]):
            if marks[neighbours[k]] != mark:
                marks[neighbours[k]] = mark
                border += weights[neighbours[k]]
    return border
