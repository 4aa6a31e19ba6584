"""What steps and set-up cost, in entries of SciPy's sparse product: about a nanosecond each."""

import math
from typing import NamedTuple

# A plain step takes this much beside its product, and the kernels this share of a plain step.
_STEP, _FUSED_SHARE = 10_000, 0.3
# A function is taken to cost at least this much for each unknown.
_FUNCTION = 7
# Loading Numba, which only the steps of a small operator must repay.
LOADING = 300_000_000
# A layout repays its analysis after this many steps, and a small one after some more.
LAYOUT_STEPS, _LAYOUT = 12, 1_000_000
# Reviewing the set-up is itself work, so ten times as much is done between reviews.
_BETWEEN_REVIEWS = 500_000
# Recovery takes about this many plain steps, its layout included.
_RECOVERY_STEPS = 40
# The Python of a factorisation and a restart, and that of multigrid's levels.
_SWITCH, _LEVELS = 1_000_000, 4_000_000
# Multigrid's set-up, and each of its steps, in steps of the kernels.
_MULTIGRID_SETUP, MULTIGRID_STEP = 100, 8
# Its usual step count, on a matrix that suits it and on one that does not.
_FEW_CYCLES, _MANY_CYCLES = 13, 300
# Step counts here are for a residual that falls by this many powers of e: a millionfold.
FALL = 14
# An eigenvalue is an outlier if the next one is this many times as large.
_OUTLIER = 20


class Price(NamedTuple):
    """The work of a purchase, and of a solve with it: a fixed part, and one for each `FALL`."""

    setup: float
    fixed: float
    per_fall: float = 0.0

    def solve(self, fall: float) -> float:
        """For a residual that must fall by this many powers of e."""
        return self.fixed + self.per_fall * min(fall / FALL, 2)


def plain_step(entries: int, size: int, is_dense: bool) -> float:
    """A step without the kernels. Only a sparse matrix or a stencil has `entries`."""
    return _STEP + (entries or (size * size / 3 if is_dense else _FUNCTION * size))


def fused_step(plain: float) -> float:
    """A step with them."""
    return _FUSED_SHARE * plain


def unreviewed_steps(plain: float) -> int:
    """The steps that are too cheap to interrupt."""
    return int(_BETWEEN_REVIEWS / plain)


def layout_steps(plain: float) -> float:
    """The steps from which the kernels pay."""
    return LAYOUT_STEPS + _LAYOUT / plain


def recovery_steps(plain: float) -> float:
    """The steps from which recovering a matrix pays."""
    return _RECOVERY_STEPS + 2 * _LAYOUT / plain


def multigrid(plain: float, suits: bool, is_regular: bool) -> Price:
    """For a matrix that suits it, or not."""
    # Without a grid, plain steps lose more speed than multigrid does.
    step = fused_step(plain) * (1 if is_regular else 0.7)
    cycles = _FEW_CYCLES if suits else _MANY_CYCLES
    return Price(_LEVELS + _MULTIGRID_SETUP * step, 0, cycles * MULTIGRID_STEP * step)


def ordering(plain: float) -> Price:
    """The least that a factorisation costs. Finding its band takes a third of that."""
    return Price(_SWITCH + 30 * plain, 0)


def cholesky(size: int, width: int, entries: int) -> Price:
    """For a band of this width. Without `entries` it is a dense matrix, and a third of the work."""
    stored = size * (width + 1)
    setup = 15 * entries + stored * (8 + width / 50) if entries else stored * (3 + width / 120)
    return Price(_SWITCH + setup, 2 * stored + 40 * size + 3 * _STEP)


def steps_for(quotient: float, fall: float) -> float:
    """CG's steps if the least eigenvalue is this share of the diagonal, and the greatest is 2."""
    return fall * math.sqrt(0.5 / quotient) if quotient > 0 else math.inf


def steps_by_spectrum(least: float, second: float, fall: float) -> float:
    """The same, given two eigenvalues. An outlier costs only a further fall by its distance."""
    if least > 0 and second > _OUTLIER * least:
        return steps_for(second, fall + math.log(second / least))
    return steps_for(least, fall)
