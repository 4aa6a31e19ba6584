"""The iterates of a linear solve on the one-pass kernel."""

from concurrent.futures import Future
from functools import partial

import numpy as np

from stepsizes.operators._arrays import Array, DType, start
from stepsizes.operators._engines.cpu.interleaved import GROUP, Interleaved, groups_for
from stepsizes.operators._engines.cpu.jit import prepared
from stepsizes.operators._engines.cpu.lanes import WIDTH
from stepsizes.operators._engines.cpu.layout import Elsewhere, Layout, as_reals, for_kernels
from stepsizes.operators._engines.cpu.rows import plain_rows
from stepsizes.operators._engines.cpu.sweep import (
    ALPHA,
    AT_REST,
    SKIPPED,
    Sweep,
    signal_count,
    take_part,
)
from stepsizes.operators._engines.seam import Iterates, Products, System

# Helpers wait inside the kernel, so a part need only outweigh a few cache misses.
_BYTES_PER_PART = 250_000
_BLOCK_ROWS = 1024
# A row of vector work costs about as much as this many entries of the matrix.
_ROW_COST = 4


class OnePassIterates(Iterates):
    """For a matrix with a layout, and a diagonal preconditioner or none."""

    def __init__(self, system: System, sides: int, layout: Layout, diagonal: Array) -> None:
        super().__init__(system, sides)
        vectors = system.vectors
        real = np.finfo(vectors.dtype).dtype
        parts_of_entry = vectors.dtype.itemsize // real.itemsize
        n = self._size = vectors.size * parts_of_entry
        storage, shared = layout.storage, None
        if layout.source is not None and (groups := groups_for(sides)):
            layout = plain_rows(layout.source, False, vectors.workers)
            copies = _aligned_rows(groups, GROUP * n, real, 0)
            storage, shared = Elsewhere(), Interleaved(layout.storage, copies)
        block = _BLOCK_ROWS // layout.strip * layout.strip
        blocks = -(-n // block)
        traffic = layout.nbytes + 8 * n * real.itemsize * sides
        parts = max(1, min(vectors.workers, blocks, traffic // _BYTES_PER_PART))
        m = np.empty(0, real) if diagonal is None else for_kernels(diagonal.real)
        self._sweep = Sweep(
            x=_aligned_rows(sides, n, real, 0),
            g=_aligned_rows(sides, n * system.conjugate, real, 1),
            d=_aligned_rows(sides, n, real, 2),
            q=_aligned_rows(sides, n, real, 3),
            m=m if parts_of_entry == 1 else m.repeat(2),
            scalars=np.full((sides, 8), AT_REST),
            sums=np.zeros((sides, blocks, 8)),
            cuts=_balanced_cuts(layout.work, n, block, parts),
            signals=np.zeros(signal_count(parts), dtype=np.int64),
            conjugate=system.conjugate,
            reach=-(-layout.reach // WIDTH) * WIDTH,
            strip=layout.strip,
            block=block,
        )
        self._take_part = prepared(take_part, storage, shared, self._sweep)
        self._helpers: dict[int, Future[bool] | None] = dict.fromkeys(range(1, parts))
        self._helper_is_missing = True
        self._waiting: list[tuple[int, Products]] = []

    def x(self, side: int) -> Array:
        return self._sweep.x[side, : self._size].view(self.system.vectors.dtype)

    def q(self, side: int) -> Array:
        return self._sweep.q[side, : self._size].view(self.system.vectors.dtype)

    def restart(self, side: int, x: Array, g: Array) -> None:
        sweep, n = self._sweep, self._size
        self.x(side)[:] = 0 if x is None else x
        sweep.q[side] = 0
        if sweep.conjugate:
            sweep.g[side, :n], sweep.d[side] = as_reals(g), 0
        else:
            np.multiply(as_reals(g), sweep.m if sweep.m.size else 1, out=sweep.d[side, :n])
        self.advance({side: 0.0})

    def advance(self, steps: dict[int, float]) -> None:
        self._pass(steps)
        latest = self._sweep.scalars.tolist()
        for side in steps:
            self._waiting.append((side, Products._make(latest[side][:4])))

    def release(self) -> None:
        for helper in self._helpers.values():
            if helper is not None:
                helper.cancel()
        del self._sweep, self._take_part

    def _pass(self, steps: dict[int, float]) -> None:
        for side, alpha in steps.items():
            self._sweep.scalars[side, ALPHA] = alpha
        if self._helper_is_missing:
            self._wake_helpers()
        self._helper_is_missing = self._take_part(0)

    def _wake_helpers(self) -> None:
        for part, helper in self._helpers.items():
            if helper is None or helper.done():
                self._helpers[part] = start(partial(self._take_part, part))

    def _gather(self) -> list[tuple[int, Products]]:
        gathered, self._waiting = self._waiting, []
        return gathered


class TwoPassIterates(OnePassIterates):
    """For the user's own operator: one pass before its product, and one after."""

    def __init__(self, system: System, sides: int, diagonal: Array) -> None:
        # With a reach that spans the vector, the kernel's first phase makes every update.
        super().__init__(system, sides, Layout(Elsewhere(), 2 * system.vectors.size), diagonal)

    def _pass(self, steps: dict[int, float]) -> None:
        sweep, system = self._sweep, self.system
        assert system.A.borrow is not None
        sweep.signals[SKIPPED] = 2
        super()._pass(steps)
        for side in steps:
            d = sweep.d[side, : self._size].view(system.vectors.dtype)
            self.q(side)[:] = system.A.borrow(d)
        sweep.signals[SKIPPED] = 1
        super()._pass(steps)


def _aligned_rows(rows: int, n: int, dtype: DType, stagger: int) -> Array:
    """Zeros whose rows begin on cache lines; each `stagger` has its own place in a page."""
    stride = WIDTH * (-(-n // WIDTH) | 1) if n else 0
    buffer = np.zeros(rows * stride + 4096 // dtype.itemsize, dtype)
    first = (1024 * stagger - buffer.ctypes.data) % 4096 // dtype.itemsize
    return buffer[first : first + rows * stride].reshape(rows, stride)


def _balanced_cuts(work: Array, n: int, block: int, parts: int) -> Array:
    """Cut the rows at multiples of `block` into parts of about equal work."""
    edges = np.append(np.arange(0, n, block), n)
    cost = _ROW_COST * edges
    if work is not None:
        cost = cost + work[edges * (work.size - 1) // n].astype(np.int64)
    shares = np.linspace(0, cost[-1], parts + 1)
    return edges[np.rint(np.interp(shares, cost, np.arange(edges.size))).astype(np.intp)]
