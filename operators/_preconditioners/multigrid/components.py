"""Several unknowns at a node, such as displacements, found from the matrix alone."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._preconditioners.multigrid.assembly import by_rows

_MOST = 8
_SAMPLED_ROWS = 48
# Entries cancel if they sum to less than this fraction of their magnitudes.
_CANCELLED = 2e-3


class Components(NamedTuple):
    """Each unknown's component and node."""

    kind: Array
    node: Array


def find_components(A: Sparse) -> Components | None:
    """Try each count of components, numbered node by node or one component after another.

    A constant in one component alone has no energy. So in most rows, the entries in the columns of
    each other component cancel, as they do under no wrong guess.
    """
    n = A.shape[0]
    sample = (np.arange(1, _SAMPLED_ROWS + 1) * 0.6180339887 % 1 * n).astype(np.intp)
    part = A[sample]
    row, magnitudes = np.repeat(np.arange(sample.size), np.diff(part.indptr)), abs(part.data)
    if (part.data.real > 0).sum() < 1.5 * sample.size:  # nothing beside the diagonal can cancel
        return None
    for count in (count for count in range(_MOST, 1, -1) if n % count == 0):
        for stride in (1, n // count):
            kinds = part.indices // stride % count
            is_other, place = kinds != (sample // stride % count)[row], count * row + kinds
            sums, sizes = (
                abs(np.bincount(place, own * is_other, count * sample.size)).reshape(-1, count)
                for own in (part.data.real, magnitudes)
            )
            is_coupled = 2 * np.count_nonzero(sizes, axis=1) >= count
            if np.mean(is_coupled & (sums.sum(axis=1) < _CANCELLED * sizes.sum(axis=1))) >= 0.5:
                unknowns = np.arange(n, dtype=np.uint32)
                node = unknowns // count if stride == 1 else unknowns % stride
                return Components((unknowns // stride % count).astype(np.uint8), node)
    return None


def within_components(A: Sparse, kind: Array, workers: int) -> Sparse:
    """The entries that connection unknowns of the same kind."""
    fill = partial(_select, Rows.of(A), kind)
    return by_rows(lambda: fill, A.shape, A.dtype, A.nnz / (int(kind.max()) + 1), workers)


@kernel
def _select(
    A: Rows, kind: Array, lengths: Array, columns: Array, values: Array, begin: int, end: int
) -> tuple[int, int]:
    used = uint64(0)
    for i in range(begin, end):
        if used + uint64(A.starts[i + 1] - A.starts[i]) > uint64(columns.size):
            return i, np.int64(used)  # type: ignore[return-value]
        first, own = used, kind[i]
        for k in range(A.starts[i], A.starts[i + 1]):
            columns[used], values[used] = A.columns[k], A.values[k]
            used += uint64(kind[A.columns[k]] == own)
        lengths[i] = used - first
    return end, np.int64(used)  # type: ignore[return-value]
