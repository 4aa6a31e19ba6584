"""The engine for any operator and library: a step is composed of products and vector operations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.seam import Engine, Leg, Products, System, is_sound

Product = Callable[[Array], Array]

# Under a rounded M, a rule's recurred M g drifts from g. It is formed anew after this many steps.
_REFRESH = 4


@dataclass(slots=True)
class Side:
    """One right-hand side's vectors, and CG's scalars."""

    index: int
    x: Array
    g: Array
    d: Array = None
    q: Array = None
    Mq: Array = None
    steps: int = 0
    gg: Any = None
    gMg: Any = None
    dq: Any = None
    leg: Leg = Leg(-1.0, -1.0)  # noqa: RUF009


class ArrayEngine(Engine):
    """CG's scalars visit the host at once, so a burst ends exactly where it should."""

    def __init__(self, system: System, sides: int) -> None:
        super().__init__(system, sides)
        self.sides: dict[int, Side] = {}
        self._vectors, self._A, self._M = system.vectors, system.A, system.M
        self._reduce = system.vectors.reduce if system.vectors.reductions_are_dear else None
        self._waiting: list[tuple[int, Any]] = []
        """Products that are still on the device, or not yet summed over the ranks."""

    def x(self, side: int) -> Array:
        return self.sides[side].x

    def q(self, side: int) -> Array:
        return self.sides[side].q

    def restart(self, side: int, x: Array, g: Array) -> None:
        vectors = self._vectors
        own = self.sides[side] = Side(side, None, g)
        own.x = vectors.zeros() if x is None else vectors.copy(x)
        own.d = self.system.precondition(g)
        if self.system.conjugate:
            gg = vectors.dot(g, g)
            squares = [gg, vectors.dot(g, own.d) if self._M else gg]
            own.gg, own.gMg = self._reduce(squares) if self._reduce else squares
            own.d = own.d if self._M else vectors.copy(g)
        self.multiply([own])

    def release(self) -> None:
        self.sides.clear()

    def collect(self, side: int) -> list[Products]:
        if self._waiting:
            waiting, self._waiting = self._waiting, []
            values = self._vectors.reduce([value for _, own in waiting for value in own])
            for k, (owner, _) in enumerate(waiting):
                self._arrived[owner].append(tuple(values[4 * k : 4 * k + 4]))  # type: ignore[arg-type]
        return super().collect(side)

    def multiply(self, sides: list[Side]) -> bool:
        """End a step with q = A d and the products. Return whether all of `sides` may go on."""
        vectors, together = self._vectors, len(sides) > 1 and self._A.apply_block
        block = together(vectors.xp.stack([side.d for side in sides], axis=1)) if together else None
        go_on = True
        for column, side in enumerate(sides):
            side.q = self._A.apply(side.d) if block is None else vectors.copy(block[:, column])
            self.nmatvec[side.index] += 1
            if vectors.reductions_are_dear:
                side.x, side.g, side.d, side.q = vectors.settle(side.x, side.g, side.d, side.q)
            if self.system.conjugate:
                go_on &= self._report_conjugate(side)
            else:
                self._report_gradient(side)
        return go_on

    # Conjugate gradients.

    def burst(self, legs: dict[int, Leg], most_steps: int) -> None:
        sides, borrow = [self.sides[index] for index in legs], self._A.borrow
        for side in sides:
            side.leg = legs[side.index]
        if len(sides) == 1 and not self._vectors.reductions_are_dear:
            # None of the user's code runs between a product and its use, so it may be borrowed.
            if self._walk(sides[0], most_steps, borrow or self._A.apply) and borrow:
                sides[0].q = self._vectors.copy(sides[0].q)
            return
        for _ in range(most_steps):
            turned = [side for side in sides if self._walk(side)]
            if not self.multiply(turned) or len(turned) < len(sides):
                break

    def _walk(self, side: Side, steps: int = 1, product: Product | None = None) -> bool:
        """CG's loop. Without a `product` it stops short of the first, which sides then share.

        Returns whether there is a new direction, as there is unless the target was met.
        """
        vectors, M, reduce = self._vectors, self._M, self._reduce
        (target, pause), note = side.leg, self._arrived[side.index].append
        for _ in range(steps):
            side.x, g, gg = vectors.move(side.x, side.g, side.gMg / side.dq, side.d, side.q)
            side.g, side.q, z, gMg = g, None, g, gg
            if M and (reduce or gg > target):  # the last step is spared its use of M
                z = (M.borrow or M.apply)(g)
                gMg = vectors.dot(g, z)
            if reduce:
                gg, gMg = reduce([gg, gMg])
            if gg <= target:
                note((gg, 0.0, 0.0, 0.0))
                return False
            side.d = d = vectors.update(side.d, 1.0, z, gMg / side.gMg)
            side.gg, side.gMg, z = gg, gMg, None
            if product is None:
                break
            side.q = product(d)
            side.dq = dq = vectors.dot(d, side.q)
            self.nmatvec[side.index] += 1
            note(products := (gg, gMg, dq, dq))
            if not (gg > pause and is_sound(products)):
                break
        return True

    def _report_conjugate(self, side: Side) -> bool:
        dq = self._vectors.dot(side.d, side.q)
        side.dq = dq = self._reduce([dq])[0] if self._reduce else dq
        products = side.gg, side.gMg, dq, dq
        self._arrived[side.index].append(products)
        return side.gg > side.leg.pause and is_sound(products)

    # Step rules.

    def advance(self, steps: dict[int, float]) -> None:
        vectors, M, sides = self._vectors, self._M, []
        for index, step in steps.items():
            sides.append(side := self.sides[index])
            side.x, side.g, side.gg = vectors.move(side.x, side.g, step, side.d, side.q)
            side.q = None
            # M q was needed for the short step; reusing it keeps to one use of M for each step.
            side.steps += 1
            if side.Mq is not None and not (M and M.is_rounded and side.steps % _REFRESH == 0):
                side.d = vectors.update(side.d, -step, side.Mq)
            else:
                side.d = side.g if M is None else M.apply(side.g)
        self.multiply(sides)

    def _report_gradient(self, side: Side) -> None:
        vectors, M, g, d, q = self._vectors, self._M, side.g, side.d, side.q
        gg = vectors.dot(g, g) if side.gg is None else side.gg
        if M is None:
            gMg, qMq = gg, vectors.dot(q, q)
        elif M.is_diagonal:
            gMg, qMq = vectors.dot(g, d), vectors.weighted_square(q, M.diagonal())
        else:
            side.Mq = M.apply(q)
            gMg, qMq = vectors.dots((g, d), (q, side.Mq))
        products = gg, gMg, vectors.dot(d, q), qMq
        if vectors.reductions_are_dear:
            self._waiting.append((side.index, products))
        else:
            self._arrived[side.index].append(products)
