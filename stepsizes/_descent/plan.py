"""The method that a run follows, and how ``"auto"`` chooses it. Only counts decide."""

import math
from dataclasses import dataclass

from stepsizes._descent.loop import Moves, Plan
from stepsizes._descent.path import Move, Path, Point
from stepsizes._descent.view import DescentRun, Hessian
from stepsizes.directions import LBFGS, DiagonalLBFGS
from stepsizes.directions._base import Direction
from stepsizes.directions._learnt import OwnSecants
from stepsizes.line_searches import LineSearch
from stepsizes.operators._arrays import Array
from stepsizes.rules import Rule

# Beyond this size a memory is too short to save many evaluations, and a rule's iteration is
# cheaper.
LARGE = 200_000
# A rule gives way when this many evaluations have not cut the gradient tenfold.
_WINDOW = 250
# For its first iterations, about so many variables are watched for separability.
_WATCHED_ITERATIONS, _SAMPLE = 8, 1000
_WITH_M, _WITHOUT_M = ("lbfgs", LBFGS(None)), ("diagonal-lbfgs", DiagonalLBFGS())


@dataclass
class FixedPlan(Plan):
    """One method from start to end."""

    _path: Path
    name: str
    _method: Rule | Direction
    search: LineSearch | None
    _hessian: Hessian | None
    _first_step: float | None

    @property
    def restarts(self) -> bool:
        return isinstance(self._method, Direction) and self._method._restarts

    def moves(self, target: float, is_first: bool) -> Moves:
        path, method, step = self._path, self._method, self._first_step if is_first else None
        if isinstance(method, Rule):
            return DescentRun(method, path, self.search, self._hessian, step, target).moves()
        return (Move(direction, 1.0) for direction in method._directions(path, step))


@dataclass
class AutomaticPlan(FixedPlan):
    """A quasi-Newton method. A large problem keeps the given rule for as long as that does well."""

    def __post_init__(self) -> None:
        vectors = self._path.vectors
        self._secants, self._iterations = OwnSecants(vectors), 0
        # An odd stride meets every kind of variable in pairs and fours, and this one in threes.
        self._sample = slice(None, None, 6 * (vectors.total_size // _SAMPLE // 6) + 1)
        self._earlier: tuple[Array, Array] | None = None
        self._level, self._deadline, self._has_changed = math.inf, _WINDOW, False
        if vectors.total_size <= LARGE:
            self._choose_quasi_newton()

    def _choose_quasi_newton(self) -> None:
        self.name, self._method = _WITH_M if self._path.M else _WITHOUT_M
        self.search, self._has_changed = self._method._default_search, True

    def changes_at(self, here: Point) -> bool:
        if self._has_changed:
            return False
        self._iterations += 1
        gradients = self._path.objective.njev
        if here.norm <= self._level / 10:
            self._level, self._deadline = here.norm, gradients + _WINDOW
        if gradients < self._deadline and not self._looks_separable(here):
            return False
        self.remark = f"The first {self._iterations} iterations were by {self.name}."
        self._choose_quasi_newton()
        return True

    def _looks_separable(self, here: Point) -> bool:
        if self._iterations > _WATCHED_ITERATIONS or self._path.M:
            return False
        copy, earlier = self._path.vectors.copy, self._earlier
        x, g = self._earlier = copy(here.x[self._sample]), here.g[self._sample] / here.scale
        return (
            earlier is not None
            and self._secants.steady((g - earlier[1]) / (x - earlier[0])) is not None
        )
