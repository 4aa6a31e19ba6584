"""The engine for an M that is the inverse of A: one substitution, which the solver then checks."""

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.array_api import ArrayEngine, Column
from stepsizes.operators._engines.interface import InnerProducts, Name, System


class DirectEngine(ArrayEngine):
    """A column's first iteration takes A M g for g, and so needs no matvec.

    All columns share that substitution. One that then fails its check goes on by CG.
    """

    def __init__(self, system: System, columns: int) -> None:
        super().__init__(system, columns)
        self._is_new = [True] * columns
        self._unsolved: list[Column] = []

    def restart(self, column: int, x: Array, g: Array) -> None:
        if not self._is_new[column]:
            return super().restart(column, x, g)
        self._is_new[column] = False
        self.columns[column] = own = Column(column, x, g)
        return self._unsolved.append(own)

    def vector(self, name: Name, column: int) -> Array:
        own = super().vector(name, column)
        return self._vectors.zeros() if own is None and name == "x" else own

    def collect(self, column: int) -> list[InnerProducts]:
        if self._unsolved:
            self._substitute(self._unsolved)
            self._unsolved = []
        return super().collect(column)

    def _substitute(self, columns: list[Column]) -> None:
        vectors, M = self._vectors, self._M
        assert M is not None
        if len(columns) == 1 or M.apply_block is None:
            directions = [M.apply(own.g) for own in columns]
        else:
            gradients = vectors.as_columns([own.g for own in columns])
            directions = vectors.columns_of(M.apply_block(gradients))
        for own, d in zip(columns, directions, strict=True):
            own.d, (gg, gMg) = d, vectors.reduce(vectors.dots((own.g, own.g), (own.g, d)))
            own.gg = gg
            self._arrived[own.index].append(InnerProducts(gg, gMg, gMg, gMg))

    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        vectors, others = self._vectors, {}
        for index, threshold in thresholds.items():
            own = self.columns[index]
            if own.q is not None:
                others[index] = threshold
                continue
            own.x = vectors.scaled(own.d, -1.0) if own.x is None else own.x - own.d
            own.d = own.g = None
            # What is left is rounding, which only a check can see.
            self._arrived[index].append(InnerProducts(0.0, 0.0, 0.0, 0.0))
        if others:
            super().iterate(others, 1 if len(others) < len(thresholds) else max_iterations)
