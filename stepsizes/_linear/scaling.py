"""Keeping inner products within the floating range.

If b, A or M is too large or too small, it is multiplied by a power of two. That is exact, so it
changes nothing else.
"""

import dataclasses
import math

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import InnerProducts, System

# The probe is this much smaller than 1, so that a huge A does not overflow.
_PROBE = 1024


def is_in_range(products: InnerProducts, vectors: Vectors) -> bool:
    """Whether the first products leave room to converge, and to rise on the way."""
    room = vectors.eps**2
    return all(vectors.tiny / room < abs(p) < vectors.huge * room for p in products[1:])


def rescaled(system: System) -> tuple[System, float, float]:
    """The system with A and M of moderate size, and their factors. It costs a product with each."""
    vectors, scales, actions = system.vectors, [], []
    probe = (vectors.random(seed=0) - 1.5) / _PROBE
    for action in (system.A, system.M):
        size = 1.0 if action is None else _PROBE * vectors.peak(action.apply(probe))
        scales.append(scale := vectors.scale_for(size))
        actions.append(action if scale == 1 or action is None else action.scaled(scale))
    return dataclasses.replace(system, A=actions[0], M=actions[1]), scales[0], scales[1]  # type: ignore[arg-type]


def times(x: Array, numerator: float, denominator: float = 1.0) -> Array:
    """Multiply by a ratio of powers of two, which may itself lie outside the floating range."""
    if numerator == denominator:
        return x
    exponent = math.frexp(numerator)[1] - math.frexp(denominator)[1]
    while exponent:
        part = max(-100, min(100, exponent))
        x, exponent = x * math.ldexp(1.0, part), exponent - part
    return x
