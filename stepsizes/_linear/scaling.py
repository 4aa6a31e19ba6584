"""Keeping inner products within the floating range.

If b, A or M is too large or too small, it is multiplied by a power of two. That is exact, so it
changes nothing else.
"""

import math

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, InnerProducts, System

# The probe is this much smaller than 1, so that a huge A does not overflow.
_PROBE = 1024


def is_in_range(products: InnerProducts, vectors: Vectors) -> bool:
    """Whether the first inner products leave room to converge, and to rise on the way."""
    low, high, (_, gMg, dq, qMq) = (
        vectors.tiny / vectors.eps**2,
        vectors.huge * vectors.eps**2,
        products,
    )
    return low < abs(gMg) < high and low < abs(dq) < high and low < abs(qMq) < high


def rescaled(system: System) -> tuple[System, float, float, int]:
    """The system with A and M of moderate size, their factors, and the matvecs that this took."""
    A, A_scale, nmatvec = _of_moderate_size(system.A, system.vectors)
    M, M_scale, _ = _of_moderate_size(system.M, system.vectors) if system.M else (None, 1.0, 0)
    return system._replace(A=A, M=M), A_scale, M_scale, nmatvec


def _of_moderate_size(
    operator: BoundOperator, vectors: Vectors
) -> tuple[BoundOperator, float, int]:
    probe = vectors.random(seed=0) - 1.5
    size, nmatvec = _PROBE * vectors.peak(operator.apply(probe / _PROBE)), 1
    if size == 0:  # JAX and CuPy flush a subnormal product to zero
        size, nmatvec = vectors.peak(operator.apply(probe * _PROBE)) / _PROBE, 2
    scale = vectors.scale_for(size)
    return operator if scale == 1 else operator.scaled(scale), scale, nmatvec


def times(x: Array, numerator: float, denominator: float = 1.0) -> Array:
    """Multiply by a ratio of powers of two, which may itself lie outside the floating range."""
    if numerator == denominator:
        return x
    exponent = math.frexp(numerator)[1] - math.frexp(denominator)[1]
    while exponent:
        part = max(-100, min(100, exponent))
        x, exponent = x * math.ldexp(1.0, part), exponent - part
    return x
