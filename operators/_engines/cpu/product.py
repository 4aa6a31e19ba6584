"""A layout's matvec, on several threads."""

from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.cpu.fork_join import lead, threaded, threads_for
from stepsizes.operators._engines.cpu.lanes import WIDTH, load, splat, store, total
from stepsizes.operators._engines.cpu.layout import Layout, as_reals, for_kernels, multiply

# A block of this many strips is still in cache when b is subtracted from its product.
_STRIPS = 8


class Product:
    """For vectors like these. Sums are formed in blocks, so no bit depends on the threads."""

    def __init__(self, layout: Layout, vectors: Vectors) -> None:
        self._storage, self._block = layout.storage, _STRIPS * layout.strip
        self._blocks = -(-vectors.size * (2 if vectors.is_complex else 1) // self._block)
        self._traffic = layout.nbytes + 2 * vectors.size * vectors.dtype.itemsize
        self._threads = threads_for(vectors, self._traffic)

    def __call__(self, x: Array) -> Array:
        return self._run(x, x[:0], 0)[0]

    def residual(self, x: Array, b: Array) -> tuple[Array, float]:
        """``A x - b`` and its square, in one pass."""
        g, squares = self._run(x, b, self._blocks)
        return g, sum(squares.tolist())

    def _run(self, x: Array, b: Array, sums: int) -> tuple[Array, Array]:
        x, b = for_kernels(x), for_kernels(b)
        y, squares = np.empty_like(x), np.empty(sums)
        arguments = self._storage, as_reals(x), as_reals(y), as_reals(b), squares, self._block
        lead(_multiply_blocks, self._threads, self._traffic, self._blocks, arguments)
        return y, squares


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
