"""What steps and set-up cost, in entries of SciPy's sparse product: about a nanosecond each."""

import math
from typing import NamedTuple

import numpy as np

from stepsizes.operators._engines import System

# A plain step takes this much beside its product, and the kernels this share of a plain step.
_STEP, _FUSED_SHARE = 10_000, 0.3
# A function is taken to cost at least this much for each unknown.
_FUNCTION = 7
# Loading Numba, which only the steps of a small operator must repay.
LOADING = 300_000_000
# A layout repays its analysis after this many steps, and a small one after some more.
LAYOUT_STEPS, _LAYOUT = 12, 1_000_000
# Recovery takes about this many plain steps, its layout included.
_RECOVERY_STEPS = 40
# Multigrid's set-up, and each of its steps, in steps of the kernels; and its usual step count.
_MULTIGRID_SETUP, MULTIGRID_STEP, _MULTIGRID_STEPS = 100, 8, 13
# Step counts here are for a residual that falls by this many powers of e: a millionfold.
_FALL = 14
_SAMPLED_ROWS = 499


class Price(NamedTuple):
    """The work of a purchase, and of a whole solve with it."""

    setup: float
    solve: float


def plain_step(entries: int, size: int, is_dense: bool) -> float:
    """A step without the kernels. Only a sparse matrix or a stencil has `entries`."""
    return _STEP + (entries or (size * size / 3 if is_dense else _FUNCTION * size))


def fused_step(plain: float) -> float:
    """A step with them."""
    return _FUSED_SHARE * plain


def layout_steps(plain: float) -> float:
    """The steps from which the kernels pay."""
    return LAYOUT_STEPS + _LAYOUT / plain


def recovery_steps(plain: float) -> float:
    """The steps from which recovering a matrix pays."""
    return _RECOVERY_STEPS + 2 * _LAYOUT / plain


def multigrid(plain: float, fall: float) -> Price:
    """For a residual that must fall by this many powers of e."""
    step = fused_step(plain)
    cycles = _MULTIGRID_STEPS * min(fall / _FALL, 2)
    return Price(2_500_000 + _MULTIGRID_SETUP * step, cycles * MULTIGRID_STEP * step)


def ordering(plain: float) -> Price:
    """The least that a factorisation costs. Finding its band takes a third of that."""
    return Price(30 * plain, 0)


def cholesky(size: int, width: int, entries: int) -> Price:
    """For a band of this width. Without `entries` it is a dense matrix, and a third of the work."""
    stored = size * (width + 1)
    setup = 15 * entries + stored * (8 + width / 50) if entries else stored * (3 + width / 120)
    return Price(100_000 + setup, 2 * stored + 40 * size + 3 * _STEP)


def steps_for(quotient: float, fall: float) -> float:
    """CG's steps if the least eigenvalue is this share of the diagonal, and the greatest is 2."""
    return fall * math.sqrt(0.5 / quotient) if quotient > 0 else math.inf


def steps_by_structure(system: System) -> float:
    """The steps that a diffusion-like matrix will take for each power of e. It costs a product.

    They grow with the diameter of the mesh, unless a shift or a boundary nearby cuts them short.
    Both show in the row sums: a shift in most rows, and a boundary in a few.
    """
    A, vectors = system.A, system.vectors
    assert A.layout is not None
    rows = np.arange(_SAMPLED_ROWS) * 0.6180339887 % 1 * vectors.size
    rows = rows.astype(np.intp)
    sums = abs(A.apply(np.ones(vectors.size, vectors.dtype))[rows] / A.diagonal()[rows])
    reach = A.layout.reach
    if A.layout.source is not None and A.matrix:  # on a mesh, a few long links mean nothing
        sample = A.matrix()[rows]
        reach = np.quantile(abs(sample.indices - rows.repeat(np.diff(sample.indptr))), 0.95)
    diameter = vectors.size / max(reach, 1)
    boundaries = 3 / max(float(sums.mean()), 1 / diameter) / _FALL
    return min(boundaries, steps_for(float(np.median(sums)), 1))
