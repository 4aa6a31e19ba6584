"""How a front, and its part of the factor, lie in memory.

A front is stored in panels of `PANEL` columns, each from its diagonal down, with `PROBES` more rows
at the bottom. For each panel of pivots, the factor has the triangle, packed by columns and with the
reciprocals of its diagonal, and then the rectangle below it. So it stores no upper triangle.
"""

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import subroutine
from stepsizes.operators._preconditioners.cholesky.pivots import PROBES

# On finite-element meshes, half this width is about as fast.
PANEL = 128


def front_storage(sizes: Array) -> Array:
    """The entries that fronts of these sizes take."""
    rest = np.remainder(sizes, PANEL)
    return panel_start(sizes, sizes - rest) + rest * (rest + PROBES)


@subroutine
def panel_start(size: int, left: int) -> Array:
    """The place in a front of the panel whose first column is `left`."""
    return left * (2 * (size + PROBES) - left + PANEL) // 2


@subroutine
def stored_before(size: int, column: int) -> int:
    """The entries of a lower triangle of this size that lie to the left of a column."""
    return column * (2 * size - column + 1) // 2
