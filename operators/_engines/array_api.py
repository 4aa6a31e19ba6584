"""The engine for any operator and library: it composes matvecs and vector operations."""

from dataclasses import dataclass
from typing import Any

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.bound import Matvec
from stepsizes.operators._engines.interface import Engine, InnerProducts, System, is_sound

# Under a rounded M, a rule's recursively updated M g drifts from g. It is formed anew after this
# many iterations.
_REFRESH = 4


@dataclass(slots=True)
class Column:
    """One right-hand side's vectors, and CG's scalars."""

    index: int
    x: Array
    g: Array
    d: Array = None
    q: Array = None
    Mq: Array = None
    nit: int = 0
    gg: Any = None
    gMg: Any = None
    dq: Any = None
    threshold: float = -1.0


class ArrayEngine(Engine):
    """CG's scalars visit the host at once, so a batch ends exactly where it should."""

    columns: dict[int, Column]

    def __init__(self, system: System, columns: int) -> None:
        super().__init__(system, columns)
        self._vectors, self._A, self._M = system.vectors, system.A, system.M
        self._reduce = system.vectors.reduce if system.vectors.reductions_are_expensive else None
        self._waiting: list[tuple[int, Any]] = []
        """Inner products that are still on the device, or not yet summed over the ranks."""

    def restart(self, column: int, x: Array, g: Array) -> None:
        vectors = self._vectors
        g = vectors.work_vector(g, may_share=True)
        own = self.columns[column] = Column(column, None, g)
        own.x = vectors.work_vector(vectors.zeros() if x is None else x, may_share=x is None)
        own.d = self.system.precondition(g)
        if self.system.conjugate:
            gg = vectors.dot(g, g)
            squares = [gg, vectors.dot(g, own.d) if self._M else gg]
            own.gg, own.gMg = self._reduce(squares) if self._reduce else squares
            own.d = vectors.work_vector(own.d, may_share=self._M is not None)
        self.multiply([own])

    def collect(self, column: int) -> list[InnerProducts]:
        if self._waiting:
            waiting, self._waiting = self._waiting, []
            values = self._vectors.reduce([value for _, own in waiting for value in own])
            for k, (owner, _) in enumerate(waiting):
                self._arrived[owner].append(InnerProducts(*values[4 * k : 4 * k + 4]))
        return super().collect(column)

    def multiply(self, columns: list[Column]) -> bool:
        """End an iteration with q = A d and its inner products. Return whether all may go on."""
        vectors, together = self._vectors, len(columns) > 1 and self._A.apply_block
        block = together(vectors.xp.stack([own.d for own in columns], axis=1)) if together else None
        go_on = True
        for place, column in enumerate(columns):
            column.q = self._A.apply(column.d) if block is None else vectors.copy(block[:, place])
            self.nmatvec[column.index] += 1
            if vectors.reductions_are_expensive:
                state = column.x, column.g, column.d, column.q
                column.x, column.g, column.d, column.q = vectors.settle(*state)
            if self.system.conjugate:
                go_on &= self._report_conjugate(column)
            else:
                self._report_gradient(column)
        return go_on

    # Conjugate gradients.

    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        columns, borrow = [self.columns[index] for index in thresholds], self._A.borrow
        for column in columns:
            column.threshold = thresholds[column.index]
        if len(columns) == 1 and not self._vectors.reductions_are_expensive:
            # None of the user's code runs between a matvec and its use, so it may be borrowed.
            if self._cg_loop(columns[0], max_iterations, borrow or self._A.apply) and borrow:
                columns[0].q = self._vectors.copy(columns[0].q)
            return
        for _ in range(max_iterations):
            turned = [column for column in columns if self._cg_loop(column)]
            if not self.multiply(turned) or len(turned) < len(columns):
                break

    def _cg_loop(self, column: Column, count: int = 1, matvec: Matvec | None = None) -> bool:
        """CG's loop. Without a `matvec` it stops short of the first, which columns then share.

        Returns whether there is a new direction, as there is unless the target was met.
        """
        vectors, M, reduce = self._vectors, self._M, self._reduce
        target, note = column.threshold, self._arrived[column.index].append
        for _ in range(count):
            alpha = column.gMg / column.dq
            column.x, g, gg = vectors.move(column.x, column.g, alpha, column.d, column.q)
            column.g, column.q, z, gMg = g, None, g, gg
            if M and (reduce or gg > target):  # the last iteration is spared its use of M
                z = (M.borrow or M.apply)(g)
                gMg = vectors.dot(g, z)
            if reduce:
                gg, gMg = reduce([gg, gMg])
            if gg <= target:
                note(InnerProducts(gg, 0.0, 0.0, 0.0))
                return False
            column.d = d = vectors.update(column.d, 1.0, z, gMg / column.gMg)
            column.gg, column.gMg, z = gg, gMg, None
            if matvec is None:
                break
            column.q = matvec(d)
            column.dq = dq = vectors.dot(d, column.q)
            self.nmatvec[column.index] += 1
            note(products := InnerProducts(gg, gMg, dq, dq))
            if not is_sound(products):
                break
        return True

    def _report_conjugate(self, column: Column) -> bool:
        dq = self._vectors.dot(column.d, column.q)
        column.dq = dq = self._reduce([dq])[0] if self._reduce else dq
        products = InnerProducts(column.gg, column.gMg, dq, dq)
        self._arrived[column.index].append(products)
        return column.gg > column.threshold and is_sound(products)

    # Step rules.

    def advance(self, steps: dict[int, float]) -> None:
        vectors, M, columns = self._vectors, self._M, []
        for index, step in steps.items():
            columns.append(column := self.columns[index])
            moved = vectors.move(column.x, column.g, step, column.d, column.q)
            column.x, column.g, column.gg = moved
            column.q = None
            # M q was needed for the short step; reusing it keeps to one use of M per iteration.
            column.nit += 1
            if column.Mq is not None and not (M and M.is_rounded and column.nit % _REFRESH == 0):
                column.d = vectors.update(column.d, -step, column.Mq)
            else:
                column.d = column.g if M is None else M.apply(column.g)
        self.multiply(columns)

    def _report_gradient(self, column: Column) -> None:
        vectors, M, g, d, q = self._vectors, self._M, column.g, column.d, column.q
        gg = vectors.dot(g, g) if column.gg is None else column.gg
        if M is None:
            gMg, qMq = gg, vectors.dot(q, q)
        elif M.is_diagonal:
            gMg, qMq = vectors.dot(g, d), vectors.weighted_square(q, M.diagonal())
        else:
            column.Mq = M.apply(q)
            gMg, qMq = vectors.dots((g, d), (q, column.Mq))
        products = InnerProducts(gg, gMg, vectors.dot(d, q), qMq)
        if vectors.reductions_are_expensive:
            self._waiting.append((column.index, products))
        else:
            self._arrived[column.index].append(products)
