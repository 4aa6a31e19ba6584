"""The vector operations for NumPy: in place, on the BLAS, and without temporaries."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from stepsizes.operators._arrays.ranks import Ranks
from stepsizes.operators._arrays.space import Space
from stepsizes.operators._arrays.types import Array
from stepsizes.operators._arrays.vectors import Vectors

# OpenBLAS starts threads on longer vectors. SciPy's would fight with NumPy's, and would make the
# bits depend on their number, so long vectors go in pieces, which also stay in cache.
_PIECE = 10_000


@cache
def _blas(type_name: str) -> Sequence[Callable[..., Any]]:
    from scipy.linalg.blas import get_blas_funcs

    return get_blas_funcs(("dotc", "axpy", "scal"), dtype=type_name)  # type: ignore[no-any-return]


class HostVectors(Vectors):
    """Scalars are Python floats."""

    on_host = True

    def __init__(self, space: Space, template: Array, ranks: Ranks, workers: int) -> None:
        super().__init__(space, template, ranks, workers)
        self._dot, self._axpy, self._scal = _blas(space.type_name)
        self._pieces = [slice(i, i + _PIECE) for i in range(0, self.size, _PIECE)]
        self._is_short = len(self._pieces) == 1

    def zeros(self) -> Array:
        return np.zeros(self.size, self.dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def settle(self, *vectors: Array) -> tuple[Array, ...]:
        return vectors

    def dot(self, x: Array, y: Array) -> Any:
        if self._is_short:
            return self._dot(x, y).real
        return sum([self._dot(x[piece], y[piece]).real for piece in self._pieces], 0.0)

    def weighted_square(self, x: Array, weights: Array) -> Any:
        return sum([self._dot(x[p], weights[p] * x[p]).real for p in self._pieces], 0.0)

    def largest(self, x: Array) -> Any:
        if not self.size:
            return 0.0
        if self._is_short or self.is_complex:
            return np.maximum.reduce(abs(x))
        return np.maximum(x.max(), -x.min())

    def reduce(self, values: Sequence[Any], maxima: int = 0) -> list[float]:
        return self.ranks.combine(list(map(float, values)), maxima)

    def share(self, values: Sequence[Any]) -> list[Any]:
        return list(map(self.real_type, self.reduce(values)))

    def update(self, y: Array, factor: Any, x: Array, keep: Any = None) -> Array:
        if self._is_short:
            return self._axpy(x, y if keep is None else self._scal(keep, y), self.size, factor)
        y = np.ascontiguousarray(y)  # or the BLAS would work on copies of the pieces
        for piece in self._pieces:
            own = y[piece] if keep is None else self._scal(keep, y[piece])
            self._axpy(x[piece], own, own.size, factor)
        return y

    def move(self, x: Array, g: Array, step: Any, d: Array, q: Array) -> tuple[Array, Array, Any]:
        if not self._is_short:
            return super().move(x, g, step, d, q)
        x, g = self._axpy(d, x, self.size, -step), self._axpy(q, g, self.size, -step)
        return x, g, self._dot(g, g).real
