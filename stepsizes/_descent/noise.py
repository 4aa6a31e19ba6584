"""The noise in computed values of f, from a table of differences (More and Wild 2011)."""

import math

import numpy as np

from stepsizes._descent.path import Path, Point

# Seven points give four third differences. All lie on one side of x, where a kink may be.
_POINTS = 7


def measure_noise(path: Path, point: Point) -> float:
    """A change in f that noise alone can explain near a point; 0 if that cannot be told."""
    vectors, region, x = path.vectors, path.region, point.x
    # So short a spacing leaves only rounding of a smooth function's third differences.
    span = 4 * _POINTS * math.sqrt(vectors.eps) * x * (2 * vectors.random(seed=0) - 3)
    span = region.nearest(x + span) - x
    points = (region.nearest(x + (k + 1) / _POINTS * span) for k in range(_POINTS))
    values = vectors.reduce([path.objective.value(*vectors.settle(own)) for own in points])
    # A third difference has 4.5 standard deviations, so this allows for about ten.
    noise = 3 * float(np.median(np.abs(np.diff(values, 3))))
    return noise if math.isfinite(noise) else 0.0
