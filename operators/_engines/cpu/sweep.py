"""One step of CG or of a gradient method, in one pass over memory.

With g the gradient, m a diagonal preconditioner, d the direction and q = A d, a step is

    x -= alpha d;   g -= alpha q;   d = m g + beta d;   q = A d;   five inner products.

A gradient method has beta = 0 and stores d alone. The updates run ahead of the product by the
matrix's reach, so the product finds its entries in cache. Each thread owns a range of rows; as
its neighbours read the edges of that range, all edges are updated first.

Inner products are summed in fixed blocks and then in order, so the bits do not depend on the
number of threads.
"""

from typing import Any, NamedTuple

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import claim, give_way, increment, read
from stepsizes.operators._engines.cpu.interleaved import Interleaved, interleave, multiply_all
from stepsizes.operators._engines.cpu.jit import inlined, kernel, subroutine
from stepsizes.operators._engines.cpu.lanes import (
    WIDTH,
    load,
    load_inside,
    prefetch,
    splat,
    store_inside,
    total,
    unless_zero,
)
from stepsizes.operators._engines.cpu.layout import multiply

# Places in `Sweep.signals`, a cache line apart. A claim for each phase and part follows them.
_LINE = 8
_TICKET, _FINISHED, _CLAIMS = 0, _LINE, 2 * _LINE
# This signal leaves out a phase: 1 for the first, 2 for the second.
SKIPPED = _TICKET + 1
# A helper waits about this many microseconds for the next step before it goes to sleep.
_PATIENCE = 600
# How many entries ahead of the updates to fetch.
_AHEAD = 256
# Five sums of this many doubles fit the sixteen registers of AVX2.
_SUM_WIDTH = 8
# Places in `Sweep.scalars`.
_BETA, ALPHA = 5, 6
AT_REST = -1.0


class Sweep(NamedTuple):
    """The vectors of a run, and how to divide the work.

    They have a row for each right-hand side, padded with zeros to a multiple of `WIDTH`.
    """

    x: Array
    g: Array
    d: Array
    q: Array
    m: Array
    """Empty without a preconditioner."""
    scalars: Array
    """For each right-hand side: g.g, g.mg, d.q, q.mq, g.mq, beta, and alpha or `AT_REST`."""
    sums: Array
    """The inner products of each right-hand side and block."""
    cuts: Array
    """Where each thread's rows begin, at multiples of `block`, and where the last ones end."""
    signals: Array
    conjugate: bool
    reach: int
    strip: int
    block: int


def signal_count(parts: int) -> int:
    """The length of `Sweep.signals`."""
    return _CLAIMS + 2 * parts * _LINE


@subroutine
def _update(sweep: Sweep, side: int, begin: int, end: int) -> None:
    m = sweep.m
    x, g, d, q = sweep.x[side], sweep.g[side], sweep.d[side], sweep.q[side]
    alpha = splat(sweep.scalars[side, ALPHA], x, WIDTH)
    beta = splat(sweep.scalars[side, _BETA], x, WIDTH)
    for i in range(begin, end, WIDTH):
        prefetch(x, i + _AHEAD, WIDTH)
        prefetch(d, i + _AHEAD, WIDTH)
        prefetch(q, i + _AHEAD, WIDTH)
        if m.size:
            prefetch(m, i + _AHEAD, WIDTH)
        di, qi = load_inside(d, i, WIDTH), load_inside(q, i, WIDTH)
        mi = load(m, i, WIDTH) if m.size else splat(1, x, WIDTH)
        store_inside(x, i, load_inside(x, i, WIDTH) - alpha * di)
        if sweep.conjugate:
            prefetch(g, i + _AHEAD, WIDTH)
            gi = load_inside(g, i, WIDTH) - alpha * qi
            store_inside(g, i, gi)
            store_inside(d, i, mi * gi + beta * di)
        else:
            store_inside(d, i, di - alpha * (mi * qi))


@inlined
def _advance_block(storage: Any, sweep: Sweep, side: int, begin: int, inner_end: int) -> None:
    """Multiply one block of rows and sum its products, updating the rows ahead on the way."""
    n, m = sweep.cuts[-1], sweep.m
    g, d, q = sweep.g[side], sweep.d[side], sweep.q[side]
    gg = gmg = dq = qmq = gmq = splat(0, d, _SUM_WIDTH)
    for first in range(begin, min(begin + sweep.block, n), sweep.strip):
        last = min(first + sweep.strip, n)
        _update(sweep, side, first + sweep.reach, min(last + sweep.reach, inner_end))
        multiply(storage, d[:n], q[:n], first, last)
        for i in range(first, last, _SUM_WIDTH):
            di, qi = load_inside(d, i, _SUM_WIDTH), load_inside(q, i, _SUM_WIDTH)
            mi = load(m, i, _SUM_WIDTH) if m.size else splat(1, d, _SUM_WIDTH)
            if sweep.conjugate:
                gi = load_inside(g, i, _SUM_WIDTH)
            else:
                gi = unless_zero(di / mi, mi) if m.size else di  # m is 0 past its end
            zi = mi * gi
            gg, gmg, gmq = gg + gi * gi, gmg + gi * zi, gmq + zi * qi
            dq, qmq = dq + di * qi, qmq + qi * (mi * qi)
    sums = sweep.sums[side, begin // sweep.block]
    sums[0], sums[1], sums[2] = total(gg), total(gmg), total(dq)
    sums[3], sums[4] = total(qmq), total(gmq)


@subroutine
def _multiply_together(shared: Interleaved | None, sweep: Sweep, begin: int, inner_end: int) -> int:
    """Do all of a block's work but the sums, if it is `shared`. Return where updates still end."""
    if shared is not None:
        end = min(begin + sweep.block, sweep.cuts[-1])
        ahead_begin, ahead_end = begin + sweep.reach, min(end + sweep.reach, inner_end)
        for side in range(sweep.x.shape[0]):
            if sweep.scalars[side, ALPHA] != AT_REST:
                _update(sweep, side, ahead_begin, ahead_end)
        interleave(shared, sweep.d, ahead_begin, ahead_end)
        multiply_all(shared, sweep.q, begin, end)
        return 0
    return inner_end


@inlined
def _run_part(
    storage: Any, shared: Interleaved | None, sweep: Sweep, phase: int, part: int
) -> None:
    begin, end = sweep.cuts[part], sweep.cuts[part + 1]
    inner_begin = min(begin + sweep.reach, end)
    inner_end = end if end == sweep.cuts[-1] else max(end - sweep.reach, inner_begin)
    if phase == 0:
        for edge_begin, edge_end in ((begin, inner_begin), (inner_end, end)):
            for side in range(sweep.x.shape[0]):
                if sweep.scalars[side, ALPHA] != AT_REST:
                    _update(sweep, side, edge_begin, edge_end)
            interleave(shared, sweep.d, edge_begin, edge_end)
        return
    for first in range(begin, end, sweep.block):
        updates_end = _multiply_together(shared, sweep, first, inner_end)
        # The block of the matrix stays in cache from one right-hand side to the next.
        for side in range(sweep.x.shape[0]):
            if sweep.scalars[side, ALPHA] != AT_REST:
                _advance_block(storage, sweep, side, first, updates_end)


@kernel
def take_part(storage: Any, shared: Interleaved | None, sweep: Sweep, own: int) -> bool:
    """As thread 0, take one step. As any other, help with each step until none comes soon.

    A thread does its own part and then any that nobody has claimed, so a step never waits for a
    helper that is asleep or was never started. The result says whether that happened.

    With `shared`, the products come from there, and `storage` is `Elsewhere`.
    """
    signals, scalars, parts = sweep.signals, sweep.scalars, sweep.cuts.size - 1
    stood_in = False
    for side in range(scalars.shape[0] if own == 0 else 0):
        # Beta needs the next g.mg before the pass that forms g, so it is predicted. The pass then
        # recomputes it, which keeps CG's accuracy (Chen and Carson 2020).
        gmg, qmq, gmq = scalars[side, 1], scalars[side, 3], scalars[side, 4]
        alpha = scalars[side, ALPHA]
        beta = 1 - alpha * (2 * gmq - alpha * qmq) / gmg
        scalars[side, _BETA] = beta if beta > 0 else 0.0
    ticket = increment(signals, _TICKET) + 1 if own == 0 else read(signals, _TICKET)
    while True:
        for phase in range(2 if ticket else 0):
            for turn in range(parts):
                part = (own + turn) % parts
                if claim(signals, _CLAIMS + (2 * part + phase) * _LINE, ticket):
                    if read(signals, SKIPPED) != phase + 1:
                        _run_part(storage, shared, sweep, phase, part)
                    increment(signals, _FINISHED)
                    stood_in |= turn > 0
            while read(signals, _FINISHED) < (2 * ticket - 1 + phase) * parts:
                give_way()
        if own == 0:
            break
        waited = 0
        while read(signals, _TICKET) == ticket:
            waited += 1
            if waited > _PATIENCE:
                return stood_in
            give_way()
        ticket = read(signals, _TICKET)
    for side in range(scalars.shape[0]):
        for product in range(5):
            summed = 0.0
            for block in range(sweep.sums.shape[1]):
                summed += sweep.sums[side, block, product]
            scalars[side, product] = summed
        scalars[side, ALPHA] = AT_REST
    return stood_in
