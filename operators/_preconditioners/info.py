"""The facts about a matrix from which costs are estimated."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse, Vectors
from stepsizes.operators._engines import BoundOperator, is_large

REDUCTION = 14.0
"""Iteration counts are for this residual reduction: the natural logarithm of a million."""

_SAMPLED_ROWS = 499
# CG takes about this many iterations for each edge of a mesh's diameter, as on square grids. It
# takes up to three times as many for elasticity, or if the coefficients jump from cell to cell.
_ITERATIONS_PER_EDGE = 3
# For that they must differ by this logarithm in the mean. Fitted to 18 media, from ramps to noise.
_ROUGH = 2 / 3
# A row annihilates constants if it sums to less than this fraction of its diagonal.
_ZERO_SUM = 0.02
# A ball grows until it has this fraction of the unknowns, or this many shells.
_EXPLORED, _MOST_SHELLS = 0.01, 12


class MatrixInfo(NamedTuple):
    """Under MPI these are of the rank with the most entries, so that all ranks decide alike."""

    size: int
    entries: int
    """Those of a sparse matrix or a stencil; 0 for anything else."""
    is_dense: bool
    is_large: bool
    """Whether a single solve may load the kernels."""
    is_fused: bool
    """Whether the iterations of a long run would take place on the kernels."""
    may_factorise: bool = True
    """Whether a factor would lie where the vectors do, and be the inverse of all of A."""
    is_compiled: bool = False
    """Whether A is a function, and they take place in a loop that JAX has compiled."""
    is_regular: bool = True
    """Whether the entries lie on a few diagonals, as on a grid."""
    bandwidth: int | None = None
    has_repeated_rows: bool = False
    """Whether the layout stores a few stencils in place of the entries, and so stays in cache."""
    least_iterations: float = 0.0
    """A low estimate of CG's iterations with Jacobi. `with_sample` finds it, and the next two."""
    is_diffusive: bool = True
    """Whether, in some scaling, the matrix nearly annihilates constants."""
    positive: float = 0.0
    """The sum of a row's positive entries beside the diagonal, as a fraction of that."""
    is_opaque: bool = False
    """Whether A gives nothing but matvecs."""


def matrix_info(A: BoundOperator, vectors: Vectors) -> MatrixInfo:
    """What is known without a look at the entries."""
    size, entries, layout = vectors.size, A.entries, A.layout
    large, is_dense = is_large(vectors.total_size), A.apply_block is not None and not entries
    is_local = vectors.on_host and vectors.ranks.count == 1
    if layout is None:
        is_fused = large and entries > 0
        known = size, entries, is_dense, large, is_fused, is_local, bool(A.program)
        info = MatrixInfo(*known, is_opaque=A.matrix is None)
    else:
        shown = layout.is_regular, layout.bandwidth, layout.nbytes < entries
        info = MatrixInfo(size, entries, False, large, True, is_local, False, *shown)
    if vectors.ranks.count == 1:
        return info
    return _of_busiest_rank(info._replace(is_fused=False), vectors)  # ranks talk in each iteration


def _of_busiest_rank(info: MatrixInfo, vectors: Vectors) -> MatrixInfo:
    return max(vectors.ranks.gather(info), key=lambda own: (own.entries, own.size))  # type: ignore[no-any-return]


def _iterations_for(quotient: float) -> float:
    """CG's iterations, if the Jacobi-scaled matrix has eigenvalues from `quotient` to 2."""
    return REDUCTION * math.sqrt(0.5 / quotient) if quotient > 0 else math.inf


def with_sample(info: MatrixInfo, A: BoundOperator, vectors: Vectors) -> MatrixInfo | None:
    """Add what a sample of the rows shows; None while it has no layout. It costs a matvec."""
    if not (A.entries or vectors.ranks.count > 1):
        return None
    if vectors.on_host and not any(vectors.ranks.gather(A.layout is not None)):
        return None
    row_sums = A.apply(vectors.zeros() + 1)
    own = _sampled(info, A, row_sums, vectors) if vectors.size else info
    busiest = _of_busiest_rank(own._replace(size=vectors.size, entries=A.entries), vectors)
    return busiest._replace(entries=info.entries)


def _sampled(info: MatrixInfo, A: BoundOperator, row_sums: Array, vectors: Vectors) -> MatrixInfo:
    """The iterations on a diffusive matrix grow with the diameter of its mesh.

    A shift or a boundary nearby cuts them short. Both show in the row sums: a shift in most rows,
    and a boundary in a few.
    """
    rows = (np.arange(_SAMPLED_ROWS) * 0.6180339887 % 1 * vectors.size).astype(np.intp)
    places = vectors.xp.asarray(rows, device=vectors.space.device)
    sampled = abs(vectors.backend.to_host(row_sums[places]))
    diagonal = abs(vectors.backend.to_host(A.diagonal()[places]))
    sums = np.sort(sampled / diagonal)
    n, shift = vectors.total_size, float(sums[_SAMPLED_ROWS // 2])
    is_diffusive, positive = vectors.on_host or shift < _ZERO_SUM, 0.0  # a GPU's rows stay there
    diameter, roughness = n / max(info.bandwidth or 1, 1), 0.0
    if sparse.issparse(A.stored):
        sample = A.stored[rows]
        of_row = np.arange(_SAMPLED_ROWS).repeat(np.diff(sample.indptr))
        offsets, values = abs(sample.indices - rows[of_row]), sample.data.real
        fractions = np.maximum(values, 0) * (offsets > 0) / diagonal[of_row]
        positive = float(fractions.sum()) / _SAMPLED_ROWS
        jumps = abs(np.log(abs(A.diagonal()[sample.indices]) / diagonal[of_row]))
        roughness = float(jumps.sum()) / max(jumps.size, 1)
        if not info.is_regular:
            # A few connections may be long.
            bandwidth = np.sort(offsets)[-1 - offsets.size // 20] if offsets.size else 1
            diameter = max(n / max(bandwidth, 1), _diameter(A.stored, rows[1]))
            # Without positive connections, some scaling makes the rows sum to zero.
            is_diffusive = shift < _ZERO_SUM or int((values > 0).sum()) < 1.1 * _SAMPLED_ROWS
    positive = min(positive, 2.0)  # more is a sign of mixed units
    edges = 1 / max(float(sums.mean()), 1 / diameter)
    per_edge = _ITERATIONS_PER_EDGE * (1 + 2 * min(max(positive, roughness / _ROUGH), 1))
    least = min(per_edge * edges, _iterations_for(shift))
    return info._replace(least_iterations=least, is_diffusive=is_diffusive, positive=positive)


def _diameter(matrix: Sparse, centre: int) -> float:
    """A mesh's diameter, from the growth of a breadth-first search."""
    n, starts = matrix.shape[0], matrix.indptr
    is_inside, shell, volumes = np.zeros(n, bool), np.array([centre]), [1]
    while shell.size and volumes[-1] < n * _EXPLORED and len(volumes) <= _MOST_SHELLS:
        is_inside[shell] = True
        lengths = starts[shell + 1] - starts[shell]
        places = np.arange(lengths.sum()) + (starts[shell + 1] - lengths.cumsum()).repeat(lengths)
        neighbours = matrix.indices[places]
        shell = np.unique(neighbours[~is_inside[neighbours]])
        volumes.append(volumes[-1] + shell.size)
    radius = len(volumes) - 1
    if not shell.size or radius < 2:
        return radius
    dimension = math.log(volumes[-1] / volumes[radius // 2], (radius + 0.5) / (radius // 2 + 0.5))
    return float((2 * radius + 1) * (n / volumes[-1]) ** (1 / max(dimension, 1)))
