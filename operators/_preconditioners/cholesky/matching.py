"""Coarser versions of a graph, by heavy-edge matching (Karypis and Kumar 1998)."""

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._preconditioners.cholesky.graph import Graph, Pattern

# A graph or a subgraph with fewer vertices is bisected as it is. From 300 to 2000, the flops on
# tetrahedra differ by a tenth.
COARSEST = 500
# Matching stalls on a star, and is given up once it leaves this fraction of the vertices.
_STALLED = 0.8

Levels = list[tuple[Array, Graph]]
"""Each graph, with the vertex in it of each vertex of the one before."""


def coarsened(graph: Graph, is_dense: Array) -> Levels:
    """Each has about half the vertices of the one before. Dense vertices stay alone."""
    levels, strengths = Levels(), np.ones(graph.neighbours.size, np.float32)
    while (n := graph.weights.size) > COARSEST:
        pair_of = np.where(is_dense, np.cumsum(is_dense) - 1, -1).astype(np.int32)
        if (count := _match(graph, strengths, pair_of, int(is_dense.sum()))) > _STALLED * n:
            break
        ends = strengths, pair_of.take(graph.neighbours), graph.starts.view(np.int32)
        members = sparse.csc_array((np.ones(n, "f"), pair_of, np.arange(n + 1, dtype="i")))
        edges = members.tocsr() @ sparse.csr_array(ends, (n, count))
        graph = Graph(*Pattern.of(edges), np.bincount(pair_of, graph.weights).astype(np.int32))
        strengths, is_dense = edges.data, np.arange(count) < is_dense.sum()
        levels.append((pair_of, graph))
    return levels


@kernel
def _match(graph: Graph, strengths: Array, pair_of: Array, count: int) -> int:
    """Number the pairs from `count` on. The edge within a pair loses its strength."""
    starts, neighbours, weights = graph
    for v in range(pair_of.size):
        if pair_of[v] < 0:
            partner, best = v, 0.0
            for k in range(starts[v], starts[v + 1]):
                w = neighbours[k]
                if pair_of[w] < 0 and strengths[k] > best * weights[w]:
                    partner, best = w, strengths[k] / weights[w]
            pair_of[v] = pair_of[partner] = count
            count += 1
        for k in range(starts[v], starts[v + 1]):
            strengths[k] *= pair_of[neighbours[k]] != pair_of[v]
    return count
