"""The vectors of a linear solve, behind the operations that its loop needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.action import Action


class Products(NamedTuple):
    """Inner products at an iterate, for the gradient g = A x - b, the direction d and q = A d."""

    gg: float
    gMg: float
    dq: float
    qMq: float
    """CG does not need it, and may repeat `dq` here."""


@dataclass(frozen=True)
class System:
    """What the right-hand sides of one solve share."""

    A: Action
    M: Action | None
    vectors: Vectors
    conjugate: bool
    """Whether directions are conjugate, as in CG, or the preconditioned gradient itself."""

    def precondition(self, x: Array) -> Array:
        """Return M x; without a preconditioner, `x` itself."""
        return x if self.M is None else self.M.apply(x)


class Iterates(ABC):
    """An iterate for each right-hand side ("side").

    Each move ends with the next direction's product, so all that a rule can ask for travels in
    one reduction. Nothing reaches the host before `collect`.
    """

    def __init__(self, system: System, sides: int) -> None:
        self.system = system
        self._collected: list[list[Products]] = [[] for _ in range(sides)]

    @abstractmethod
    def x(self, side: int) -> Array:
        """The iterate. The next move may overwrite it."""

    @abstractmethod
    def q(self, side: int) -> Array:
        """A times the direction. The next move may overwrite it."""

    @abstractmethod
    def restart(self, side: int, x: Array, g: Array) -> None:
        """Go to `x` (None is zero), whose gradient is `g`, and forget the direction."""

    @abstractmethod
    def advance(self, steps: dict[int, float]) -> None:
        """Move each given side by its step along minus its direction."""

    @abstractmethod
    def _gather(self) -> list[tuple[int, Products]]:
        """Reduce the products of all moves since the last call."""

    @abstractmethod
    def release(self) -> None:
        """Free the work vectors. Iterates that `x` has given stay valid."""

    def collect(self, side: int) -> list[Products]:
        """The products after each of a side's moves since it last asked."""
        for owner, products in self._gather():
            self._collected[owner].append(products)
        collected, self._collected[side] = self._collected[side], []
        return collected
