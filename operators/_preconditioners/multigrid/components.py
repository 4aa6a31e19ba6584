"""Several unknowns at a node, such as displacements, found from the matrix alone."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._preconditioners.multigrid.assembly import by_rows
from stepsizes.operators._preconditioners.multigrid.nodes import groups, most_similar_rows

_MOST = 8
_SAMPLED_ROWS = 48
# Entries cancel if they sum to less than this fraction of their magnitudes.
_CANCELLED = 2e-3
# Before mistakes are corrected, a guess from the pattern need hold only in this fraction of rows.
_SEED_FRACTION = 0.04
# The numbering gives the nodes if the pattern agrees with it in this fraction of the sample.
_AGREEING = 0.95
# Each pass reaches one more layer of incomplete nodes; a thin body may have a few.
_PASSES = 8


class Components(NamedTuple):
    """Each unknown's component and node."""

    kind: Array
    node: Array


def find_components(A: Sparse, workers: int = 1) -> Components | None:
    """Guess them from the numbering, or else from the pattern, and check the guess by the values.

    A constant in one component alone has no energy. So in most rows, the entries in the columns of
    each other component cancel, as they do under no wrong guess.
    """
    n = A.shape[0]
    sample = (np.arange(1, _SAMPLED_ROWS + 1) * 0.6180339887 % 1 * n).astype(np.intp)
    part = A[sample]
    if (part.data.real > 0).sum() < 1.5 * sample.size:  # nothing beside the diagonal can cancel
        return None
    regular = _by_numbering(part, sample)
    # Supports may shift the numbering, which cancellation in a sample of the rows does not show.
    if regular and _has_rows_of_one_length(A, regular.node):
        return regular
    kind, misfits = (regular.kind, _misfits(A, regular.kind)) if regular else (None, n)
    if misfits and (count := _count_by_pattern(A, part, sample)):
        other = _kinds_by_pattern(A, count, workers)
        if (
            _cancels(part, other[sample], other[part.indices], count)
            and _misfits(A, other) < misfits
        ):
            kind = other
    if kind is None:
        return None
    if regular and np.array_equal(kind, regular.kind):
        partner, _ = most_similar_rows(A, sample, kind, 1)
        if np.mean(regular.node[partner[sample]] == regular.node[sample]) >= _AGREEING:
            return regular
    return Components(kind, groups(most_similar_rows(A, np.arange(n), kind, workers)[0]))


def _by_numbering(part: Sparse, sample: Array) -> Components | None:
    """Try each count of components, numbered node by node or one component after another."""
    n = part.shape[1]
    for count in (count for count in range(_MOST, 1, -1) if n % count == 0):
        for stride in (1, n // count):
            if _cancels(part, sample // stride % count, part.indices // stride % count, count):
                unknowns = np.arange(n, dtype=np.uint32)
                node = unknowns // count if stride == 1 else unknowns % stride
                return Components((unknowns // stride % count).astype(np.uint8), node)
    return None


def _has_rows_of_one_length(A: Sparse, node: Array) -> bool:
    """Whether each node has. A wrong node shows wherever the count of neighbours changes."""
    lengths = np.diff(A.indptr)
    of_node = np.empty_like(lengths)
    of_node[node] = lengths
    return np.array_equal(of_node[node], lengths)


def _count_by_pattern(A: Sparse, part: Sparse, sample: Array) -> int:
    """The count of components that the rows around the sample suggest, or 0."""
    nearby = np.unique(part.indices).astype(np.intp)
    partner, _ = most_similar_rows(A, nearby, np.arange(A.shape[0]), 1)
    node = groups(partner)
    sizes, places = np.bincount(node)[node], _places(node)
    for count in range(_MOST, 1, -1):
        kind = places * (sizes == count)
        if _cancels(part, kind[sample], kind[part.indices], count, _SEED_FRACTION):
            return count
    return 0


def _kinds_by_pattern(A: Sparse, count: int, workers: int) -> Array:
    """A complete node has its components in order. Other unknowns follow their neighbours."""
    n, diagonal = A.shape[0], A.diagonal().real
    rows = np.arange(n)
    partner, similarity = most_similar_rows(A, rows, rows, workers)
    node = groups(partner)
    is_complete = np.bincount(node)[node] == count
    kind = np.where(is_complete, _places(node), count)  # `count` stands for unknown
    sums = _sums(A, kind, count + 1)
    sums[rows, kind] = 0
    is_seed = is_complete & ((similarity == 1) | (abs(sums).sum(axis=1) < _CANCELLED * diagonal))
    kind[~is_seed] = count
    for _ in range(_PASSES):
        # Beside the diagonal, a row sums to minus the diagonal in its own component, else to 0.
        sums = _sums(A, kind, count) - diagonal[:, None] * (kind[:, None] == np.arange(count))
        kind, before = np.where(sums.min(axis=1) < 0, sums.argmin(axis=1), kind), kind
        if np.array_equal(kind, before):
            break
    return (kind % count).astype(np.uint8)


def _places(group: Array) -> Array:
    """How many earlier unknowns are in the same group."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    places = np.empty_like(order)
    places[order] = np.arange(group.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return places


def _cancels(
    part: Sparse, row_kinds: Array, entry_kinds: Array, count: int, fraction: float = 0.5
) -> bool:
    """Whether the other components' entries cancel, in this fraction of some rows."""
    rows = part.shape[0]
    row = np.repeat(np.arange(rows), np.diff(part.indptr))
    is_other, place = entry_kinds != row_kinds[row], count * row + entry_kinds
    sums, sizes = (
        abs(np.bincount(place, own * is_other, count * rows)).reshape(-1, count)
        for own in (part.data.real, abs(part.data))
    )
    is_coupled = 2 * np.count_nonzero(sizes, axis=1) >= count
    return bool(
        np.mean(is_coupled & (sums.sum(axis=1) < _CANCELLED * sizes.sum(axis=1))) >= fraction
    )


def _sums(A: Sparse, kind: Array, count: int) -> Array:
    """Each row's sum over the columns of each component."""
    return np.stack([(A @ (kind == own).astype(A.dtype)).real for own in range(count)], axis=1)


def _misfits(A: Sparse, kind: Array) -> int:
    """The rows that cancel as a whole, so that no support is near, but not in each component."""
    sums = _sums(A, kind, int(kind.max()) + 1)
    least = np.maximum(abs(sums.sum(axis=1)) / _CANCELLED, _CANCELLED * A.diagonal().real)
    return int(np.count_nonzero(abs(sums).sum(axis=1) > least))


def within_components(A: Sparse, kind: Array, workers: int) -> Sparse:
    """The entries that connect unknowns of the same kind."""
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
