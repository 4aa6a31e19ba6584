"""Rules that spread their reciprocal steps over an interval that holds the spectrum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count as numbered

import numpy as np

from stepsizes._arguments import number
from stepsizes.rules._base import Curvature, Rule, Run

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# Ordering N Chebyshev nodes takes N^2 operations, so longer runs repeat shorter cycles.
_LONGEST_CYCLE = 20_000
# While the bounds are estimates, a cycle aims no further than this before they are revised.
_TRIAL_REDUCTION = 1e-2


@dataclass(frozen=True)
class _Bounded(Rule):
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.bounds is not None:
            if np.shape(self.bounds) != (2,):
                raise ValueError(f"bounds must be (lowest, highest), but got {self.bounds!r}.")
            lowest = number("the lower bound", self.bounds[0], strict=True)
            highest = number("the upper bound", self.bounds[1], lowest)
            object.__setattr__(self, "bounds", (lowest, highest))


@dataclass(frozen=True)
class GA(_Bounded):
    """Golden Arcsine: reciprocal steps with the arcsine distribution over the spectrum.

    The steps are those of Pronzato, Zhigljavsky and Bukina (2013) as given by di Serafino et al.
    (2018). The way that the bounds are estimated is a reconstruction.

    Parameters
    ----------
    bounds : (float, float), optional
        The least and greatest eigenvalue of A, or of M A. They widen if the run proves them
        wrong. By default they are estimated along the way, at no extra matvec.
    """

    def steps(self, run: Run) -> Iterator[float]:
        points = _golden_arcsine()
        if self.bounds is not None:
            for z in points:
                lo, hi = min(self.bounds[0], run.spectrum[0]), max(self.bounds[1], run.spectrum[1])
                yield 1 / (lo + (hi - lo) * z)
        first = run.now.short
        yield first
        second = run.now.short
        yield second
        lo, hi = sorted((1 / first, 1 / second))
        raised = False
        while True:
            before, step = run.last, run.last_step
            yield 1 / (hi if raised else lo + (hi - lo) * next(points))
            lo = min(lo, 1 / run.last.long)
            # Off quadratics the quotient can be anything, so it is tied to what has been seen.
            candidate = min(_upper_quotient(before, step, run.last), 4 * run.spectrum[1])
            raised, hi = candidate > hi, max(hi, candidate)


def _golden_arcsine() -> Iterator[float]:
    for i in numbered(1):
        v = i * _GOLDEN_RATIO % 1
        for u in sorted((v, 1 - v)):
            yield (1 + math.cos(math.pi * u)) / 2


def _upper_quotient(before: Curvature, step: float, after: Curvature) -> float:
    """The quotient g.H^4 g / g.H^3 g, from the curvatures before and after a step from g."""
    # The moments g.(step H)^k g follow from the next gradient's being g - step H g.
    first, second = step * before.dHd, step * (step * before.HdHd)
    next_second = step * (step * after.HdHd)
    third = step * after.dHd - first + 2 * second
    fourth = next_second - second + 2 * third
    # These are differences: where nearly everything cancelled, only 1 / short can be trusted.
    resolved = third > 1e-4 * first and fourth > 1e-4 * second
    return fourth / third / step if resolved else 1 / after.short


@dataclass(frozen=True)
class Chebyshev(_Bounded):
    """Reciprocal Chebyshev nodes, which need no inner products (Gonzaga 2016).

    The nodes are taken in Leja order, since the natural order overflows. The residual may rise
    within a cycle. If a cycle shows the bounds to be wrong, the next one has better bounds.

    Parameters
    ----------
    bounds : (float, float), optional
        The least and greatest eigenvalue of A, or of M A. By default a few opening steps
        estimate them.
    """

    def steps(self, run: Run) -> Iterator[float]:
        if self.bounds is None:
            for _ in range(4):
                yield run.now.long
                yield run.now.short
            lo, hi = run.spectrum[0], 1.2 * run.spectrum[1]
        else:
            lo, hi = self.bounds
        trusted = self.bounds is not None
        while True:
            start = run.reduction
            wanted = start if trusted else max(start, _TRIAL_REDUCTION)
            length = math.sqrt(hi / lo) * math.log(2 / min(wanted, 0.5)) / 2
            length = math.ceil(min(length, _LONGEST_CYCLE))
            for node in _leja_nodes(length):
                yield 1 / ((hi + lo) / 2 + (hi - lo) / 2 * node)
                if run.spectrum[1] > 1.001 * hi:  # what lies above hi is growing
                    hi, trusted = 1.2 * run.spectrum[1], False
                    break
            else:
                slowest = _slowest_eigenvalue(start / run.reduction, length, lo, hi)
                trusted = slowest >= lo
                lo = min(slowest, run.spectrum[0], lo)


def _leja_nodes(length: int) -> Iterator[float]:
    """The Chebyshev nodes on [-1, 1], each as far as possible from all before it."""
    nodes = np.cos((2 * np.arange(length) + 1) * (math.pi / (2 * length)))
    distances, best = np.ones(length), 0
    for _ in range(length):
        yield float(nodes[best])
        distances *= np.abs(nodes - nodes[best])
        best = int(distances.argmax())
        distances /= distances[best] or 1


def _slowest_eigenvalue(achieved: float, length: int, lo: float, hi: float) -> float:
    """The eigenvalue below `lo` that would explain a cycle's reducing the residual so little."""
    if hi <= lo or not 0 < achieved < 1:
        return lo
    # A cycle multiplies the component at e by T(t(e)) / T(t(0)), where t maps [lo, hi] to [1, -1].
    log_gain = 2 * length * math.asinh(math.sqrt(lo / (hi - lo)))
    excess = achieved * math.cosh(min(log_gain, 700))
    if excess <= 1.5:
        return lo
    estimate = lo - (hi - lo) * math.sinh(math.acosh(excess) / (2 * length)) ** 2
    return max(0.8 * estimate, 1e-3 * lo)
