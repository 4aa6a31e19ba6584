"""The unknowns of one node, found by their rows having the same pattern, or nearly so.

They have the same neighbours whatever the numbering, and whatever supports have removed. Their
patterns differ only where entries that happen to be zero are not stored.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stepsizes.operators._arrays import Array, Sparse, in_ranges
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows

# Longer rows are not those of a mesh, and comparing them would take quadratic time.
_LONGEST_ROW = 600
# A row joins another only if it is about as similar to it as any row is.
_MUTUAL = 0.9


def most_similar_rows(A: Sparse, rows: Array, kind: Array, workers: int) -> tuple[Array, Array]:
    """A partner of another `kind` for each of `rows`, and a similarity, 1 for equal patterns.

    Any other row is its own partner, and so is one whose best partner has a much better one.
    """
    n, kind = A.shape[0], kind.astype(np.intp, copy=False)
    partner, similarity = np.arange(n), np.zeros(n)

    def search(begin: int, end: int) -> None:
        scratch = np.zeros(n, np.int32), np.empty(min(n, _LONGEST_ROW**2) + 1, np.uint32)
        _most_similar(Rows.of(A), rows[begin:end], kind, partner, similarity, *scratch)

    in_ranges(search, rows.size, workers)
    return np.where(similarity >= _MUTUAL * similarity[partner], partner, np.arange(n)), similarity


def groups(partner: Array) -> Array:
    """A number for each unknown, which it shares with its partner."""
    n = partner.size
    joined = sparse.csr_array((np.ones(n), partner, np.arange(n + 1)), (n, n))
    return connected_components(joined, directed=False)[1]


@kernel
def _most_similar(
    A: Rows,
    rows: Array,
    kind: Array,
    partner: Array,
    similarity: Array,
    shared: Array,
    listed: Array,
) -> None:
    """By Jaccard's index: the columns that two rows share, over those that either has."""
    starts, columns, _ = A
    for i in rows:
        first, length = np.int64(starts[i]), np.int64(starts[i + 1] - starts[i])
        if length > _LONGEST_ROW:
            continue
        # The usual case is quick: a neighbour with the very same columns.
        for k in range(first, first + length):
            j = np.int64(columns[k])
            other, same = np.int64(starts[j]), 0
            if kind[j] != kind[i] and starts[j + 1] - other == length:
                while same < length and columns[first + same] == columns[other + same]:
                    same += 1
                if same == length:
                    partner[i], similarity[i] = j, 1.0
                    break
        if similarity[i]:
            continue
        met = 0
        for k in range(first, first + length):
            j = np.int64(columns[k])
            if starts[j + 1] - starts[j] <= _LONGEST_ROW:
                for m in range(starts[j], starts[j + 1]):
                    listed[met] = columns[m]
                    met += shared[columns[m]] == 0
                    shared[columns[m]] += 1
        for k in range(met):
            j = np.int64(listed[k])
            index = shared[j] / max(length + np.int64(starts[j + 1] - starts[j]) - shared[j], 1)
            shared[j] = 0
            if kind[j] != kind[i] and index > similarity[i]:
                partner[i], similarity[i] = j, index
