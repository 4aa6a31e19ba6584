"""What every engine does for a linear solve. Python judges; an engine steps."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.action import Action

Products: TypeAlias = tuple[float, float, float, float]
"""g.g, g.Mg, d.q and q.Mq at an iterate, for its gradient g = A x - b, direction d and q = A d.

CG does not need q.Mq, and may repeat d.q there.
"""


def is_sound(products: Products) -> bool:
    """Whether CG can take a step from an iterate with these products."""
    gg, gMg, dq, _ = products
    return 0 < gMg < math.inf and 0 < dq < math.inf and gg < math.inf


@dataclass(frozen=True)
class System:
    """What the right-hand sides of one solve share."""

    A: Action
    M: Action | None
    vectors: Vectors
    conjugate: bool
    """Whether directions are conjugate, as in CG, or the preconditioned gradient itself."""
    is_stiff: bool = False
    """Whether a step may cut the gradient by so much that CG's beta cannot be predicted."""

    def precondition(self, x: Array) -> Array:
        """Return M x; without a preconditioner, `x` itself."""
        return x if self.M is None else self.M.apply(x)


class Leg(NamedTuple):
    """The values of g.g at which a side's burst ends."""

    target: float
    """The side will then be restarted or left, so it needs no new direction."""
    pause: float
    """No lower than `target`. The side may go on from here."""


class Engine(ABC):
    """An iterate for each right-hand side ("side").

    Each step ends with the next direction's product, so all that a rule can ask for travels in
    one reduction. Nothing need reach the host before `collect`.
    """

    def __init__(self, system: System, sides: int) -> None:
        self.system = system
        self.nmatvec = [0] * sides
        """The products with A that each side has cost."""
        self._arrived: list[list[Products]] = [[] for _ in range(sides)]

    @abstractmethod
    def x(self, side: int) -> Array:
        """The iterate. The next step may overwrite it."""

    @abstractmethod
    def q(self, side: int) -> Array:
        """A times the direction. The next step may overwrite it."""

    @abstractmethod
    def restart(self, side: int, x: Array, g: Array) -> None:
        """Go to `x` (None is zero), and forget the direction. The gradient `g` is given up."""

    @abstractmethod
    def advance(self, steps: dict[int, float]) -> None:
        """For a rule: move each given side by its step along minus its direction."""

    @abstractmethod
    def burst(self, legs: dict[int, Leg], most_steps: int) -> None:
        """Take at least one CG step on each given side, and at most `most_steps`.

        No side goes past its pause, or past products that are not sound. The burst may end
        sooner, so the bits must not depend on its length.
        """

    @abstractmethod
    def release(self) -> None:
        """Give up the work vectors, and with them what `x` and `q` have returned."""

    def leg(self, target: float, pause: float) -> Leg:
        """The leg to this norm of g, with a pause at the other norm if that costs nothing."""
        pause = max(target, pause)
        return Leg(target * target, pause * pause)

    def collect(self, side: int) -> list[Products]:
        """The products after each of a side's steps and restarts since it last asked."""
        arrived, self._arrived[side] = self._arrived[side], []
        return arrived
