"""The vectors of a linear solve, behind the operations that its loop needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from stepsizes.operators._base import Action
from stepsizes.operators._types import Array
from stepsizes.operators._vectors import Vectors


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


@dataclass
class _Side:
    x: Array
    g: Array
    d: Array = None
    q: Array = None
    Mq: Array = None
    gMg: Any = None


class ComposedIterates(Iterates):
    """For any operator and backend: a move is composed of products and vector operations."""

    def __init__(self, system: System, sides: int) -> None:
        super().__init__(system, sides)
        self._sides: dict[int, _Side] = {}
        self._waiting: list[tuple[int, list[Any]]] = []

    def x(self, side: int) -> Array:
        return self._sides[side].x

    def q(self, side: int) -> Array:
        return self._sides[side].q

    def restart(self, side: int, x: Array, g: Array) -> None:
        vectors = self.system.vectors
        self._sides[side] = _Side(vectors.zeros() if x is None else vectors.copy(x), g)
        self._multiply({side: self._turn(self._sides[side])})

    def advance(self, steps: dict[int, float]) -> None:
        update, known = self.system.vectors.update, {}
        for index, step in steps.items():
            side = self._sides[index]
            side.x = update(side.x, -step, side.d)
            side.g = update(side.g, -step, side.q)
            known[index] = self._turn(side, step)
        self._multiply(known)

    def release(self) -> None:
        self._sides.clear()

    def _turn(self, side: _Side, step: float | None = None) -> list[Any]:
        """Form the next direction, and return the products that this needed."""
        system, vectors = self.system, self.system.vectors
        if not system.conjugate:
            # M q was needed for the short step; reusing it keeps to one use of M for each step.
            if step is not None and system.M and not system.M.is_diagonal:
                side.d = vectors.update(side.d, -step, side.Mq)
            else:
                side.d = system.precondition(side.g)
            return []
        z = system.precondition(side.g)
        known = (
            vectors.dots((side.g, side.g), (side.g, z)) if system.M else vectors.dots((z, z)) * 2
        )
        (gMg,) = vectors.share(known[1:])
        side.d = vectors.copy(z) if step is None else vectors.update(side.d, 1.0, z, gMg / side.gMg)
        side.gMg = gMg
        return known

    def _multiply(self, known: dict[int, list[Any]]) -> None:
        system, vectors = self.system, self.system.vectors
        sides = [self._sides[index] for index in known]
        if len(sides) > 1 and system.A.apply_block:
            block = system.A.apply_block(vectors.xp.stack([side.d for side in sides], axis=1))
            products = [vectors.copy(block[:, k]) for k in range(len(sides))]
        else:
            products = [system.A.apply(side.d) for side in sides]
        for (index, scalars), side, q in zip(known.items(), sides, products, strict=True):
            side.x, side.g, side.d, side.q = vectors.settle(side.x, side.g, side.d, q)
            g, d, q = side.g, side.d, side.q
            if system.conjugate:
                scalars += vectors.dots((d, q)) * 2
            elif system.M:
                side.Mq = system.M.apply(q)
                scalars += vectors.dots((g, g), (g, d), (d, q), (q, side.Mq))
            else:
                gg, dq, qq = vectors.dots((g, g), (g, q), (q, q))
                scalars += [gg, gg, dq, qq]
            self._waiting.append((index, scalars))

    def _gather(self) -> list[tuple[int, Products]]:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return []
        values = self.system.vectors.reduce([value for _, own in waiting for value in own])
        return [(side, Products(*values[4 * k : 4 * k + 4])) for k, (side, _) in enumerate(waiting)]


def iterates_for(system: System, sides: int) -> Iterates:
    """An implementation on the sweep kernel where one applies, or else the composed one."""
    A, M, vectors = system.A, system.M, system.vectors
    is_fusable = vectors.in_place and vectors.ranks.count == 1 and (A.layout or A.borrow)
    if not is_fusable or (M and not _is_positive_diagonal(M, vectors)):
        return ComposedIterates(system, sides)
    from stepsizes.operators._fused.iterates import OnePassIterates, TwoPassIterates

    diagonal = M and M.diagonal()
    if A.layout:
        return OnePassIterates(system, sides, A.layout, diagonal)
    return TwoPassIterates(system, sides, diagonal)


def _is_positive_diagonal(M: Action, vectors: Vectors) -> bool:
    if not M.is_diagonal:
        return False
    diagonal = M.diagonal()
    return bool(diagonal.real.min() > 0 and not (vectors.is_complex and diagonal.imag.any()))
