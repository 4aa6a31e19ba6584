"""What a sample of a sparse matrix's rows foretells, long before CG's own course shows it."""

import math
from typing import NamedTuple

import numpy as np

from stepsizes._linear import prices
from stepsizes.operators._arrays import Sparse
from stepsizes.operators._engines import System

_SAMPLED_ROWS = 499
# On a mesh, a millionfold fall takes about this many steps for each link of its diameter.
_STEPS_PER_LINK = 3
# A row annihilates constants if it sums to less than this share of its diagonal.
_BALANCED = 0.02
# A ball grows until it has this share of the unknowns, or this many shells.
_EXPLORED, _MOST_SHELLS = 0.01, 12


class Structure(NamedTuple):
    """The default knows nothing."""

    steps_per_fall: float = 0.0
    """CG's steps for each power of e."""
    suits_multigrid: bool = True


def structure_of(system: System) -> Structure:
    """Look at a matrix that has a layout. It costs a product.

    The steps of a diffusion-like matrix grow with the diameter of its mesh, unless a shift or a
    boundary nearby cuts them short. Both show in the row sums: a shift in most rows, and a
    boundary in a few.
    """
    A, vectors = system.A, system.vectors
    assert A.layout is not None
    rows = (np.arange(_SAMPLED_ROWS) * 0.6180339887 % 1 * vectors.size).astype(np.intp)
    sums = np.sort(abs(A.apply(np.ones(vectors.size, vectors.dtype))[rows] / A.diagonal()[rows]))
    shift, suits = float(sums[_SAMPLED_ROWS // 2]), True
    diameter = vectors.size / max(A.layout.bandwidth, 1)
    if A.layout.source is not None and A.matrix:
        sample = A.matrix()[rows]
        offsets = np.sort(abs(sample.indices - rows.repeat(np.diff(sample.indptr))))
        bandwidth = offsets[-1 - offsets.size // 20] if offsets.size else 1  # a few may be long
        diameter = max(vectors.size / max(bandwidth, 1), _diameter(A.matrix(), rows[1]))
        # Without positive links, some scaling balances the rows.
        suits = shift < _BALANCED or int((sample.data > 0).sum()) < 1.1 * _SAMPLED_ROWS
    links = 1 / max(float(sums.mean()), 1 / diameter)
    return Structure(min(_STEPS_PER_LINK * links / prices.FALL, prices.steps_for(shift, 1)), suits)


def _diameter(matrix: Sparse, centre: int) -> float:
    """From the growth of a ball around one unknown, which no numbering of them can hide."""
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
