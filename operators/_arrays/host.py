"""The vector operations for NumPy: in place, on the BLAS, and without temporaries."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from stepsizes.operators._arrays.ranks import Ranks
from stepsizes.operators._arrays.space import Space
from stepsizes.operators._arrays.types import Array, DType
from stepsizes.operators._arrays.vectors import Box, Vectors

# OpenBLAS starts threads on longer vectors. SciPy's would fight with NumPy's, and would make the
# bits depend on their number, so long vectors go in pieces, which also stay in cache.
_PIECE = 10_000
# The same limit for the entries of a block that a matrix product updates.
_BLOCK_PIECE = 250_000
# NumPy aligns to 16 bytes, so wide loads straddle cache lines. With AVX-512 that adds a tenth to an
# iteration of CG on vectors of these lengths, which lie in cache and outweigh Python.
_CACHE_LINE, _WORTH_ALIGNING = 64, range(3000, 50_000)


@cache
def _blas(type_name: str) -> Sequence[Callable[..., Any]]:
    from scipy.linalg.blas import get_blas_funcs

    return get_blas_funcs(("dotc", "axpy", "scal", "gemm"), dtype=type_name)  # type: ignore[no-any-return]


@lru_cache(maxsize=8)
def _pieces(size: int) -> list[slice]:
    return [slice(i, i + _PIECE) for i in range(0, size, _PIECE)]


def transposed(matrix: Array) -> Array:
    """A copy of the transpose in C order, made in pieces that stay in cache."""
    result, is_tall = np.empty(matrix.shape[::-1], matrix.dtype), matrix.shape[0] > matrix.shape[1]
    source, target = (matrix, result.T) if is_tall else (matrix.T, result)
    step = max(_PIECE // max(source.shape[1], 1), 64)
    for first in range(0, len(source), step):
        target[first : first + step] = source[first : first + step]
    return result


class HostVectors(Vectors):
    """Scalars are Python floats."""

    on_host = True

    def __init__(self, space: Space, template: Array, ranks: Ranks, workers: int | None) -> None:
        super().__init__(space, template, ranks, workers)
        self._dot, self._axpy, self._scal, self._gemm = _blas(space.type_name)
        self._pieces = _pieces(self.size)
        self._is_short = len(self._pieces) == 1

    def zeros(self) -> Array:
        return np.zeros(self.size, self.dtype)

    def copy(self, x: Array) -> Array:
        return x.copy()

    def work_vector(self, x: Array, may_share: bool = False) -> Array:
        if self.size not in _WORTH_ALIGNING:
            return x if may_share else x.copy()
        room = np.empty(x.nbytes + _CACHE_LINE, np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(room.data))  # sooner than room.ctypes
        aligned = np.ndarray(self.size, self.dtype, room, -address % _CACHE_LINE)
        aligned[:] = x
        return aligned

    def narrowed(self, x: Array, dtype: DType) -> tuple[Array, float]:
        """A copy in another precision, and about its largest magnitude on this rank."""
        new = x.astype(dtype)
        return new, self.largest(new)

    def widened(self, x: Array) -> Array:
        """The reverse."""
        return x.astype(self.dtype)

    def as_columns(self, vectors: list[Array]) -> Array:
        return transposed(np.stack(vectors))

    def columns_of(self, matrix: Array) -> list[Array]:
        return list(transposed(matrix))

    def settle(self, *vectors: Array) -> tuple[Array, ...]:
        return vectors

    def dot(self, x: Array, y: Array) -> Any:
        if self._is_short:
            return self._dot(x, y).real
        return sum([self._dot(x[piece], y[piece]).real for piece in self._pieces], 0.0)

    def sum(self, x: Array) -> Any:
        return np.add.reduce(x)

    def weighted_square(self, x: Array, weights: Array) -> Any:
        return sum([self._dot(x[p], weights[p] * x[p]).real for p in self._pieces], 0.0)

    def safe_norm(self, x: Array, weights: Array = None) -> float:
        if weights is None or (self._is_short and self.ranks.count == 1):
            return super().safe_norm(x, weights)
        pieces = (weights[p] * x[p] for p in self._pieces)  # which spares a vector's memory
        (square,) = self.reduce([sum([self._dot(own, own).real for own in pieces], 0.0)])
        is_in_range = self.tiny / self.eps**2 < square < self.huge
        return square**0.5 if is_in_range else super().safe_norm(x, weights)

    def largest(self, x: Array) -> Any:
        if not self.size:
            return 0.0
        if self._is_short or self.is_complex:
            sizes = abs(x)
            return sizes[sizes.argmax()]  # it finds a NaN too, and sooner than max does
        return abs(np.maximum(x.max(), -x.min()))  # never -0

    def reduce(self, values: Sequence[Any], maxima: int = 0) -> list[float]:
        floats = [*map(float, values)]
        return floats if type(self.ranks) is Ranks else self.ranks.combine(floats, maxima)

    def extremes(self, x: Array) -> tuple[float, float]:
        if self.ranks.count > 1 or self.is_complex or not self.size:
            return super().extremes(x)
        return float(x[x.argmin()]), float(x[x.argmax()])  # sooner than by min and max

    def allreduce(self, values: Sequence[Any]) -> list[Any]:
        return list(map(self.real_type, self.reduce(values)))

    def update(self, y: Array, factor: Any, x: Array, keep: Any = None) -> Array:
        if self._is_short:
            return self._axpy(x, y if keep is None else self._scal(keep, y), self.size, factor)
        y = np.ascontiguousarray(y)  # or the BLAS would work on copies of the pieces
        for piece in self._pieces:
            own = y[piece] if keep is None else self._scal(keep, y[piece])
            self._axpy(x[piece], own, own.size, factor)
        return y

    def scaled(self, x: Array, factor: float) -> Array:
        return self._scal(factor, x) if self._is_short else super().scaled(x, factor)

    def move(self, x: Array, g: Array, step: Any, d: Array, q: Array) -> tuple[Array, Array, Any]:
        if not self._is_short:
            return super().move(x, g, step, d, q)
        x, g = self._axpy(d, x, self.size, -step), self._axpy(q, g, self.size, -step)
        return x, g, self._dot(g, g).real

    def trial(self, x: Array, g: Array, d: Array, step: float, box: Box | None) -> tuple[Any, Any]:
        if box is not None:
            return super().trial(x, g, d, step, box)
        moved = x - d if step == 1 else x - step * d
        return moved, (self._dot if self._is_short else self.dot)(g, moved - x)

    def secant(
        self, x: Array, g: Array, new_x: Array, raw: Array, scale: float, box: Box | None
    ) -> tuple[Array, list[Any], Any]:
        if box is not None or not self._is_short:
            return super().secant(x, g, new_x, raw, scale, box)
        dot, h = self._dot, raw.copy() if scale == 1 else scale * raw
        s, y, hh = new_x - x, h - g, dot(h, h)
        return h, [dot(s, s), dot(s, y), dot(y, y), dot(h, s), hh, hh], self.largest(h)

    def block(self, rows: int) -> Array:
        return np.zeros((rows, self.size), self.dtype)

    def assign(self, array: Array, k: int, values: Any) -> Array:
        array[k] = values
        return array

    def products(self, block: Array, x: Array) -> Array:
        return block.dot(x) if self.ranks.count == 1 else super().products(block, x)

    def without(self, x: Array, factors: Array, block: Array) -> Array:
        return x - factors.dot(block)

    def deflated(self, block: Array, used: int, s: Array, y: Array) -> Array:
        rows = block[:used]
        factors = self.products(rows, y)
        if 0 < rows.size <= _BLOCK_PIECE:
            self._gemm(-1.0, s[:, None], factors[None], 1.0, rows.T, 0, 0, 1)
        else:
            for row, factor in zip(rows, factors, strict=True):
                self.update(row, -factor, s)
        return block

    def metric_squares(self, b: Array, s: Array, y: Array) -> list[Any]:
        if self._is_short and self.ranks.count == 1:
            return [self._dot(s, b * s), self._dot(y, y / b)]
        return super().metric_squares(b, s, y)

    def reweighted(self, b: Array, s: Array, y: Array, keep: Any, drop: Any, limit: float) -> Array:
        bs = b * s
        bs *= bs
        b = self.update(self.update(y * y, keep, b), -drop, bs)
        return np.minimum(np.maximum(b, 1 / limit), limit)
