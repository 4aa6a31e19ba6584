"""The ways to a coarser level: by constants, phases or near-null vectors, or as for earlier values.

Each yields prolongations from the best to the sparsest, with the way to go on from there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import NUMPY, Array, Sparse
from stepsizes.operators._distributed.halo import Halo
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._preconditioners.multigrid import prolongation
from stepsizes.operators._preconditioners.multigrid.aggregates import Aggregates, aggregate
from stepsizes.operators._preconditioners.multigrid.components import within_components
from stepsizes.operators._preconditioners.multigrid.galerkin import adjoint, galerkin
from stepsizes.operators._preconditioners.multigrid.row_statistics import (
    RowStatistics,
    magnitudes,
    row_statistics,
)

Coarsening: TypeAlias = "ByConstants | ByPhases | ByVectors | Kept"
Prolongations: TypeAlias = Iterator[tuple[RowBlock, Coarsening]]

# A connection is strong from this fraction of the strongest on. Positive entries, as of stretched
# or higher-order elements, cancel connections that look strong. The connections of whole nodes
# differ less.
_STRONG, _STRONG_BESIDE_POSITIVE, _STRONG_FOR_NODES = 0.25, 0.4, 0.1
# The least entry that a prolongation keeps, in each attempt.
_LEAST_ENTRIES = (0.1, 0.2, math.inf)
# Within an aggregate, near-null vectors with a Gram eigenvalue below this fraction are dependent.
_DEPENDENT = 1e-12
# An aggregate reaches no further than this many connections from its root.
_RADIUS = 3
_POWER_STEPS = 6
# With fewer coarse unknowns than this, a rank would spend a cycle waiting for its messages.
_FEWEST_ON_A_RANK = 1000


class ByConstants(NamedTuple):
    """For real matrices. Each component is coarsened by its own connections."""

    kind: Array = None

    def prolongations(self, A: RowBlock, rows: RowStatistics, workers: int) -> Prolongations:
        if self.kind is not None:
            A = within_components(A, self.kind, workers)
            rows = row_statistics(A.matrix, workers)
        strong = _STRONG_BESIDE_POSITIVE if rows.has_positive_entries(A.ranks) else _STRONG
        owner, _, halo = aggregate(A, rows.strongest, strong, _FEWEST_ON_A_RANK, workers)
        following, count = self, halo.extended_size
        if self.kind is not None:
            kind = np.zeros(count + 1, self.kind.dtype)
            kind[owner[: A.size]] = self.kind
            following = ByConstants(halo.accumulated(kind, np.maximum))
        for least in _LEAST_ENTRIES if halo.total else ():
            P = prolongation.smoothed(A.matrix, rows.magnitude, owner, count, least, workers)
            yield RowBlock(P, halo), following


class ByPhases:
    """For complex matrices: constants, but for the phases that each aggregate finds for itself."""

    def prolongations(self, A: RowBlock, rows: RowStatistics, workers: int) -> Prolongations:
        owner, roots, halo = _aggregate_by_size(magnitudes(A), _STRONG, _FEWEST_ON_A_RANK, workers)
        if not halo.total:
            return
        given = _phases(A, rows.magnitude, owner, roots), owner, halo.extended_size
        for least in _LEAST_ENTRIES:
            P = prolongation.smoothed_phases(A.matrix, rows, *given, least, workers)
            yield RowBlock(P, halo), self


class ByVectors(NamedTuple):
    """Whole nodes are aggregated, and each aggregate keeps its part of the near-null vectors."""

    node: Array
    near_null: Array

    def prolongations(self, A: RowBlock, rows: RowStatistics, workers: int) -> Prolongations:
        fewest = max(_FEWEST_ON_A_RANK // self.near_null.shape[1] ** 2, 1)  # each is a dense block
        norms = _block_norms(A, self.node, workers)
        owner, _, halo = _aggregate_by_size(norms, _STRONG_FOR_NODES, fewest, workers)
        del norms  # which would last into the Galerkin product, where memory peaks
        if not halo.total:
            return
        T, *coarse = _orthonormalised(self.near_null, rows.magnitude, owner[self.node], halo)
        weights = 4 / 3 / _greatest_eigenvalue(A, rows.magnitude, workers) / rows.magnitude
        extended, columns = T.with_rows_of(A.halo)
        P = prolongation.smoothed_vectors(A.matrix, weights, extended, workers)
        yield RowBlock(P, columns), ByVectors(*coarse)
        yield T, ByVectors(*coarse)


class Kept(NamedTuple):
    """The prolongations and restrictions of an earlier hierarchy, from this level down."""

    transfers: list[tuple[RowBlock, Sparse]]

    @property
    def restriction(self) -> Sparse:
        return self.transfers[0][1]

    def prolongations(self, A: RowBlock, rows: RowStatistics, workers: int) -> Prolongations:
        for P, _ in self.transfers[:1]:
            yield P, Kept(self.transfers[1:])


def _one_in_each_row(values: Array, columns: Array, count: int) -> Sparse:
    starts = np.arange(columns.size + 1, dtype=np.int32)
    return sparse.csr_array((values, columns.astype(np.int32), starts), (columns.size, count))


def _block_norms(A: RowBlock, node: Array, workers: int) -> RowBlock:
    """The Frobenius norm of the entries between each two nodes."""
    nodes = Halo.without_entries(A.ranks, int(node.max()) + 1 if node.size else 0)
    members = RowBlock(_one_in_each_row(np.ones(A.size, np.float32), node, nodes.size), nodes)
    squares = A.with_values(abs(A.matrix.data).astype(float, copy=False) ** 2)
    product = galerkin(adjoint(members), squares, members, np.ones(A.size), math.inf, workers)
    assert product
    return RowBlock(product[0].matrix.sqrt(), product[0].halo)


def _aggregate_by_size(sizes: RowBlock, strong: float, fewest: int, workers: int) -> Aggregates:
    """Aggregate as if every entry beside the diagonal were negative."""
    matrix, halo = sizes
    doubled = _one_in_each_row(2 * matrix.diagonal(), np.arange(sizes.size), matrix.shape[1])
    connections = doubled - matrix
    strongest = row_statistics(connections, workers).strongest
    return aggregate(RowBlock(connections, halo), strongest, strong, fewest, workers)


def _greatest_eigenvalue(A: RowBlock, magnitude: Array, workers: int) -> float:
    """Of A divided by its magnitudes, from below. With long rows it lies far below the bound, 1."""
    v = np.random.default_rng(A.ranks.rank).standard_normal(magnitude.size)
    product, image = NUMPY.multiplier(A.matrix, workers), v * magnitude
    for _ in range(_POWER_STEPS + 1):
        v = (image / magnitude).astype(A.matrix.dtype)
        image = product(A.halo.extended(v))
    energy, mass = np.sum(A.ranks.gather((np.vdot(v, image), np.vdot(v, magnitude * v))), 0).real
    return max(float(energy / mass), 0.1)


def _phases(A: RowBlock, magnitude: Array, owner: Array, roots: Array) -> Array:
    """The phases that relaxation spreads from each root through its own aggregate."""
    is_inside = np.repeat(owner[: A.size], np.diff(A.matrix.indptr)) == owner[A.matrix.indices]
    inside, spread = A.with_values(A.matrix.data * is_inside), np.zeros(A.size, complex)
    spread[roots] = 1
    for _ in range(_RADIUS + 1):
        spread -= inside @ spread / magnitude
    return A.halo.extended(np.exp(1j * np.angle(spread)))


def _orthonormalised(
    vectors: Array, weights: Array, owner: Array, halo: Halo
) -> tuple[RowBlock, Array, Array]:
    """An orthonormal basis T of each aggregate's part of `vectors`.

    The inner product has `weights`, relative to their mean in the aggregate. Without them, a few
    large rows would dominate every column's energy, and the smoother could not tell them apart.
    Also returns the aggregate of each of this rank's columns of T, and the vectors in that basis.
    """
    members = _one_in_each_row(weights, owner, halo.extended_size + 1).T
    gram = np.stack([members @ (own.conj()[:, None] * vectors) for own in vectors.T], axis=1)
    sums = members.sum(axis=1), np.bincount(owner, minlength=members.shape[0])
    total, count = halo.accumulated(np.column_stack(sums)).T
    squares, axes = np.linalg.eigh(halo.accumulated(gram) * (count / total)[:, None, None])
    is_kept = squares > _DEPENDENT * squares[:, -1:]
    lengths = np.sqrt(np.where(is_kept, squares, 1))[:, None]
    firsts = np.cumsum([0, *halo.ranks.gather(int(is_kept.sum()))])
    numbers = firsts[halo.ranks.rank] + np.cumsum(is_kept).reshape(is_kept.shape) - 1
    numbers = np.where(is_kept, numbers, -1).astype(np.int32 if firsts[-1] < 2**31 else np.int64)

    # A last entry serves the rows that no aggregate took.
    columns = np.pad(halo.extended(numbers), ((0, 1), (0, 0)), constant_values=-1)[owner]
    bases = np.pad(halo.extended(axes / lengths), ((0, 1), (0, 0), (0, 0)))
    entries: Array = sum(own[:, None] * bases[owner, k] for k, own in enumerate(vectors.T))
    present = columns >= 0
    starts = np.append(0, np.cumsum(present.sum(axis=1))).astype(columns.dtype)
    T = sparse.csr_array((entries[present], columns[present], starts), (owner.size, firsts[-1]))
    coarse = (axes * lengths).conj().transpose(0, 2, 1)[is_kept]
    return RowBlock.of(T, halo.ranks, firsts), is_kept.nonzero()[0], coarse
