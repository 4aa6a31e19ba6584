"""The graph of a matrix, with indistinguishable unknowns merged (Ashcraft 1995)."""

from typing import NamedTuple

import numpy as np
from numba import uint64
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.layout import for_kernels


class Pattern(NamedTuple):
    """CSR indices, which may be unsorted or repeated."""

    starts: Array
    columns: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "Pattern":
        """One index type serves all matrices, so that each kernel is compiled once."""
        if matrix.nnz >= 2**31:
            raise MemoryError("A has too many entries for a Cholesky factorisation.")
        arrays = matrix.indptr, matrix.indices[: matrix.nnz]
        signed = (for_kernels(np.asarray(indices, np.int32)) for indices in arrays)
        return cls(*(own.view(np.uint32) for own in signed))


class Graph(NamedTuple):
    """Adjacency lists without loops or repeats, and the number of unknowns at each vertex."""

    starts: Array
    neighbours: Array
    weights: Array


def symmetric_pattern(matrix: Sparse) -> tuple[Pattern, Array | None, Array]:
    """The entries whose transposes are stored too; their places, unless that is all; row hashes.

    The other entries are negligible, since the values are symmetric.
    """
    pattern, n = Pattern.of(matrix), matrix.shape[0]
    keys, hashes = np.random.PCG64(0).random_raw((n, 2)), np.empty(n, np.uint64)
    if _hash_rows(pattern, keys, hashes):
        return pattern, None, hashes
    is_kept = np.empty(matrix.nnz, bool)
    transpose = sparse.csr_array((is_kept, matrix.indices[: matrix.nnz], matrix.indptr), (n, n))
    _find_pairs(pattern, Pattern.of(transpose.tocsc()), np.full(n, -1, np.int32), is_kept)
    kept = np.flatnonzero(is_kept)
    kept_starts = np.searchsorted(kept, pattern.starts).astype(np.uint32)
    pattern = Pattern(kept_starts, pattern.columns[kept])
    _hash_rows(pattern, keys, hashes)
    return pattern, kept.astype(np.uint32), hashes


def compress(pattern: Pattern, hashes: Array) -> tuple[Graph, Array]:
    """The graph, and each unknown's vertex. Unknowns whose rows have one pattern share a vertex."""
    n = hashes.size
    starts, neighbours = np.zeros(n + 1, np.uint32), np.empty(pattern.columns.size + 1, np.uint32)
    graph = Graph(starts, neighbours, np.zeros(n, np.int32))
    vertex_of = np.full(n, n, np.uint32)
    workspace = np.empty(n, np.uint32), np.full(n, -1, np.int32)
    count = _compress(pattern, hashes, graph, vertex_of, *workspace)
    starts, neighbours, weights = graph
    return Graph(starts[: count + 1], neighbours[: starts[count]], weights[:count]), vertex_of


@kernel
def _hash_rows(pattern: Pattern, keys: Array, hashes: Array) -> bool:
    """Sum random keys over each row and its diagonal, and return whether the pattern is symmetric.

    The test is Freivalds's, u'Pv = v'Pu modulo 2⁶⁴, and errs about once in 10¹⁷ patterns.
    """
    starts, columns = pattern
    asymmetry = uint64(0)
    for i in range(hashes.size):
        first, second = keys[i, 0], keys[i, 1]
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            first += keys[j, 0] * uint64(j != i)
            second += keys[j, 1] * uint64(j != i)
        hashes[i] = first
        asymmetry += first * keys[i, 1] - second * keys[i, 0]
    return bool(asymmetry == 0)


@kernel
def _find_pairs(pattern: Pattern, transpose: Pattern, seen: Array, is_paired: Array) -> None:
    for i in range(seen.size):
        for k in range(transpose.starts[i], transpose.starts[i + 1]):
            seen[transpose.columns[k]] = i
        for k in range(pattern.starts[i], pattern.starts[i + 1]):
            is_paired[k] = seen[pattern.columns[k]] == i


@kernel
def _compress(
    pattern: Pattern, hashes: Array, graph: Graph, vertex_of: Array, rows: Array, seen: Array
) -> int:
    starts, columns = pattern
    count = 0
    for i in range(hashes.size):
        if vertex_of[i] == hashes.size:
            vertex_of[i], rows[count] = count, i
            for k in range(starts[i], starts[i + 1]):
                if hashes[columns[k]] == hashes[i]:
                    vertex_of[columns[k]] = count
            count += 1
        graph.weights[vertex_of[i]] += 1
    used = 0
    for v in range(count):
        seen[v] = v
        for k in range(starts[rows[v]], starts[rows[v] + 1]):
            w = graph.neighbours[used] = vertex_of[columns[k]]
            used += seen[w] != v
            seen[w] = v
        graph.starts[v + 1] = used
    return count
