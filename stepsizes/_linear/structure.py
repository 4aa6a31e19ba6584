"""What a sample of a sparse matrix's rows foretells, long before CG's own course shows it."""

from typing import NamedTuple

import numpy as np

from stepsizes._linear import prices
from stepsizes.operators._engines import System

_SAMPLED_ROWS = 499
# On a mesh, a millionfold fall takes about this many steps for each link of its diameter.
_STEPS_PER_LINK = 3
# A row annihilates constants if it sums to less than this share of its diagonal.
_BALANCED = 0.02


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
    reach, shift, suits = A.layout.reach, float(sums[_SAMPLED_ROWS // 2]), True
    if A.layout.source is not None and A.matrix:
        sample = A.matrix()[rows]
        offsets = np.sort(abs(sample.indices - rows.repeat(np.diff(sample.indptr))))
        reach = offsets[-1 - offsets.size // 20] if offsets.size else 1  # a few may be long
        # Without positive links, some scaling balances the rows.
        suits = shift < _BALANCED or int((sample.data > 0).sum()) < 1.1 * _SAMPLED_ROWS
    links = 1 / max(float(sums.mean()), max(reach, 1) / vectors.size)
    return Structure(min(_STEPS_PER_LINK * links / prices.FALL, prices.steps_for(shift, 1)), suits)
