"""What a step rule sees of a run of `minimize`."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np

from stepsizes._descent.feasible import Scaling
from stepsizes._descent.hessian import Hessian
from stepsizes._descent.path import Move, Path, Point
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array
from stepsizes.rules import Curvature, Rule, Run
from stepsizes.rules._base import in_units, next_step, no_previous_step

# A move by 1 takes a variable below the first size out of any basin. The second keeps a start such
# as 1e-300 from costing hundreds of trials.
_TINY, _TINIEST = 1e-3, 1e-12


class _NotConvex(Exception):
    """Stops a rule that asks for a curvature which is not positive."""


def safe_first_step(path: Path) -> float:
    """The default first trial along M g. It moves x by 1, a tiny variable by half its size."""
    here, vectors, xp = path.here, path.vectors, path.vectors.xp
    if isinstance(path.M, Scaling):
        return 1 / here.scale
    d, sizes = path.region.free_part(here.x, here.g, here.Mg), xp.abs(here.x)
    # A tiny entry just stands for zero, unless it accounts for a part of f.
    is_tiny = (sizes < _TINY) & (sizes * xp.abs(here.g) > _TINY * abs(here.f) * here.scale)
    rate = vectors.peak(xp.where(is_tiny, 2 * d / (sizes + _TINIEST), xp.zeros_like(d)))
    step = vectors.unit_step(here.x, d)
    return 1 / rate if rate * step > 1 and rate < math.inf else step


def nonconvex_step(move: Point, step: float) -> float:
    """The trial after a move without positive curvature, which took this step along M g."""
    return math.sqrt(move.ss / move.yy) if move.ss > 0 and move.yy > 0 else 10 * step


class DescentRun(Run):
    """Turns a rule into moves, and owns the safeguards: the rule sees only positive curvature."""

    first_step = math.nan

    def __init__(
        self,
        rule: Rule,
        path: Path,
        search: LineSearch | None,
        hessian: Hessian | None,
        first_step: float | None,
        target: float,
    ) -> None:
        self._rule, self._path, self._hessian, self._target = rule, path, hessian, target
        self._unit, self.is_proximal = path.here.scale, not path.region.is_free
        self.first_step = first_step or safe_first_step(path) * self._unit
        self._fixed_fallback = search and search.nonconvex_step
        limited = search is not None and (search.min_step > 0 or search.max_step < math.inf)
        self._limits = (search.min_step, search.max_step) if search and limited else None
        self._last: Curvature | None = None
        self._now: tuple[Curvature, Array] | None = None
        self._moved = self._setback = self._continues_sweep = False
        self._gradients: deque[tuple[Array, Array]] = deque(maxlen=rule.gradients_kept + 1)
        self._taken: deque[float] = deque(maxlen=rule.gradients_kept)
        self._known: dict[tuple[int, int], float] = {}
        self._count = 0

    def moves(self) -> Iterator[Move]:
        """Yield a direction and a first trial each time that the path has moved."""
        path, steps = self._path, iter(self._rule.steps(self))
        while True:
            if self._rule.gradients_kept:
                self._gradients.append(self._reduced())
            self._continues_sweep, self._now, gg = False, None, path.here.gMg
            # These rules' guarantees need the change in all of the gradient.
            g = path.here.g if self.is_proximal and not self._rule.needs_line_search else None
            if self._fixed_fallback and self._moved and not (self._last or self._gradients):
                step = self._fixed_fallback  # the rule sits this one out, as in di Serafino et al.
            else:
                step, steps = self._ask(steps)
            length = self._limited(step) / self._unit
            yield Move(path.here.Mg, length, self._unit, self._continues_sweep)
            if g is not None:
                path.here.yy = path.vectors.inner(y := path.here.g - g, self._precondition(y))
            self._learn(path.here, gg)

    def _ask(self, steps: Iterator[float]) -> tuple[float, Iterator[float]]:
        for _ in range(2):
            try:
                return next_step(steps, self._rule), steps
            except _NotConvex:
                steps = iter(self._rule.steps(self))
        return self.first_step, steps

    def _limited(self, step: float) -> float:
        return min(max(step, self._limits[0]), self._limits[1]) if self._limits else step

    def _learn(self, move: Point, old_gg: float) -> None:
        step, unit = move.step, self._unit
        self._moved, self.last_step = True, step * unit
        self._setback = self._path.trials > 1 or move.gMg >= old_gg
        self._count += 1
        self._taken.append(self.last_step)
        last = in_units(move.ss / step / step, move.sy / step / step, move.yy / step / step, unit)
        if not (0 < last.dd < math.inf and 0 < last.dHd < math.inf and 0 < last.HdHd < math.inf):
            self._last = None
            self.first_step = self._fixed_fallback or nonconvex_step(move, step) * unit
            return
        if self._limits:
            long, short = self._limited(last.long), self._limited(last.short)
            last = Curvature(last.dd, last.dd / long, last.dd / long / short)
        self._last = last
        self._observe(last.dHd / last.dd, last.HdHd / last.dHd)

    def _reduced(self) -> tuple[Array, Array]:
        """The gradient within the feasible set, and M times it."""
        path, here = self._path, self._path.here
        if path.region.is_free:
            return here.g, here.Mg
        step = (self.last_step if self._moved else self.first_step) / self._unit
        g = path.region.reduced(here.x, here.g, step, self._unit)
        return g, self._precondition(g)

    def _precondition(self, v: Array) -> Array:
        return v if self._path.M is None else self._path.M.apply(v)

    def _times_hessian(self, v: Array) -> Array:
        if self._hessian is None:
            raise ValueError(
                f"{type(self._rule).__name__} needs the exact curvature (run.now), and so the "
                "Hessian: pass hess or hessp, or choose a secant method such as 'bbq'."
            )
        here = self._path.here
        image = self._path.region.free_part(here.x, here.g, self._hessian.times(here.x, v))
        return image if self._unit == 1 else self._unit * image

    @property
    def last(self) -> Curvature:
        if self._last is None:
            raise _NotConvex if self._moved else no_previous_step()
        return self._last

    @property
    def now(self) -> Curvature:
        if self._now is None:
            vectors, (g, d) = self._path.vectors, self._reduced()
            q = self._times_hessian(d)
            Mq = self._precondition(q)
            dd, dq, qq = vectors.reduce(vectors.dots((g, d), (d, q), (q, Mq)))
            if not (dd > 0 and 0 < dq < math.inf and 0 < qq < math.inf):
                if dd > 0 and 0 < qq < math.inf:
                    self.first_step = math.sqrt(dd / qq) * self._unit
                raise _NotConvex
            self._now = in_units(dd, dq, qq, self._unit), Mq
            self._observe(dq / dd / self._unit, qq / dq / self._unit)
        return self._now[0]

    @property
    def reduction(self) -> float:
        norm = self._path.here.norm
        return max(self._target / norm, self._path.vectors.eps) if norm else 1.0

    @property
    def value(self) -> float:
        return self._path.here.f

    @property
    def gradient_norm(self) -> float:
        here, vectors = self._path.here, self._path.vectors
        square = vectors.inner(*self._reduced()) if self.is_proximal else here.gMg
        return math.sqrt(square) / here.scale or vectors.tiny

    def probe(self) -> float:
        now, vectors = self.now, self._path.vectors
        assert self._now is not None
        w = self._now[1]
        (wHw,) = vectors.reduce(vectors.dots((w, self._times_hessian(w))))
        return now.HdHd * self._unit / wHw * self._unit if 0 < wHw < math.inf else now.short

    def gram(self, count: int) -> tuple[Any, list[float]]:
        count = min(count, len(self._gradients) - 1)
        numbered = dict(zip(range(self._count, -1, -1), reversed(self._gradients), strict=False))
        wanted = range(self._count - count, self._count + 1)
        pairs = [(i, j) for i in wanted for j in wanted if i <= j]
        known = {pair: self._known[pair] for pair in pairs if pair in self._known}
        fresh = [pair for pair in pairs if pair not in known]
        vectors = self._path.vectors
        values = vectors.reduce(vectors.dots(*((numbered[i][0], numbered[j][1]) for i, j in fresh)))
        self._known = known = known | dict(zip(fresh, values, strict=True))
        gram = np.array([[known[min(i, j), max(i, j)] for j in wanted] for i in wanted])
        return gram, list(self._taken)[len(self._taken) - count :]

    def sweep(self, steps: Iterable[float], interrupt: bool = True) -> Generator[float, None, int]:
        def marked() -> Iterator[float]:
            for k, step in enumerate(steps):
                self._continues_sweep = k > 0
                yield step

        return super().sweep(marked(), interrupt)

    def _had_setback(self) -> bool:
        return self._setback
