"""The points that `minimize` visits, and the trials along each direction."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stepsizes._descent.feasible import FeasibleSet, Scaling
from stepsizes._descent.objective import Objective
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import BoundOperator

# A difference of two sums is trusted once it is so many times their rounding.
_CLEAR_OF_ROUNDING = 1e3
# So many proximal steps that lead uphill end a run. An exact prox takes none.
_MOST_INEXACT = 10
# Measured curvatures scatter by up to this factor on problems that are well scaled.
_BADLY_SCALED = 1e4
# Seven points give four third differences. All lie on one side of x, where a kink may be.
_POINTS = 7


@dataclass(slots=True, eq=False)
class Point:
    """A trial point, and the move s to it. The gradient's fields are filled in on demand."""

    x: Array
    step: float
    f: float = math.nan
    slope: float = 0.0
    """The change in f that the gradient before the move predicts."""
    g: Array = None
    """The gradient times `scale`, as are y and all products with either."""
    scale: float = 1.0
    Mg: Array = None
    raw: Array = None
    norm: float = math.nan
    """The norm of the projected gradient."""
    end_slope: float = math.nan
    """The change in f that the gradient after the move implies."""
    gg: float = math.nan
    gMg: float = math.nan
    ss: float = math.nan
    sy: float = math.nan
    yy: float = math.nan
    """With a preconditioner, s.s and y.y are in its metric."""
    penalty: float = 0.0
    """The regulariser's part of f."""
    rise: float = 0.0
    """Its part of both slopes."""

    @property
    def is_finite(self) -> bool:
        """Whether all that is known of the point is finite."""
        known = self.f + self.slope + (0 if self.g is None else self.gg + self.ss + self.yy)
        return math.isfinite(known)


class Move(NamedTuple):
    """What a method proposes: a search along minus `direction`, which first tries `step`."""

    direction: Array
    step: float
    unit: float = 1.0
    """A step of 1 along `direction` is this step to the user."""
    continues_sweep: bool = False


class Path:
    """Holds the current point, and evaluates trials from it. Only its methods write its fields."""

    here: Point
    move: Move
    """The move that is being searched along."""

    def __init__(
        self, x0: Array, objective: Objective, region: FeasibleSet, M: Any, norm: float
    ) -> None:
        self.vectors = vectors = objective.vectors
        self.x0, self.objective, self.region, self.inexact_steps = x0, objective, region, 0
        self.M: BoundOperator | Scaling | None = M
        self._norm = norm
        # Where a reduction is expensive, the gradient does not wait for the test of f.
        self._eager = vectors.reductions_are_expensive and not objective.differences
        self.trials = 0
        """How many points the latest search has tried."""

    def start(self, x: Array) -> None:
        """Evaluate a point from which a method starts."""
        self.here = here = Point(x, math.nan)
        (here.f,) = self.vectors.reduce([self.objective.value(x)])
        if math.isfinite(here.f):
            smooth, here.penalty = here.f, self.region.penalty(x)
            here.f += here.penalty
            self.rescale(self.objective.gradient(x, smooth))

    def advance(self, move: Move, search: Callable[[float], Point]) -> Point:
        """Go to the point that a search along `move` accepts."""
        self.move, self.trials = move, 0
        try:
            self.here = search(move.step)
        finally:
            del self.move  # its direction makes room for the next
        return self.here

    def return_to(self, point: Point) -> None:
        """Make an earlier point the current one."""
        self.here = point
        if isinstance(self.M, Scaling):  # which may be newer than the point
            self.rescale(point.g / point.scale)

    def adopt(self, scaling: Scaling) -> bool:
        """Take it as M if that matters, for a method that is about to start again."""
        least, greatest = self.vectors.extremes(scaling.entries)
        if matters := self.M is not None or greatest > _BADLY_SCALED * least:
            self.M = scaling
        return matters

    def value_at(self, x: Array) -> float:
        """F, with any regulariser, at a point off the path."""
        return self.vectors.reduce([self.objective.value(x)])[0] + self.region.penalty(x)

    def gradient_at(self, x: Array) -> Array:
        """The same for the gradient, which is NaN outside f's domain. It may be a buffer."""
        (f,) = self.vectors.reduce([self.objective.value(x)])
        return self.objective.gradient(x, f) if math.isfinite(f) else math.nan * x

    def noise_near(self, x: Array) -> float:
        """A change in f that noise alone can explain, or 0 (More and Wild 2011)."""
        vectors, nearest = self.vectors, self.region.nearest
        # So short a spacing leaves only rounding of a smooth function's third differences.
        span = 4 * _POINTS * math.sqrt(vectors.eps) * x * (2 * vectors.random(seed=0) - 3)
        span = nearest(x + span) - x
        points = (nearest(x + (k + 1) / _POINTS * span) for k in range(_POINTS))
        values = vectors.reduce([self.objective.value(*vectors.settle(own)) for own in points])
        # A third difference has 4.5 standard deviations, so this allows for about ten.
        noise = 3 * float(np.median(np.abs(np.diff(values, 3))))
        return noise if math.isfinite(noise) else 0.0

    def rescale(self, raw: Array) -> None:
        """Measure the current point anew, with its gradient scaled so that no square overflows."""
        scale, zeros = self.vectors.scale_for(self.vectors.peak(raw)), self.vectors.zeros()
        measured = Point(self.here.x, 0.0, self.here.f, penalty=self.here.penalty)
        self.here = replace(measured, g=zeros, scale=scale, Mg=zeros, gMg=0.0)
        self._take_gradient(measured, raw, [])
        self.here = measured

    def move_from(self, x: Array, g: Array) -> tuple[Array, Array]:
        """The changes s and y since an earlier point. A variable that stood still has no y."""
        s, y = self.here.x - x, self.here.g - g
        return s, y if self.region.is_free else self.vectors.xp.where(s == 0, s, y)

    def at(self, step: float) -> Point:
        """Evaluate f at a step along the direction."""
        here = self.here
        self.trials += 1
        x, slope = self.region.trial(here.x, here.g, self.move.direction, step, here.scale, self.M)
        trial = Point(self.vectors.settle(x)[0], step)
        if not self._eager and slope != slope:  # the direction is NaN, which no bounds confine
            trial.slope = math.nan
            return trial
        values = [self.objective.value(trial.x), slope]
        if self._eager:
            values = self._take_gradient(trial, self.objective.gradient(trial.x, None), values)
        else:
            values = self.vectors.reduce(values)
        trial.f, trial.slope = values[0], values[1] / here.scale
        if self.region.is_proximal:
            self._add_penalty(trial)
        return trial

    def _add_penalty(self, trial: Point) -> None:
        here, vectors = self.here, self.vectors
        trial.penalty = self.region.penalty(trial.x)
        trial.rise, rounding = trial.penalty - here.penalty, vectors.eps * abs(here.penalty)
        if abs(trial.rise + trial.slope) < _CLEAR_OF_ROUNDING * rounding:
            # The prox shows a subgradient at the trial, which bounds the rise without cancellation.
            s = trial.x - here.x
            length = vectors.norm(s / vectors.xp.sqrt(self.M.diagonal()) if self.M else s)
            trial.rise = -length * (length / trial.step / here.scale) - trial.slope
        elif (uphill := trial.rise + trial.slope) > 0:
            rounding = vectors.eps * vectors.norm(here.g) / here.scale * vectors.norm(here.x)
            self.inexact_steps += uphill > _CLEAR_OF_ROUNDING * rounding
            if self.inexact_steps >= _MOST_INEXACT:
                raise RunEnded(Status.STALLED)
        trial.f += trial.penalty
        trial.slope += trial.rise
        trial.end_slope += trial.rise

    def complete(self, trial: Point) -> Point:
        """Add the gradient to the latest trial."""
        if trial.g is None:
            raw = self.objective.gradient(trial.x, trial.f - trial.penalty)
            self._take_gradient(trial, raw, [])
        return trial

    def change(self, trial: Point, rounding: float) -> tuple[float, bool]:
        """The change in f, and whether it had to be inferred from the gradients.

        Where the difference drowns in rounding or noise, the trapezoid rule gives it: exactly, on a
        quadratic. This carries a run on long after f looks flat.
        """
        change = trial.f - self.here.f
        if rounding and abs(change) <= rounding * abs(self.here.f) + self.objective.noise:
            return (trial.slope + self.complete(trial).end_slope) / 2, True
        return change, False

    def _take_gradient(self, trial: Point, raw: Array, also: list[Any]) -> list[float]:
        """Fill in a trial's gradient, and reduce its products together with `also`."""
        here, vectors, scale = self.here, self.vectors, self.here.scale
        g, sums, peak = self.region.secant(here.x, here.g, trial.x, raw, scale)
        trial.Mg = trial.g = vectors.settle(g)[0]
        trial.scale, trial.raw = scale, raw
        if self.M is not None:
            sums += self._in_metric(trial, self.M)
        if self._norm not in (2, math.inf):
            p = self.region.projected(trial.x, trial.g, scale)
            sums[5] = vectors.xp.sum(vectors.xp.abs(p) ** self._norm)
        values = vectors.reduce([*also, *sums, peak], maxima=1)
        trial.ss, trial.sy, trial.yy, gs, trial.gg, powers, *metric, peak = values[len(also) :]
        trial.end_slope, trial.gMg = gs / scale + trial.rise, trial.gg
        if metric:
            trial.gMg, trial.yy, *weighted = metric
            trial.ss = weighted[0] if weighted else trial.step * trial.step * here.gMg
        # A sum of powers can underflow, but no norm is below the largest entry.
        size = peak if self._norm == math.inf else max(powers ** (1 / self._norm), peak)
        trial.norm = size / scale if math.isfinite(trial.gg) else math.nan
        return values

    def _in_metric(self, trial: Point, M: BoundOperator | Scaling) -> list[Any]:
        """Apply M; return g.Mg, y.My and, if s is not a multiple of M g, s.M^-1 s."""
        here, vectors = self.here, self.vectors
        (trial.Mg,) = vectors.settle(M.apply(trial.g))
        y = trial.g - here.g
        if self.region.is_free:
            return vectors.dots((trial.g, trial.Mg), (y, trial.Mg - here.Mg))
        s = trial.x - here.x
        y = vectors.xp.where(s == 0, s, y)
        return vectors.dots((trial.g, trial.Mg), (y, M.apply(y)), (s, s / M.diagonal()))
