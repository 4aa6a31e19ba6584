"""The prolongation for a matrix that nearly annihilates constants."""

from functools import partial

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.rows import Rows
from stepsizes.operators._preconditioners.multigrid.assembly import Accumulator, by_rows

# Longer than the usual 4/3, as the magnitudes overstate the greatest eigenvalue.
_STEP = 1.65


def smoothed(
    connections: Sparse, magnitude: Array, owner: Array, count: int, least: float, workers: int
) -> Sparse:
    """Each aggregate's indicator after a step of Jacobi, without the entries below `least`."""
    n, given = connections.shape[0], (Rows.of(connections), magnitude, owner, least)
    return by_rows(
        lambda: partial(_smooth, *given, Accumulator.of(count + 1, float)),
        (n, count),
        np.float32,
        min(connections.nnz, 4 * n),
        workers,
    )


@kernel
def _smooth(
    connections: Rows,
    magnitude: Array,
    owner: Array,
    least: float,
    row: Accumulator,
    lengths: Array,
    columns: Array,
    values: Array,
    begin: int,
    end: int,
) -> tuple[int, int]:
    sums, is_new, listed = row
    nobody, used = sums.size - 1, uint64(0)
    for i in range(begin, end):
        if used + uint64(connections.starts[i + 1] - connections.starts[i]) >= uint64(columns.size):
            return i, np.int64(used)  # type: ignore[return-value]
        met, first = uint64(0), used
        for k in range(connections.starts[i], connections.starts[i + 1]):
            j = listed[met] = owner[connections.columns[k]]
            met += is_new[j]
            is_new[j] = 0
            sums[j] += connections.values[k]
        own, own_value, factor = owner[i], 1.0, -_STEP / magnitude[i]
        for k in range(met):
            j = listed[k]
            value = factor * sums[j] * (j != nobody)
            sums[j], is_new[j] = 0, 1
            # A dropped entry goes to the row's own aggregate, so that constants stay exact.
            is_kept = (j != own) & (abs(value) >= least)
            columns[used], values[used] = j, value
            used += uint64(is_kept)
            own_value += value * (not is_kept)
        columns[used], values[used] = own, own_value
        used += uint64(own != nobody)
        lengths[i] = used - first
    return end, np.int64(used)  # type: ignore[return-value]
