"""Several unknowns at a node, such as displacements, found from the matrix alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, Ranks, Sparse
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._preconditioners.multigrid.assembly import Output, by_rows
from stepsizes.operators._preconditioners.multigrid.nodes import groups, most_similar_rows
from stepsizes.operators._preconditioners.multigrid.row_statistics import mean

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


class _Sample(NamedTuple):
    """Some of each rank's rows."""

    rows: Array
    part: Sparse
    ranks: Ranks

    def cancels(self, kind: Callable[[Array], Array], count: int, fraction: float = 0.5) -> bool:
        """Whether the other components' entries cancel, in this fraction of the rows."""
        size, part, entry_kinds = self.rows.size, self.part, kind(self.part.indices)
        row = np.repeat(np.arange(size), np.diff(part.indptr))
        is_other, place = entry_kinds != kind(self.rows)[row], count * row + entry_kinds
        sums, sizes = (
            abs(np.bincount(place, own * is_other, count * size)).reshape(-1, count)
            for own in (part.data.real, abs(part.data))
        )
        is_coupled = 2 * np.count_nonzero(sizes, axis=1) >= count
        is_cancelled = sums.sum(axis=1) < _CANCELLED * sizes.sum(axis=1)
        return mean(is_coupled & is_cancelled, self.ranks) >= fraction


def find_components(A: RowBlock, workers: int = 1) -> Components | None:
    """Guess them from the numbering, or else from the pattern, and check the guess by the values.

    A constant in one component alone has no energy. So in most rows, the entries in the columns of
    each other component cancel, as they do under no wrong guess. A node lies within one rank.
    """
    n, ranks = A.size, A.ranks
    rows = (np.arange(1, (_SAMPLED_ROWS if n else 0) + 1) * 0.6180339887 % 1 * n).astype(np.intp)
    sample = _Sample(rows, A.matrix[rows], ranks)
    positive, count = np.sum(ranks.gather(((sample.part.data.real > 0).sum(), rows.size)), axis=0)
    if positive < 1.5 * count:  # nothing beside the diagonal can cancel
        return None
    regular = _by_numbering(A, sample)
    # Supports may shift the numbering, which cancellation in a sample of the rows does not show.
    if regular and all(ranks.gather(_has_rows_of_one_length(A.matrix, regular.node))):
        return regular
    own_block = A.own_block()
    kind, misfits = (regular.kind, _misfits(A, regular.kind)) if regular else (None, A.halo.total)
    if misfits and (count := _count_by_pattern(A, own_block, sample)):
        other = _kinds_by_pattern(A, own_block, count, workers)
        if sample.cancels(A.halo.extended(other).take, count) and _misfits(A, other) < misfits:
            kind = other
    if kind is None:
        return None
    if regular and all(ranks.gather(np.array_equal(kind, regular.kind))):
        partner, _ = most_similar_rows(own_block, rows, kind, 1)
        if mean(regular.node[partner[rows]] == regular.node[rows], ranks) >= _AGREEING:
            return regular
    return Components(kind, groups(most_similar_rows(own_block, np.arange(n), kind, workers)[0]))


def _by_numbering(A: RowBlock, sample: _Sample) -> Components | None:
    """Try each count of components, numbered node by node or one component after another."""
    total, indices = A.halo.total, A.halo.global_indices()

    def kind(stride: int, count: int, places: Array) -> Array:
        return indices[places] // stride % count

    for count in (count for count in range(_MOST, 1, -1) if total % count == 0):
        for stride in (1, total // count):
            if sample.cancels(partial(kind, stride, count), count):
                own, first = indices[: A.size], A.halo.first
                node = own // count - first // count if stride == 1 else (own - first) % stride
                return Components((own // stride % count).astype(np.uint8), node)
    return None


def _has_rows_of_one_length(A: Sparse, node: Array) -> bool:
    """Whether each node has. A wrong node shows wherever the count of neighbours changes."""
    lengths = np.diff(A.indptr)
    of_node = np.empty_like(lengths)
    of_node[node] = lengths
    return np.array_equal(of_node[node], lengths)


def _count_by_pattern(A: RowBlock, own_block: Sparse, sample: _Sample) -> int:
    """The count of components that the rows around the sample suggest, or 0."""
    nearby = np.unique(sample.part.indices).astype(np.intp)
    if A.ranks.count > 1:  # other ranks' samples need our border too
        nearby = np.unique(np.concatenate([nearby[nearby < A.size], *A.halo.needed.values()]))
    node = groups(most_similar_rows(own_block, nearby, np.arange(A.size), 1)[0])
    sizes, places = A.halo.extended(np.column_stack([np.bincount(node)[node], _places(node)])).T
    counts = range(_MOST, 1, -1)
    fitting = (k for k in counts if sample.cancels((places * (sizes == k)).take, k, _SEED_FRACTION))
    return next(fitting, 0)


def _kinds_by_pattern(A: RowBlock, own_block: Sparse, count: int, workers: int) -> Array:
    """A complete node has its components in order. Other unknowns follow their neighbours."""
    diagonal, rows = own_block.diagonal().real, np.arange(A.size)
    partner, similarity = most_similar_rows(own_block, rows, rows, workers)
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
        if all(A.ranks.gather(np.array_equal(kind, before))):
            break
    return (kind % count).astype(np.uint8)


def _places(group: Array) -> Array:
    """How many earlier unknowns are in the same group."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    places = np.empty_like(order)
    places[order] = np.arange(group.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return places


def _sums(A: RowBlock, kind: Array, count: int) -> Array:
    """Each row's sum over the columns of each component."""
    images = [(A @ (kind == own).astype(A.matrix.dtype)).real for own in range(count)]
    return np.stack(images, axis=1)


def _misfits(A: RowBlock, kind: Array) -> int:
    """The rows that cancel as a whole, so that no support is near, but not in each component."""
    sums = _sums(A, kind, 1 + max(A.ranks.gather(int(kind.max(initial=0)))))
    least = np.maximum(abs(sums.sum(axis=1)) / _CANCELLED, _CANCELLED * A.matrix.diagonal().real)
    return sum(A.ranks.gather(int(np.count_nonzero(abs(sums).sum(axis=1) > least))))


def within_components(A: RowBlock, kind: Array, workers: int) -> RowBlock:
    """The entries that connect unknowns of the same kind."""
    matrix, count = A.matrix, int(kind.max(initial=0)) + 1
    fill = partial(_select, Rows.of(matrix), A.halo.extended(kind))
    selected = by_rows(lambda: fill, matrix.shape, matrix.dtype, matrix.nnz / count, workers)
    return RowBlock(selected, A.halo)


@kernel
def _select(A: Rows, kind: Array, out: Output) -> tuple[int, int]:
    used, (lengths, columns, values, begin, end) = uint64(0), out
    for i in range(begin, end):
        if used + uint64(A.starts[i + 1] - A.starts[i]) > uint64(columns.size):
            return i, np.int64(used)  # type: ignore[return-value]
        first, own = used, kind[i]
        for k in range(A.starts[i], A.starts[i + 1]):
            columns[used], values[used] = A.columns[k], A.values[k]
            used += uint64(kind[A.columns[k]] == own)
        lengths[i] = used - first
    return end, np.int64(used)  # type: ignore[return-value]
