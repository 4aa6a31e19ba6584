"""The interface of an engine. It iterates, and the solver checks convergence between batches."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.bound import BoundOperator

Name = Literal["x", "g", "d", "q"]


class InnerProducts(NamedTuple):
    """Those of an iterate's gradient g = A x - b, its direction d, and q = A d."""

    gg: float
    gMg: float
    dq: float
    qMq: float
    """CG does not need it, and may repeat d.q here."""


def is_sound(products: InnerProducts) -> bool:
    """Whether CG can take a step from an iterate with these inner products."""
    gg, gMg, dq, _ = products
    return 0 < gMg < math.inf and 0 < dq < math.inf and gg < math.inf


@dataclass
class System:
    """What an engine needs of the system that it iterates on. It is never changed."""

    A: BoundOperator
    M: BoundOperator | None
    vectors: Vectors
    conjugate: bool
    """Whether directions are conjugate, as in CG, or the preconditioned gradient itself."""
    is_direct: bool = False
    """Whether M is the inverse of A, but for rounding."""
    is_ill_conditioned: bool = False
    """Whether an iteration may cut the gradient by so much that CG's beta cannot be predicted."""

    def precondition(self, x: Array) -> Array:
        """Return M x; without a preconditioner, `x` itself."""
        return x if self.M is None else self.M.apply(x)


class Engine(ABC):
    """An iterate for each right-hand side (a column).

    Each iteration ends with the next direction's matvec, so all that a rule can ask for travels in
    one reduction. Nothing need reach the host before `collect`.
    """

    def __init__(self, system: System, columns: int) -> None:
        self.system = system
        self.nmatvec = [0] * columns
        """The matvecs that each column has cost."""
        self.columns: dict[int, Any] = {}
        self._arrived: list[list[InnerProducts]] = [[] for _ in range(columns)]

    def vector(self, name: Name, column: int) -> Array:
        """The iterate x, gradient g, direction d, or q = A d. An iteration may overwrite it."""
        return getattr(self.columns[column], name)

    @abstractmethod
    def restart(self, column: int, x: Array, g: Array) -> None:
        """Go to `x` (None is zero), and forget the direction. The gradient `g` is given up."""

    @abstractmethod
    def advance(self, steps: dict[int, float]) -> None:
        """For a rule: move each given column by its step along minus its direction."""

    @abstractmethod
    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        """Take at least one CG iteration on each given column, and at most `max_iterations`.

        A column stops at its threshold for g.g, where it needs no new direction, and at inner
        products that are not sound. The batch may end sooner, so no bit may depend on its length.
        """

    def release(self) -> None:
        """Give up the work vectors, and with them what `vector` has returned."""
        self.columns.clear()

    def threshold(self, norm: float) -> float:
        """The value of g.g at which to stop for this norm. Device and host compare it exactly."""
        square, real = norm * norm, self.system.vectors.real_type
        rounded = real(square)
        return float(rounded if float(rounded) <= square else np.nextafter(rounded, real(0)))

    def collect(self, column: int) -> list[InnerProducts]:
        """The inner products after each iteration and restart of a column since the last call."""
        arrived, self._arrived[column] = self._arrived[column], []
        return arrived
