"""Sparse matrices whose entries lie at a few offsets from the diagonal."""

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse


def from_offsets(table: Array, offsets: Array) -> Sparse:
    """The matrix with ``table[i, k]`` at (i, i + offsets[k]), in the table's own memory.

    Entries that would lie outside the matrix must be zero.
    """
    n, index = len(table), np.int32 if 2 * table.size < 2**31 else np.int64
    columns = np.add.outer(np.arange(n, dtype=index), offsets.astype(index))
    starts = np.arange(0, table.size + 1, offsets.size, dtype=index)
    matrix = sparse.csr_array((table.ravel(), columns.ravel(), starts), (n, n))
    matrix.eliminate_zeros()
    return matrix
