"""The vector operations on threaded kernels, for any operator or objective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, Box, DType, HostVectors
from stepsizes.operators._engines.cpu.fork_join import lead, threaded
from stepsizes.operators._engines.cpu.jit import subroutine
from stepsizes.operators._engines.cpu.lanes import (
    WIDTH,
    cast,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    unless_zero,
)
from stepsizes.operators._engines.cpu.layout import as_reals, for_kernels
from stepsizes.operators._engines.cpu.product import Product

# Sums are formed in blocks of this length and then added in order, whatever the thread count.
_BLOCK = 2048
_PAIRS = 4
# Shorter vectors stay on one thread, where a call of the BLAS takes less time.
_LONG = 40_000


class FusedVectors(HostVectors):
    """Each operation is one pass over memory, on several threads."""

    has_kernels = True

    def plain(self) -> HostVectors:
        plain = object.__new__(HostVectors)
        vars(plain).update(vars(self))
        return plain

    def _run(self, work: Any, outputs: int, *arguments: Any, vectors: int = 3) -> Array:
        size = self.size * (2 if self.is_complex else 1)
        sums = np.empty((outputs, -(-size // _BLOCK)))
        traffic = vectors * self.size * self.dtype.itemsize
        lead(work, self.workers, traffic, sums.shape[1], (*arguments, sums))
        return sums

    def dot(self, x: Array, y: Array) -> Any:
        return super().dot(x, y) if self.size < _LONG else self.dots((x, y))[0]

    def dots(self, *pairs: tuple[Array, Array]) -> list[Any]:
        if self.size < _LONG:
            return super().dots(*pairs)
        results = []
        for first in range(0, len(pairs), _PAIRS):
            group = pairs[first : first + _PAIRS]
            # Padding the tuple to one length spares a compilation for each count.
            flat = tuple(_readable(vector) for pair in group for vector in pair)
            sums = self._run(_dots, len(group), (flat * _PAIRS)[: 2 * _PAIRS])
            results += sums.sum(axis=1).tolist()
        return results

    def update(self, y: Array, factor: Any, x: Array, keep: Any = None) -> Array:
        if self.size < _LONG:
            return super().update(y, factor, x, keep)
        keep = 1.0 if keep is None else float(keep)
        self._run(_update, 0, as_reals(y), keep, float(factor), _readable(x))
        return y

    def move(self, x: Array, g: Array, step: Any, d: Array, q: Array) -> tuple[Array, Array, Any]:
        if self.size < _LONG:
            return super().move(x, g, step, d, q)
        squares = self._run(_move, 1, as_reals(x), as_reals(g), step, _readable(d), _readable(q))
        return x, g, float(squares.sum())

    def residual(self, matvec: Callable[[Array], Array], x: Array, b: Array) -> tuple[Array, Any]:
        if isinstance(matvec, Product):
            return matvec.residual(x, b)
        return super().residual(matvec, x, b)

    def narrowed(self, x: Array, dtype: DType) -> tuple[Array, float]:
        if self.size < _LONG:
            return super().narrowed(x, dtype)
        new = np.empty(self.size, dtype)
        return new, float(self._run(_convert, 1, _readable(x), as_reals(new)).max())

    def widened(self, x: Array) -> Array:
        return super().widened(x) if self.size < _LONG else self.narrowed(x, self.dtype)[0]

    def _limits(self, box: Box | None) -> tuple[Array, Array]:
        return (np.empty(0, self.dtype),) * 2 if box is None else (box.lower, box.upper)

    def trial(self, x: Array, g: Array, d: Array, step: float, box: Box | None) -> tuple[Any, Any]:
        moved = np.empty_like(x)
        return moved, self._run(_trial, 1, x, g, d, step, *self._limits(box), moved).sum()

    def secant(
        self, x: Array, g: Array, new_x: Array, raw: Array, scale: float, box: Box | None
    ) -> tuple[Array, list[Any], Any]:
        new_g = np.empty_like(g)
        sums = self._run(_secant, 7, x, g, new_x, _readable(raw), scale, *self._limits(box), new_g)
        return new_g, sums[:6].sum(axis=1).tolist(), sums[6].max()

    def block(self, rows: int) -> Array:
        # It halves the traffic, and costs iterations only where curvatures differ by about 1e7.
        return np.zeros((rows, self.size), np.float32)

    def products(self, block: Array, x: Array) -> Array:
        sums = self._run(_products, len(block), block, _readable(x), vectors=len(block))
        return self._allreduce_array(sums.sum(axis=1).astype(self.dtype))

    def without(self, x: Array, factors: Array, block: Array) -> Array:
        rest = np.empty(self.size, self.dtype)
        self._run(_without, 0, _readable(x), factors, block, rest, vectors=len(block))
        return rest

    def deflated(self, block: Array, used: int, s: Array, y: Array) -> Array:
        rows = block[:used]
        self._run(_less_outer, 0, rows, self.products(rows, y), s, vectors=len(rows))
        return block

    def metric_squares(self, b: Array, s: Array, y: Array) -> list[Any]:
        return self.allreduce(self._run(_metric_squares, 2, b, s, y).sum(axis=1))

    def reweighted(self, b: Array, s: Array, y: Array, keep: Any, drop: Any, limit: float) -> Array:
        self._run(_reweight, 0, b, s, y, float(keep), float(drop), limit)
        return b


def _readable(x: Array) -> Array:
    return as_reals(for_kernels(x))


@threaded
def _dots(vectors: tuple[Array, ...], sums: Array, first: int, last: int) -> None:
    for block in range(first, last):
        for pair in range(sums.shape[0]):
            x, y = vectors[2 * pair], vectors[2 * pair + 1]
            product = splat(0, x, WIDTH)
            for i in range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH):
                product = product + load(x, i, WIDTH) * load(y, i, WIDTH)
            sums[pair, block] = total(product)


@threaded
def _update(
    y: Array, keep: float, factor: float, x: Array, _: Array, first: int, last: int
) -> None:
    a, b = splat(factor, y, WIDTH), splat(keep, y, WIDTH)
    for i in range(first * _BLOCK, min(last * _BLOCK, y.size), WIDTH):
        store(y, i, b * load(y, i, WIDTH) + a * load(x, i, WIDTH))


@threaded
def _move(
    x: Array, g: Array, step: float, d: Array, q: Array, sums: Array, first: int, last: int
) -> None:
    t = splat(step, x, WIDTH)
    for block in range(first, last):
        square = splat(0, x, WIDTH)
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH):
            store(x, i, load(x, i, WIDTH) - t * load(d, i, WIDTH))
            gi = load(g, i, WIDTH) - t * load(q, i, WIDTH)
            store(g, i, gi)
            square = square + gi * gi
        sums[0, block] = total(square)


@threaded
def _convert(x: Array, new: Array, peaks: Array, first: int, last: int) -> None:
    for block in range(first, last):
        zero = peak = splat(0, x, WIDTH)
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH):
            xi = load(x, i, WIDTH)
            store(new, i, cast(xi, new))
            peak = maximum(peak, maximum(xi, zero - xi))
        peaks[0, block] = largest(peak)


@subroutine
def _limit(limits: Array, i: int) -> Any:
    return splat(limits[0], limits, WIDTH) if limits.size == 1 else load(limits, i, WIDTH)


@threaded
def _trial(
    x: Array,
    g: Array,
    d: Array,
    step: float,
    lower: Array,
    upper: Array,
    moved: Array,
    sums: Array,
    first: int,
    last: int,
) -> None:
    t = splat(step, x, WIDTH)
    for block in range(first, last):
        slope = splat(0, x, WIDTH)
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH):
            xi = load(x, i, WIDTH)
            new = xi - t * load(d, i, WIDTH)
            if lower.size:
                new = minimum(maximum(new, _limit(lower, i)), _limit(upper, i))
            store(moved, i, new)
            slope = slope + load(g, i, WIDTH) * (new - xi)
        sums[0, block] = total(slope)


@threaded
def _secant(
    x: Array,
    g: Array,
    new_x: Array,
    raw: Array,
    scale: float,
    lower: Array,
    upper: Array,
    new_g: Array,
    sums: Array,
    first: int,
    last: int,
) -> None:
    factor, zero = splat(scale, x, WIDTH), splat(0, x, WIDTH)
    for block in range(first, last):
        ss = sy = yy = gs = gg = pp = peak = zero
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH):
            xi, gi = load(new_x, i, WIDTH), factor * load(raw, i, WIDTH)
            store(new_g, i, gi)
            s, y, p = xi - load(x, i, WIDTH), gi - load(g, i, WIDTH), gi
            if lower.size:
                y = unless_zero(y, s)
                low, high = factor * (xi - _limit(upper, i)), factor * (xi - _limit(lower, i))
                p = unless_zero(minimum(maximum(gi, low), high), gi)  # g is 0 past its end
            ss, sy, yy = ss + s * s, sy + s * y, yy + y * y
            gs, gg, pp = gs + gi * s, gg + gi * gi, pp + p * p
            peak = maximum(peak, maximum(p, zero - p))
        sums[0, block], sums[1, block], sums[2, block] = total(ss), total(sy), total(yy)
        sums[3, block], sums[4, block], sums[5, block] = total(gs), total(gg), total(pp)
        sums[6, block] = largest(peak)


@threaded
def _products(rows: Array, x: Array, sums: Array, first: int, last: int) -> None:
    for block in range(first, last):
        for k in range(sums.shape[0]):
            row, product = rows[k], splat(0, x, WIDTH)
            for i in range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH):
                product = product + cast(load(row, i, WIDTH), x) * load(x, i, WIDTH)
            sums[k, block] = total(product)


@threaded
def _without(
    x: Array, factors: Array, rows: Array, rest: Array, _: Array, first: int, last: int
) -> None:
    for block in range(first, last):
        span = range(block * _BLOCK, min((block + 1) * _BLOCK, x.size), WIDTH)
        for i in span:
            store(rest, i, load(x, i, WIDTH))
        for k in range(factors.size):
            row, factor = rows[k], splat(factors[k], x, WIDTH)
            for i in span:
                store(rest, i, load(rest, i, WIDTH) - factor * cast(load(row, i, WIDTH), x))


@threaded
def _less_outer(rows: Array, shares: Array, s: Array, _: Array, first: int, last: int) -> None:
    for block in range(first, last):
        for k in range(shares.size):
            row, share = rows[k], splat(shares[k], s, WIDTH)
            for i in range(block * _BLOCK, min((block + 1) * _BLOCK, s.size), WIDTH):
                store(row, i, cast(cast(load(row, i, WIDTH), s) - share * load(s, i, WIDTH), row))


@threaded
def _metric_squares(b: Array, s: Array, y: Array, sums: Array, first: int, last: int) -> None:
    for block in range(first, last):
        sBs = yHy = splat(0, b, WIDTH)
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, b.size), WIDTH):
            bi, si, yi = load(b, i, WIDTH), load(s, i, WIDTH), load(y, i, WIDTH)
            sBs = sBs + bi * si * si
            yHy = yHy + unless_zero(yi * yi / bi, bi)  # b is 0 past its end
        sums[0, block], sums[1, block] = total(sBs), total(yHy)


@threaded
def _reweight(
    b: Array,
    s: Array,
    y: Array,
    keep: float,
    drop: float,
    limit: float,
    _: Array,
    first: int,
    last: int,
) -> None:
    kept, dropped = splat(keep, b, WIDTH), splat(drop, b, WIDTH)
    low, high = splat(1 / limit, b, WIDTH), splat(limit, b, WIDTH)
    for i in range(first * _BLOCK, min(last * _BLOCK, b.size), WIDTH):
        bi, si, yi = load(b, i, WIDTH), load(s, i, WIDTH), load(y, i, WIDTH)
        store(b, i, minimum(maximum(bi * (kept - dropped * bi * si * si) + yi * yi, low), high))
