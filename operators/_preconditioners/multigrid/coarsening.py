"""The ways to a coarser level: by constants, phases or near-null vectors, or as for earlier values.

Each yields prolongations from the best to the sparsest, with the way to go on from there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._preconditioners.multigrid import prolongation
from stepsizes.operators._preconditioners.multigrid.aggregates import aggregate
from stepsizes.operators._preconditioners.multigrid.components import within_components
from stepsizes.operators._preconditioners.multigrid.galerkin import galerkin
from stepsizes.operators._preconditioners.multigrid.row_statistics import (
    RowStatistics,
    magnitudes,
    row_statistics,
)

Coarsening: TypeAlias = "ByConstants | ByPhases | ByVectors | Kept"
Prolongations: TypeAlias = Iterator[tuple[Sparse, Coarsening]]

# A connection is strong from this fraction of the strongest on. Positive entries, as of stretched
# or higher-order elements, cancel connections that look strong. The connections of whole nodes
# differ less.
_STRONG, _STRONG_BESIDE_POSITIVE, _STRONG_FOR_NODES = 0.25, 0.4, 0.15
# The least entry that a prolongation keeps, in each attempt.
_LEAST_ENTRIES = (0.1, 0.2, math.inf)
# Within an aggregate, near-null vectors with a Gram eigenvalue below this fraction are dependent.
_DEPENDENT = 1e-12
# An aggregate reaches no further than this many connections from its root.
_RADIUS = 3
_POWER_STEPS = 6


class ByConstants(NamedTuple):
    """For real matrices. Each component is coarsened by its own connections."""

    kind: Array = None

    def prolongations(self, A: Sparse, rows: RowStatistics, workers: int) -> Prolongations:
        if self.kind is not None:
            A = within_components(A, self.kind, workers)
            rows = row_statistics(A, workers)
        strong = _STRONG_BESIDE_POSITIVE if rows.has_positive_entries else _STRONG
        owner, roots = aggregate(A, rows.strongest, strong, workers)
        following = ByConstants(None if self.kind is None else self.kind[roots])
        for least in _LEAST_ENTRIES if roots.size else ():
            P = prolongation.smoothed(A, rows.magnitude, owner, roots.size, least, workers)
            yield P, following


class ByPhases:
    """For complex matrices: constants, but for the phases that each aggregate finds for itself."""

    def prolongations(self, A: Sparse, rows: RowStatistics, workers: int) -> Prolongations:
        owner, roots = _aggregate_by_size(magnitudes(A), _STRONG, workers)
        if not roots.size:
            return
        phases = _phases(A, rows.magnitude, owner, roots)
        for least in _LEAST_ENTRIES:
            yield (
                prolongation.smoothed_phases(A, rows, phases, owner, roots.size, least, workers),
                self,
            )


class ByVectors(NamedTuple):
    """Whole nodes are aggregated, and each aggregate keeps its part of the near-null vectors."""

    node: Array
    near_null: Array

    def prolongations(self, A: Sparse, rows: RowStatistics, workers: int) -> Prolongations:
        owner, roots = _aggregate_by_size(
            _block_norms(A, self.node, workers), _STRONG_FOR_NODES, workers
        )
        if not roots.size:
            return
        T, *coarse = _orthonormalised(self.near_null, rows.magnitude, owner[self.node], roots.size)
        weights = 4 / 3 / _greatest_eigenvalue(A, rows.magnitude) / rows.magnitude
        yield prolongation.smoothed_vectors(A, weights, T, workers), ByVectors(*coarse)
        yield T, ByVectors(*coarse)


class Kept(NamedTuple):
    """The prolongations and restrictions of an earlier hierarchy, from this level down."""

    transfers: list[tuple[Sparse, Sparse]]

    @property
    def restriction(self) -> Sparse:
        return self.transfers[0][1]

    def prolongations(self, A: Sparse, rows: RowStatistics, workers: int) -> Prolongations:
        for P, _ in self.transfers[:1]:
            yield P, Kept(self.transfers[1:])


def _indicators(owner: Array, count: int) -> Sparse:
    return sparse.csr_array(
        (
            np.ones(owner.size, np.float32),
            owner.astype(np.int32),
            np.arange(owner.size + 1, dtype=np.int32),
        ),
        (owner.size, count),
    )


def _block_norms(A: Sparse, node: Array, workers: int) -> Sparse:
    """The Frobenius norm of the entries between each two nodes."""
    members = _indicators(node, int(node.max()) + 1)
    squares = magnitudes(A).astype(float, copy=False)
    squares.data **= 2
    product = galerkin(members.T.tocsr(), squares, members, np.ones(node.size), math.inf, workers)
    assert product
    return product[0].sqrt()


def _aggregate_by_size(sizes: Sparse, strong: float, workers: int) -> tuple[Array, Array]:
    """Aggregate as if every entry beside the diagonal were negative."""
    connections = sparse.diags_array(2 * sizes.diagonal(), format="csr") - sizes
    return aggregate(connections, row_statistics(connections, workers).strongest, strong, workers)


def _greatest_eigenvalue(A: Sparse, magnitude: Array) -> float:
    """Of A divided by its magnitudes, from below. With long rows it lies far below the bound, 1."""
    v = np.random.default_rng(0).standard_normal(magnitude.size)
    for _ in range(_POWER_STEPS):
        v = A @ v / magnitude
    return max(float(np.vdot(v, A @ v).real / np.vdot(v, magnitude * v).real), 0.1)


def _phases(A: Sparse, magnitude: Array, owner: Array, roots: Array) -> Array:
    """The phases that relaxation spreads from each root through its own aggregate."""
    is_inside = np.repeat(owner, np.diff(A.indptr)) == owner[A.indices]
    inside = sparse.csr_array((A.data * is_inside, A.indices, A.indptr), A.shape)
    spread = np.zeros(owner.size, complex)
    spread[roots] = 1
    for _ in range(_RADIUS + 1):
        spread -= inside @ spread / magnitude
    return np.exp(1j * np.angle(spread))


def _orthonormalised(
    vectors: Array, weights: Array, owner: Array, count: int
) -> tuple[Sparse, Array, Array]:
    """An orthonormal basis T of each aggregate's part of `vectors`.

    The inner product has `weights`, relative to their mean in the aggregate. Without them, a stiff
    corner would dominate the energy of every column, and the smoother could not tell them apart.
    Also returns the aggregate of each column of T, and the vectors in that basis.
    """
    (n, width), members = vectors.shape, _indicators(owner, count + 1).T
    means = members @ weights / np.maximum(members.sum(axis=1), 1)
    members = sparse.csc_array(
        (weights / means[owner], members.indices, members.indptr), members.shape
    )
    gram = np.stack([members @ (own.conj()[:, None] * vectors) for own in vectors.T], axis=1)
    squares, axes = np.linalg.eigh(gram)
    is_kept = squares > _DEPENDENT * squares[:, -1:]
    is_kept[count] = False  # the rows that no aggregate took
    lengths = np.sqrt(np.where(is_kept, squares, 1))[:, None]
    entries: Array = sum(
        own[:, None] * (axes / lengths)[owner, k] for k, own in enumerate(vectors.T)
    )
    columns = (np.cumsum(is_kept, dtype=np.int32) - 1).reshape(-1, width)[owner]
    present = is_kept[owner]
    starts = np.append(0, np.cumsum(present.sum(axis=1))).astype(np.int32)
    T = sparse.csr_array((entries[present], columns[present], starts), (n, is_kept.sum()))
    return T, is_kept.nonzero()[0], (axes * lengths).conj().transpose(0, 2, 1)[is_kept]
