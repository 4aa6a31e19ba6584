"""Iterations of CG or of a gradient method, each in one pass over memory.

With g the gradient, m a diagonal preconditioner, d the direction and q = A d, one is

    x -= alpha d;   g -= alpha q;   d = m g + beta d;   q = A d;   five inner products.

A gradient method has beta = 0 and stores d alone. The updates run ahead of the matvec by the
matrix's bandwidth, so the matvec finds its entries in cache. Each thread owns a range of rows; as
its neighbours read the edges of that range, all edges are updated first.

Inner products are summed in fixed blocks and then in order, so the bits do not depend on the
number of threads.
"""

import math
from typing import Any, NamedTuple

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.fork_join import fork_join, threaded
from stepsizes.operators._engines.cpu.jit import inlined, kernel, subroutine
from stepsizes.operators._engines.cpu.jobs import job_of
from stepsizes.operators._engines.cpu.lanes import (
    WIDTH,
    load,
    load_inside,
    prefetch,
    splat,
    store,
    store_inside,
    total,
    unless_zero,
)
from stepsizes.operators._engines.cpu.layout import multiply

# How many entries ahead of the updates to fetch.
_AHEAD = 256
# Five sums of this many doubles fit the sixteen registers of AVX2.
_SUM_WIDTH = 8
# Places in `FusedState.scalars`.
_BETA, ALPHA, THRESHOLD = 5, 6, 7
AT_REST = -math.inf


class FusedState(NamedTuple):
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
    """For each column: g.g, g.mg, d.q, q.mq, g.mq, beta, alpha or `AT_REST`, and threshold."""
    sums: Array
    """The inner products of each right-hand side and block."""
    log: Array
    """The first four scalars of each right-hand side, after each iteration of a call."""
    cuts: Array
    """Where each part's rows begin, at multiples of `block`, and where the last ones end."""
    conjugate: bool
    bandwidth: int
    strip: int
    block: int


@threaded
def restart(
    x: Array,
    g: Array,
    d: Array,
    q: Array,
    m: Array,
    cuts: Array,
    new_x: Array,
    new_g: Array,
    first: int,
    last: int,
) -> None:
    """Fill one column's rows, and their padding, where an overflow may have left NaN."""
    for i in range(cuts[first], x.size if last == cuts.size - 1 else cuts[last], WIDTH):
        gi = load(new_g, i, WIDTH)
        store_inside(x, i, load(new_x, i, WIDTH))
        store(g, i, gi)
        store_inside(d, i, load(m, i, WIDTH) * gi if m.size else gi)
        if i + WIDTH > cuts[-1]:
            store(q, i, splat(0, q, WIDTH))


@subroutine
def _update(state: FusedState, column: int, begin: int, end: int) -> None:
    if state.scalars[column, ALPHA] == 0:  # only the matvec and the inner products are wanted
        return
    m = state.m
    x, g, d, q = state.x[column], state.g[column], state.d[column], state.q[column]
    alpha = splat(state.scalars[column, ALPHA], x, WIDTH)
    beta = splat(state.scalars[column, _BETA], x, WIDTH)
    for i in range(begin, end, WIDTH):
        prefetch(x, i + _AHEAD, WIDTH)
        prefetch(d, i + _AHEAD, WIDTH)
        prefetch(q, i + _AHEAD, WIDTH)
        if m.size:
            prefetch(m, i + _AHEAD, WIDTH)
        di, qi = load_inside(d, i, WIDTH), load_inside(q, i, WIDTH)
        mi = load(m, i, WIDTH) if m.size else splat(1, x, WIDTH)
        store_inside(x, i, load_inside(x, i, WIDTH) - alpha * di)
        if state.conjugate:
            prefetch(g, i + _AHEAD, WIDTH)
            gi = load_inside(g, i, WIDTH) - alpha * qi
            store_inside(g, i, gi)
            store_inside(d, i, mi * gi + beta * di)
        else:
            store_inside(d, i, di - alpha * (mi * qi))


@inlined
def _advance_block(
    storage: Any, state: FusedState, column: int, begin: int, inner_end: int
) -> None:
    """Multiply one block of rows and sum its inner products, updating up to `inner_end`."""
    n, m = state.cuts[-1], state.m
    g, d, q = state.g[column], state.d[column], state.q[column]
    gg = gmg = dq = qmq = gmq = splat(0, d, _SUM_WIDTH)
    for first in range(begin, min(begin + state.block, n), state.strip):
        last = min(first + state.strip, n)
        _update(state, column, first + state.bandwidth, min(last + state.bandwidth, inner_end))
        multiply(storage, d[:n], q[:n], first, last)
        if state.conjugate and not m.size:
            # Plain CG has four distinct sums. Its own loop saves 3 to 13% of an iteration.
            for i in range(first, last, _SUM_WIDTH):
                di, qi = load_inside(d, i, _SUM_WIDTH), load_inside(q, i, _SUM_WIDTH)
                gi = load_inside(g, i, _SUM_WIDTH)
                gg, gmq, dq, qmq = gg + gi * gi, gmq + gi * qi, dq + di * qi, qmq + qi * qi
            gmg = gg
            continue
        for i in range(first, last, _SUM_WIDTH):
            di, qi = load_inside(d, i, _SUM_WIDTH), load_inside(q, i, _SUM_WIDTH)
            mi = load(m, i, _SUM_WIDTH) if m.size else splat(1, d, _SUM_WIDTH)
            if state.conjugate:
                gi = load_inside(g, i, _SUM_WIDTH)
            else:
                gi = unless_zero(di / mi, mi) if m.size else di  # m is 0 past its end
            zi = mi * gi
            gg, gmg, gmq = gg + gi * gi, gmg + gi * zi, gmq + zi * qi
            dq, qmq = dq + di * qi, qmq + qi * (mi * qi)
    sums = state.sums[column, begin // state.block]
    sums[0], sums[1], sums[2] = total(gg), total(gmg), total(dq)
    sums[3], sums[4] = total(qmq), total(gmq)


@subroutine
def _inner_rows(state: FusedState, part: int) -> tuple[int, int]:
    """Those of a part that no other part reads."""
    begin, end = state.cuts[part], state.cuts[part + 1]
    inner_begin = min(begin + state.bandwidth, end)
    return inner_begin, end if end == state.cuts[-1] else max(end - state.bandwidth, inner_begin)


@subroutine
def _update_edges(state: FusedState, first: int, last: int) -> None:
    for part in range(first, last):
        inner_begin, inner_end = _inner_rows(state, part)
        for begin, end in ((state.cuts[part], inner_begin), (inner_end, state.cuts[part + 1])):
            for column in range(state.x.shape[0]):
                if state.scalars[column, ALPHA] != AT_REST:
                    _update(state, column, begin, end)


@subroutine
def _advance_parts(storage: Any, state: FusedState, first: int, last: int) -> None:
    for part in range(first, last):
        _advance_part(storage, state, part)


@inlined
def _advance_part(storage: Any, state: FusedState, part: int) -> None:
    begin, end = state.cuts[part], state.cuts[part + 1]
    inner_end = _inner_rows(state, part)[1]
    for first in range(begin, end, state.block):
        # The block of the matrix stays in cache from one right-hand side to the next.
        for column in range(state.x.shape[0]):
            if state.scalars[column, ALPHA] != AT_REST:
                _advance_block(storage, state, column, first, inner_end)


@inlined
def _choose_conjugate_steps(scalars: Array) -> None:
    for column in range(scalars.shape[0]):
        if scalars[column, ALPHA] != AT_REST:
            gmg, qmq, gmq = scalars[column, 1], scalars[column, 3], scalars[column, 4]
            alpha = scalars[column, ALPHA] = gmg / scalars[column, 2]
            # Beta needs the next g.mg before the pass that forms g, so it is predicted. The pass
            # then recomputes it, which keeps CG's accuracy (Chen and Carson 2020).
            beta = 1 - alpha * (2 * gmq - alpha * qmq) / gmg
            scalars[column, _BETA] = beta if beta > 0 else 0.0


@inlined
def _add_up(state: FusedState, iteration: int) -> bool:
    """Total and log an iteration's inner products, and return whether every column may go on."""
    scalars, go_on = state.scalars, True
    for column in range(scalars.shape[0]):
        if scalars[column, ALPHA] != AT_REST:
            for product in range(5):
                summed = 0.0
                for block in range(state.sums.shape[1]):
                    summed += state.sums[column, block, product]
                scalars[column, product] = summed
                if product < 4:
                    state.log[column, iteration, product] = summed
            gg, gmg, dq = scalars[column, 0], scalars[column, 1], scalars[column, 2]
            go_on &= scalars[column, THRESHOLD] < gg < math.inf
            go_on &= 0 < gmg < math.inf and 0 < dq < math.inf
    return go_on


@kernel
def iterate(signals: Array, storage: Any, state: FusedState, most: int) -> int:
    """Take up to `most` CG iterations or, for 0, one with the given alphas. Return how many."""
    phases = (job_of(_update_edges, (state,)), job_of(_advance_parts, (storage, state)))
    taken, go_on = 0, True
    while go_on:
        if most:
            _choose_conjugate_steps(state.scalars)
        for phase in phases:
            fork_join(signals, state.cuts.size - 1, phase)
        go_on = _add_up(state, taken) and taken + 1 < most
        taken += 1
    for column in range(state.scalars.shape[0]):
        state.scalars[column, ALPHA] = AT_REST
    return taken
