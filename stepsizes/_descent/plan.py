"""The method that a run follows, and how ``"auto"`` chooses it. Only counts decide."""

import math
from collections.abc import Iterator

from stepsizes._descent.curvature import Finding, asked_for, look_at
from stepsizes._descent.hessian import Hessian
from stepsizes._descent.newton import NewtonRun
from stepsizes._descent.pairing import Pairing
from stepsizes._descent.path import Move, Path, Point
from stepsizes._descent.scales import measure_scales
from stepsizes._descent.view import DescentRun
from stepsizes._nonlinear.forecast import LONG_RUN, Forecast
from stepsizes._status import sentences
from stepsizes.directions import LBFGS, DiagonalLBFGS
from stepsizes.directions._base import Direction
from stepsizes.directions._learnt import OwnSecants
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import BoundOperator
from stepsizes.rules import Rule

# Beyond the first size, a rule's cheaper iteration wins on a sum of small problems, and gets so
# many iterations to show it. Beyond the second a memory is short, so a run starts with the rule.
LARGE, _PATIENCE_WITH_BLOCKS, HUGE = 200_000, 250, 500_000
# For its first iterations, about so many variables are watched for separability.
_WATCHED_ITERATIONS, _SAMPLE = 8, 1000
_WITH_M, _WITHOUT_M = ("lbfgs", LBFGS(None)), ("diagonal-lbfgs", DiagonalLBFGS())
# A given Hessian needs no recovery, so it pays in a run that has only so many iterations left.
_LONG_WITH_HESSIAN = 20
# One useless Hessian may be due to the point, but not so many in a row.
_MOST_FAILURES = 3
# A proximal run measures its variables after so many iterations, and whenever they have quadrupled.
# The benchmarks' lassos, which are well scaled, end sooner.
_LONG_WITH_PROX = 200


class Plan:
    """One method from start to end."""

    remark = ""
    newton: NewtonRun | None = None
    """The run that uses the Hessian, if one does."""

    def __init__(self, path: Path, how: Pairing, hessian: Hessian | None) -> None:
        self._path, self._how, self.hessian = path, how, hessian
        self.name, self._method, self.search = how[:3]

    @property
    def restarts(self) -> bool:
        """As `Direction._restarts`."""
        return isinstance(self._method, Direction) and self._method._restarts

    def moves(self, target: float, is_first: bool) -> Iterator[Move]:
        """Start the method from the current point."""
        path, how, method = self._path, self._how, self._method
        if how.name == "newton" and self.newton is None:
            self.newton = NewtonRun(path, asked_for(self.hessian, path, how.M), how.is_auto)
        if self.newton:
            return self.newton.moves(target)
        step = how.first_step if is_first else None
        if isinstance(method, Rule):
            return DescentRun(method, path, self.search, self.hessian, step, target).moves()
        return (Move(direction, 1.0) for direction in method._directions(path, step))

    def has_other_method(self) -> bool:
        """Change to it, now that this one can get no further."""
        return False

    def changes_at(self, here: Point, target: float) -> bool:
        """Note an iteration, and say whether another method takes over."""
        return False


def plan_for(path: Path, how: Pairing, hessian: Hessian | None) -> Plan:
    """The one that the user's arguments allow."""
    kind = ProximalPlan if path.region.is_proximal else AutomaticPlan
    return (kind if how.may_change and how.name != "newton" else Plan)(path, how, hessian)


class ProximalPlan(Plan):
    """The given rule, which a long run preconditions with the Hessian's diagonal."""

    _nit, _due = 0, _LONG_WITH_PROX

    def changes_at(self, here: Point, target: float) -> bool:
        self._nit += 1
        if self._nit < self._due:
            return False
        path, self._due = self._path, 4 * self._due
        energy = math.sqrt(path.vectors.eps) * (abs(here.f) or 1.0) / path.vectors.total_size
        return path.adopt(path.region.scaling(measure_scales(path, here, energy)[1], here.x))


class AutomaticPlan(Plan):
    """A quasi-Newton method, or on a huge problem the given rule, until a long run is foreseen.

    Then the Hessian preconditions it, if one is given or can be recovered.
    """

    def __init__(self, path: Path, how: Pairing, hessian: Hessian | None) -> None:
        super().__init__(path, how, hessian)
        vectors = path.vectors
        self._secants, self._progress = OwnSecants(vectors), Forecast()
        # An odd stride meets every kind of variable in pairs and fours, and this one in threes.
        self._sample = slice(None, None, 6 * (vectors.total_size // _SAMPLE // 6) + 1)
        self._earlier: tuple[Array, Array] | None = None
        self._found: Finding | None = None if self._path.M is None else Finding()
        self._nit, self._needed, self._keeps_rule_until = 0, 0.0, 0
        if vectors.total_size <= HUGE:
            self._choose_quasi_newton()

    def _choose_quasi_newton(self) -> None:
        self.name, self._method = _WITH_M if isinstance(self._path.M, BoundOperator) else _WITHOUT_M
        self.search, self.newton = self._method._default_search, None

    def _say(self, remark: str) -> None:
        self.remark = sentences(self.remark, remark)

    def has_other_method(self) -> bool:
        if not self.newton:
            return False
        self._say_hessian_is_left(self.newton.curvature.problem)
        self._found = Finding()
        self._choose_quasi_newton()
        return True

    def changes_at(self, here: Point, target: float) -> bool:
        self._nit += 1
        if self.newton and self.newton.failures >= _MOST_FAILURES:
            return self.has_other_method()
        is_rule = isinstance(self._method, Rule)
        if self._found and not is_rule:
            return False
        self._progress.note(here.norm)
        is_long = self._progress.exceeds(LONG_RUN, target)
        has_matrix = self.hessian and not self.hessian.has_only_products
        is_due = self._progress.exceeds(_LONG_WITH_HESSIAN, target) if has_matrix else is_long
        if not self._found and is_due and (most := self._progress.affords(target)) >= self._needed:
            found = look_at(self.hessian, self._path, most)
            self._found, self._needed = None if found.needed < math.inf else found, found.needed
            if self._follows(found):
                return True
        is_over = is_long and self._nit > self._keeps_rule_until
        if not (is_rule and (is_over or self._looks_separable(here))):
            return False
        self._say(f"Changed from {self.name} after iteration {self._nit}.")
        self._choose_quasi_newton()
        return True

    def _say_hessian_is_left(self, problem: str = "") -> None:
        reason = problem or "it did not help"
        self._say(f"Left the Hessian after iteration {self._nit}, as {reason}.")

    def _follows(self, found: Finding) -> bool:
        """Choose the method that suits the Hessian, and say whether that is another one."""
        if curvature := found.curvature:
            self._say(f"Took up the {curvature.source} Hessian after iteration {self._nit}.")
            self._choose_quasi_newton()
            self.name, self.newton = "newton", NewtonRun(self._path, curvature, is_lazy=True)
            return True
        if found.problem:
            self._say_hessian_is_left(found.problem)
        if not (found.has_blocks and self._path.vectors.total_size > LARGE):
            return False
        self._keeps_rule_until = _PATIENCE_WITH_BLOCKS
        if is_other := not isinstance(self._method, Rule):
            self._say(f"Changed from {self.name} after iteration {self._nit}.")
            self.name, self._method, self.search = self._how[:3]
        return is_other

    def _looks_separable(self, here: Point) -> bool:
        if self._nit > _WATCHED_ITERATIONS or self._path.M:
            return False
        copy, earlier = self._path.vectors.copy, self._earlier
        x, g = self._earlier = copy(here.x[self._sample]), here.g[self._sample] / here.scale
        if earlier is None:
            return False
        return self._secants.steady((g - earlier[1]) / (x - earlier[0])) is not None
