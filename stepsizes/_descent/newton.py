"""Inexact Newton steps, and L-BFGS from a Hessian that is too expensive to refresh each time."""

import math
from collections.abc import Iterator

from stepsizes._descent.bounded_step import bounded_step
from stepsizes._descent.curvature import Curvature
from stepsizes._descent.path import Move, Path, Point
from stepsizes._descent.view import safe_first_step
from stepsizes._nonlinear.forecast import Forecast
from stepsizes._nonlinear.model import FRESH_RTOL, STALE_RTOL
from stepsizes.directions._lbfgs import afforded_memory
from stepsizes.directions._memory import Memory
from stepsizes.operators._arrays import Array

# A refresh is due after about as many iterations, so more pairs would seldom be filled.
_MOST_PAIRS = 12
# A step that the search cuts below this fraction was too long.
_CUT = 0.5


class NewtonRun:
    """Newton's method (Dembo, Eisenstat and Steihaug 1982), with a shift where f is not convex.

    If it `is_lazy`, it refreshes the Hessian only when progress slows. In between, a solve with the
    old one is the initial matrix of L-BFGS. A small Hessian is always fresh, and is damped as by
    Levenberg and Marquardt, since that of a curve fit is often nearly singular.
    """

    def __init__(self, path: Path, curvature: Curvature, is_lazy: bool) -> None:
        self._path, self.curvature, self._is_lazy = path, curvature, is_lazy
        self._has_model, self._is_first = False, True
        self._memory: Memory | None = None
        self._latest: tuple[Array, float] | None = None
        """The last move s and its s.y, if that is positive."""
        self.failures = 0
        """How many Hessians in a row have been of no use."""

    def moves(self, target: float) -> Iterator[Move]:
        """Yield a direction each time that the path has moved."""
        path, first_norm, self._latest = self._path, self._path.here.norm, None
        while True:
            before, progress, self._memory = path.here, Forecast(), None
            if self.curvature.is_small:
                self.curvature.model.damp(0 < before.step < _CUT)
            is_sound = self.curvature.refresh(before)
            self._has_model |= is_sound
            progress.note(before.norm)
            # Tolerances that shrink with the gradient keep Newton's convergence superlinear.
            forcing = max(math.sqrt(before.norm / first_norm), math.sqrt(path.vectors.eps))
            rtol = FRESH_RTOL if self._is_lazy else min(FRESH_RTOL, forcing)
            d = self._direction(math.sqrt(path.vectors.eps) if self.curvature.is_small else rtol)
            is_useful = is_sound and d is not None and not self.curvature.model.is_mostly_shift
            if is_useful and self._is_lazy and self._latest:
                is_useful = self.curvature.predicts(before, self._latest[0])
            self.failures = 0 if is_useful else self.failures + 1
            if d is None:
                yield Move(safe_first_step(path) * before.Mg, 1.0)
            while d is not None:
                yield Move(d, 1.0)
                if not self._is_lazy:
                    break
                self._learn(before)
                if self.curvature.is_small:
                    break
                progress.note((before := path.here).norm)
                is_due = progress.calls_for_refresh(self.curvature.cost, target)
                d = None if is_due else self._direction(STALE_RTOL)

    def _learn(self, before: Point) -> None:
        path, vectors = self._path, self._path.vectors
        s, y = path.move_from(before.x, before.g)
        sy, yy = vectors.reduce(vectors.dots((s, y), (y, y)))
        if not min(sy, yy) > vectors.tiny:
            self._memory = self._latest = None
            return
        self._latest = self.curvature.inward(s), sy / path.here.scale
        if path.region.is_free:
            pairs, size = min(afforded_memory(vectors.total_size), _MOST_PAIRS), math.sqrt(yy)
            self._memory = self._memory or Memory(vectors, pairs, keeps_My=False)
            self._memory.add(s * (size / sy), vectors.scaled(y, 1 / size), sy / yy)

    def _damping(self) -> float:
        """s.Hs / s.y, which is BB1 in the Hessian's metric: how far the model can be trusted."""
        if self._latest is None or self.curvature.is_small:
            return 1.0
        model, (s, sy) = self.curvature.model, self._latest
        sHs = model.vectors.inner(s, model.times(s))
        return sHs / sy if 0 < sHs < math.inf else 1.0

    def _direction(self, rtol: float) -> Array:
        """None unless it leads downhill."""
        if not self._has_model:
            return None
        here, vectors, curvature = self._path.here, self._path.vectors, self.curvature
        model, box, factor = curvature.model, curvature.box, self._damping() / here.scale

        def solved(g: Array) -> Array:
            g = curvature.inward(g) * factor
            if box is None:
                d = model.solve(g, rtol)
            else:  # a rough solve would misplace the active set
                x, is_first, self._is_first = curvature.inward(here.x), self._is_first, False
                limits = x - box.upper, x - box.lower
                d = bounded_step(model, g, *limits, min(rtol, FRESH_RTOL), is_first)
            return vectors.zeros() + math.nan if d is None else curvature.outward(d)

        d = self._memory.corrected(here.g, solved) if self._memory else solved(here.g)
        slope = vectors.inner(here.g, d)
        return d if 0 < slope < math.inf else None
