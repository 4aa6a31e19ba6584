"""The user's equations, and the points at which they have been evaluated."""

import math
from typing import Any, NamedTuple

from stepsizes._nonlinear.start import Start
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._internal import UserFunction


class Point(NamedTuple):
    """A point, and the move s to it. The change y in M F is scaled by `unit`."""

    x: Array
    F: Array
    norm: float
    MF: Array
    merit: float
    """The norm of M F, which the searches lower."""
    step: float = math.nan
    ss: float = math.nan
    sy: float = math.nan
    yy: float = math.nan
    unit: float = 1.0


class Equations:
    """Evaluates and counts. The methods solve M F = 0, and the test is on F."""

    def __init__(self, fun: Any, start: Start, M: BoundOperator | None, maxfev: float) -> None:
        self.vectors = vectors = start.vectors
        self._function = UserFunction(fun, vectors, start.shape, "fun")
        self._M, self._maxfev, self.nfev = M, maxfev, 1
        self.trials = 0
        """The evaluations of the searches, without those of tests and of probing."""
        F = self._function.image(x0 := vectors.copy(start.x))
        MF, norm = self._preconditioned(F), vectors.norm(F)
        self.start = Point(x0, F, norm, MF, norm if M is None else vectors.norm(MF))

    def _preconditioned(self, F: Array) -> Array:
        return F if self._M is None else self.vectors.settle(self._M.apply(F))[0]

    def first_step(self) -> float:
        """The default first trial."""
        return 1.0 if self._M else self.vectors.unit_step(self.start.x, self.start.F)

    def residual(self, x: Array) -> Array:
        """F at `x`."""
        if self.nfev >= self._maxfev:
            raise RunEnded(Status.MAX_EVALUATIONS)
        self.nfev += 1
        return self.vectors.settle(self._function.image(x))[0]

    def at(self, here: Point, step: float, d: Array) -> Point:
        """The point ``x - step * d``."""
        vectors, self.trials = self.vectors, self.trials + 1
        (x,) = vectors.settle(here.x - step * d)
        MF = self._preconditioned(F := self.residual(x))
        s, y, scaled, unit = x - here.x, MF - here.MF, MF, vectors.scale_for(here.merit)
        if unit != 1:
            y, scaled = unit * y, unit * MF
        square, ss, sy, yy = vectors.reduce(vectors.dots((scaled, scaled), (s, s), (s, y), (y, y)))
        is_in_range = vectors.tiny / vectors.eps < square
        merit = math.sqrt(square) / unit if is_in_range else vectors.norm(MF)
        merit = merit if math.isfinite(ss) else math.nan
        norm = vectors.norm(F) if self._M and math.isfinite(merit) else merit
        return Point(x, F, norm, MF, merit, step, ss, sy, yy, unit)
