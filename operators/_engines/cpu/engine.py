"""The engine on the fused CG kernel: a batch is one call."""

from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, DType
from stepsizes.operators._engines.cpu.fork_join import NO_HELPERS, lead, threads_for
from stepsizes.operators._engines.cpu.fused_cg import (
    ALPHA,
    AT_REST,
    THRESHOLD,
    FusedState,
    iterate,
    restart,
)
from stepsizes.operators._engines.cpu.jit import entry
from stepsizes.operators._engines.cpu.lanes import WIDTH
from stepsizes.operators._engines.cpu.layout import as_reals, for_kernels
from stepsizes.operators._engines.interface import Engine, InnerProducts, Name, System

# Python regains control, for Ctrl-C and the progress bar, after this much traffic: some 50 ms.
_BYTES_PER_BATCH = 500_000_000
_LONGEST_BATCH = 64
_BLOCK_ROWS = 1024
# A row of vector work costs about as much as this many entries of the matrix.
_ROW_COST = 4


class _Workspace:
    """The work vectors for one layout."""

    def __init__(self, system: System, columns: int, m: Array) -> None:
        layout, vectors = system.A.layout, system.vectors
        assert layout is not None
        self._layout = layout  # while it lives, no other layout can have its id
        real = np.dtype(vectors.real_type)
        n = self.size = vectors.size * vectors.dtype.itemsize // real.itemsize
        block = _BLOCK_ROWS // layout.strip * layout.strip
        blocks = -(-n // block)
        traffic = (layout.nbytes + 8 * n * real.itemsize) * columns
        self._parts = min(threads_for(vectors, traffic), blocks)
        self._traffic = traffic
        self.longest_batch = max(1, min(_LONGEST_BATCH, _BYTES_PER_BATCH // traffic))
        self.state = FusedState(
            x=_aligned_rows(columns, n, real, 0),
            g=_aligned_rows(columns, n * system.conjugate, real, 1),
            d=_aligned_rows(columns, n, real, 2),
            q=_aligned_rows(columns, 0, real, 3),
            m=m,
            scalars=np.full((columns, 8), AT_REST),
            sums=np.zeros((columns, blocks, 8)),
            log=np.empty((columns, self.longest_batch, 4)),
            cuts=_balanced_cuts(layout.work, n, block, self._parts),
            conjugate=system.conjugate,
            bandwidth=-(-layout.bandwidth // WIDTH) * WIDTH,
            strip=layout.strip,
            block=block,
        )
        kernel = entry(iterate, NO_HELPERS, layout.storage, self.state, 0)
        # Even one iteration is divided as a batch is, since each part lies in its thread's cache.
        batch_traffic = self.longest_batch * traffic
        self._iterate = partial(lead, kernel, self._parts, batch_traffic, layout.storage)

    def run(self, most: int) -> int:
        """Call the kernel, and return the iterations taken."""
        if not (q := self.state.q).size:  # only now, since a restart holds two other vectors
            self.state = self.state._replace(q=_aligned_rows(len(q), self.size, q.dtype, 3))
        return self._iterate(self.state, most)  # type: ignore[no-any-return]

    def restart(self, column: int, x: Array, g: Array) -> None:
        """Write an iterate and its gradient, as real vectors. An empty `x` is zero."""
        state = self.state
        rows = state.x[column], state.g[column], state.d[column], state.q[column]
        arguments = *rows, state.m, state.cuts, x, g
        lead(restart, self._parts, self._traffic, self._parts, arguments)


class FusedEngine(Engine):
    """For a matrix with a layout, and a diagonal preconditioner or none."""

    def __init__(self, system: System, columns: int, spares: list[Any] | None) -> None:
        super().__init__(system, columns)
        vectors, M = system.vectors, system.M
        m = np.empty(0, vectors.real_type) if M is None else M.diagonal().real
        m = m.repeat(2) if vectors.is_complex else for_kernels(m)
        self._spares, self._dtype = spares, vectors.dtype
        self._fit = id(system.A.layout), columns, system.conjugate, vectors.asked_workers
        # Taking is atomic, so solves in several threads never share a workspace.
        try:
            fit, workspace = (spares or []).pop()
        except IndexError:
            fit = workspace = None
        if fit != self._fit or not _is_same(workspace.state.m, m):
            workspace = None  # frees it first
            workspace = _Workspace(system, columns, m)
        self._workspace: _Workspace = workspace
        self._restarted: dict[int, float] = {}

    def vector(self, name: Name, column: int) -> Array:
        rows = getattr(self._workspace.state, name)
        return rows[column, : self._workspace.size].view(self._dtype)

    def restart(self, column: int, x: Array, g: Array) -> None:
        g = as_reals(for_kernels(g))
        self._workspace.restart(column, g[:0] if x is None else as_reals(for_kernels(x)), g)
        self._restarted[column] = 0.0

    def collect(self, column: int) -> list[InnerProducts]:
        if self._restarted:  # all the columns that have restarted share one pass
            restarted, self._restarted = self._restarted, {}
            self.advance(restarted)
        return super().collect(column)

    def advance(self, steps: dict[int, float]) -> None:
        scalars, log = self._workspace.state.scalars, self._workspace.state.log
        for column, alpha in steps.items():
            scalars[column, ALPHA] = alpha
        self._workspace.run(0)
        for column in steps:
            self._arrived[column].append(InnerProducts(*log[column, 0].tolist()))
            self.nmatvec[column] += 1

    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        scalars, log = self._workspace.state.scalars, self._workspace.state.log
        for column, threshold in thresholds.items():
            scalars[column, ALPHA], scalars[column, THRESHOLD] = 0.0, threshold
        taken = self._workspace.run(min(max_iterations, self._workspace.longest_batch))
        for column in thresholds:
            self._arrived[column] += starmap(InnerProducts, log[column, :taken].tolist())
            self.nmatvec[column] += taken

    def release(self) -> None:
        if self._spares is not None:
            self._spares[:] = [(self._fit, self._workspace)]
        del self._workspace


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
    goals = np.linspace(0, cost[-1], parts + 1)
    return edges[np.rint(np.interp(goals, cost, np.arange(edges.size))).astype(np.intp)]
