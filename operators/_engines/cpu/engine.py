"""The engine on the sweep kernel: a burst is one call."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, DType, start
from stepsizes.operators._engines.array_api import Side
from stepsizes.operators._engines.cpu.interleaved import GROUP, Interleaved, groups_for
from stepsizes.operators._engines.cpu.jit import entry
from stepsizes.operators._engines.cpu.lanes import WIDTH
from stepsizes.operators._engines.cpu.layout import Elsewhere, as_reals, for_kernels
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._engines.cpu.sweep import ALPHA, AT_REST, PAUSE, Sweep, take_part
from stepsizes.operators._engines.cpu.team import signal_count
from stepsizes.operators._engines.seam import Engine, Leg, System

# Helpers wait inside the kernel, so a part need only outweigh a few cache misses.
_BYTES_PER_PART = 250_000
# Python regains control, for Ctrl-C and the progress bar, after this much traffic: some 50 ms.
_BYTES_PER_BURST = 500_000_000
_LONGEST_BURST = 64
_BLOCK_ROWS = 1024
# A row of vector work costs about as much as this many entries of the matrix.
_ROW_COST = 4


class _Workshop:
    """The work vectors for one layout, and the threads that help with them."""

    def __init__(self, system: System, sides: int, m: Array, inherited: Sequence[Side]) -> None:
        layout, vectors = system.A.layout, system.vectors
        assert layout is not None
        real = np.dtype(vectors.real_type)
        n = self.size = vectors.size * vectors.dtype.itemsize // real.itemsize
        storage, shared, work, strip = layout.storage, None, layout.work, layout.strip
        if isinstance(layout.source, Rows) and (groups := groups_for(sides)):
            shared = Interleaved(layout.source, _aligned_rows(groups, GROUP * n, real, 0))
            storage, work = Elsewhere(), layout.source.starts
        block = _BLOCK_ROWS // strip * strip
        blocks = -(-n // block)
        traffic = (layout.nbytes + 8 * n * real.itemsize) * sides
        parts = max(1, min(vectors.workers, blocks, traffic // _BYTES_PER_PART))
        self.longest_burst = max(1, min(_LONGEST_BURST, _BYTES_PER_BURST // traffic))

        def rows(name: str, length: int) -> Array:
            # An inherited vector is freed as soon as it is copied, which keeps the peak down.
            table = _aligned_rows(sides, length, real, "xgdq".index(name))
            for side in inherited:
                if length and name != "q":
                    table[side.index, :n] = as_reals(getattr(side, name))
                setattr(side, name, None)
            return table

        for side in inherited:
            side.q = None
        self.sweep = Sweep(
            x=rows("x", n),
            g=rows("g", n * system.conjugate),
            d=rows("d", n),
            q=rows("q", n),
            m=m,
            scalars=np.full((sides, 8), AT_REST),
            sums=np.zeros((sides, blocks, 8)),
            log=np.empty((sides, self.longest_burst, 4)),
            cuts=_balanced_cuts(work, n, block, parts),
            signals=np.zeros(signal_count(parts), dtype=np.int64),
            conjugate=system.conjugate,
            reach=-(-layout.reach // WIDTH) * WIDTH,
            strip=strip,
            block=block,
        )
        fixed = storage, shared, self.sweep
        self._take_part = partial(entry(take_part, *fixed, 0), *fixed)
        self._helpers: dict[int, Future[int] | None] = dict.fromkeys(range(1, parts))
        self._helper_is_missing = parts > 1

    def run(self, task: int) -> int:
        """Lead the kernel's `task`, and return the steps taken."""
        if self._helper_is_missing:
            for part, helper in self._helpers.items():
                if helper is None or helper.done():
                    self._helpers[part] = start(partial(self._take_part, -part))
        taken: int = self._take_part(task)
        self._helper_is_missing = taken < 0
        return abs(taken)

    def dismiss_helpers(self) -> None:
        """Call off those that have not begun. The others leave when no step comes."""
        for part, helper in self._helpers.items():
            if helper is not None and helper.cancel():
                self._helpers[part] = None
        self._helper_is_missing = bool(self._helpers)


class SweepEngine(Engine):
    """For a matrix with a layout, and a diagonal preconditioner or none."""

    def __init__(
        self,
        system: System,
        sides: int,
        shelf: dict[Any, Any] | None,
        inherited: Sequence[Side] = (),
    ) -> None:
        super().__init__(system, sides)
        vectors, M = system.vectors, system.M
        m = np.empty(0, vectors.real_type) if M is None else M.diagonal().real
        m = m.repeat(2) if vectors.is_complex else for_kernels(m)
        self._shelf, self._dtype = shelf, vectors.dtype
        self._fit = id(system.A.layout), sides, system.conjugate, vectors.workers
        # Taking is atomic, so solves in several threads never share a workshop.
        fit, shop = (shelf or {}).pop("workshop", (None, None))
        if inherited or fit != self._fit or not _is_same(shop.sweep.m, m):
            shop = None  # frees it first
            shop = _Workshop(system, sides, m, inherited)
        self._shop: _Workshop = shop
        if inherited:
            self.advance({side.index: 0.0 for side in inherited})
            self._arrived = [[] for _ in range(sides)]

    def x(self, side: int) -> Array:
        return self._shop.sweep.x[side, : self._shop.size].view(self._dtype)

    def q(self, side: int) -> Array:
        return self._shop.sweep.q[side, : self._shop.size].view(self._dtype)

    def restart(self, side: int, x: Array, g: Array) -> None:
        sweep, n = self._shop.sweep, self._shop.size
        self.x(side)[:] = 0 if x is None else x
        if sweep.conjugate:
            sweep.g[side, :n] = as_reals(g)
        if sweep.m.size:
            np.multiply(as_reals(g), sweep.m, out=sweep.d[side, :n])
        else:
            sweep.d[side, :n] = as_reals(g)
        # A run that overflowed may have left NaN in the padding.
        for table in (sweep.x, sweep.g, sweep.d, sweep.q):
            table[side, n:] = 0
        self.advance({side: 0.0})

    def advance(self, steps: dict[int, float]) -> None:
        scalars, log = self._shop.sweep.scalars, self._shop.sweep.log
        for side, alpha in steps.items():
            scalars[side, ALPHA] = alpha
        self._shop.run(0)
        for side in steps:
            self._arrived[side].append(log[side, 0].tolist())
            self.nmatvec[side] += 1

    def burst(self, legs: dict[int, Leg], most_steps: int) -> None:
        scalars, log = self._shop.sweep.scalars, self._shop.sweep.log
        for side, leg in legs.items():
            scalars[side, ALPHA], scalars[side, PAUSE] = 0.0, leg.pause
        taken = self._shop.run(min(most_steps, self._shop.longest_burst))
        for side in legs:
            self._arrived[side] += log[side, :taken].tolist()
            self.nmatvec[side] += taken

    def release(self) -> None:
        self._shop.dismiss_helpers()
        if self._shelf is not None:
            self._shelf["workshop"] = self._fit, self._shop
        del self._shop


def _is_same(a: Array, b: Array) -> bool:
    return a is b or (a.size == b.size and (not a.size or bool((a == b).all())))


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
