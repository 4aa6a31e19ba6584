"""The engine for any operator and library."""

from dataclasses import dataclass
from typing import Any

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.seam import Iterates, Products, System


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
