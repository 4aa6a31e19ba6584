"""A layout's matvec, on several threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, DType, Vectors
from stepsizes.operators._engines.cpu.fork_join import NO_HELPERS, lead, threaded, threads_for
from stepsizes.operators._engines.cpu.jit import entry
from stepsizes.operators._engines.cpu.lanes import WIDTH, load, splat, store, total
from stepsizes.operators._engines.cpu.layout import Layout, as_reals, for_kernels, multiply

# A block of this many strips is still in cache when b is subtracted from its product.
_STRIPS = 8
_NO_SUMS = np.empty(0)


class Product:
    """For vectors like these. Sums are formed in blocks, so no bit depends on the threads."""

    def __init__(self, layout: Layout, vectors: Vectors) -> None:
        self._storage, self._block = layout.storage, _STRIPS * layout.strip
        self._is_complex = vectors.is_complex
        self._blocks = -(-vectors.size * (2 if vectors.is_complex else 1) // self._block)
        self._traffic = layout.nbytes + 2 * vectors.size * vectors.dtype.itemsize
        self._threads = threads_for(vectors, self._traffic)
        self._kernels: dict[DType, Callable[..., None]] = {}

    def __call__(self, x: Array) -> Array:
        x = for_kernels(x)
        return self._run(x, x[:0], _NO_SUMS)

    def residual(self, x: Array, b: Array) -> tuple[Array, float]:
        """``A x - b`` and its square, in one pass."""
        squares = np.empty(self._blocks)
        return self._run(for_kernels(x), for_kernels(b), squares), sum(squares.tolist())

    def _run(self, x: Array, b: Array, squares: Array) -> Array:
        y = np.empty_like(x)
        vectors = map(as_reals, (x, y, b)) if self._is_complex else (x, y, b)
        arguments = self._storage, *vectors, squares, self._block
        if (kernel := self._kernels.get(x.dtype)) is None:
            kernel = self._kernels[x.dtype] = entry(_multiply_blocks, NO_HELPERS, 0, arguments)
        lead(kernel, self._threads, self._traffic, self._blocks, arguments)
        return y


@threaded
def _multiply_blocks(
    storage: Any, x: Array, y: Array, b: Array, squares: Array, block: int, first: int, last: int
) -> None:
    for k in range(first, last):
        begin, end = k * block, min((k + 1) * block, y.size)
        multiply(storage, x, y, begin, end)
        if b.size:
            square = splat(0, y, WIDTH)
            for i in range(begin, end, WIDTH):
                gi = load(y, i, WIDTH) - load(b, i, WIDTH)
                store(y, i, gi)
                square = square + gi * gi
            squares[k] = total(square)
