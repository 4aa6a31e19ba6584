"""The product with many right-hand sides at once.

Their directions are copied side by side, so that each entry of the matrix is loaded once and
multiplies a whole cache line. That takes no gathers, whatever the pattern.
"""

from typing import NamedTuple

from numpy import uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import subroutine
from stepsizes.operators._engines.cpu.lanes import lane, load_inside, splat
from stepsizes.operators._engines.cpu.rows import Rows

GROUP = 8


class Interleaved(NamedTuple):
    """A real matrix, and room for the directions."""

    rows: Rows
    copies: Array
    """A row for each `GROUP` of directions: their first entries, then their second, and so on."""


def groups_for(columns: int) -> int:
    """How many groups hold these right-hand sides; 0 if too many of their lanes would be idle."""
    groups = -(-columns // GROUP)
    return groups if columns >= 0.7 * GROUP * groups else 0


@subroutine
def interleave(shared: Interleaved | None, d: Array, begin: int, end: int) -> None:
    """Copy entries `begin` to `end` of each row of `d`. With None, this compiles to nothing."""
    if shared is not None:
        for group in range(shared.copies.shape[0]):
            copies, directions = shared.copies[group], d[GROUP * group :]
            for i in range(begin, end):
                for member in range(GROUP):
                    if member < directions.shape[0]:
                        copies[uint64(GROUP * i + member)] = directions[member, uint64(i)]


@subroutine
def multiply_all(shared: Interleaved | None, q: Array, begin: int, end: int) -> None:
    """Write entries `begin` to `end` of each direction's product to its row of `q`."""
    if shared is None:
        return
    starts, columns, values = shared.rows
    one, two = uint64(1), uint64(2)
    for group in range(shared.copies.shape[0]):
        x, products = shared.copies[group], q[GROUP * group :]
        for i in range(uint64(begin), uint64(end)):
            k, stop = uint64(starts[i]), uint64(starts[i + one])
            even = odd = splat(0, x, GROUP)  # two chains of sums hide each other's latency
            while k + two <= stop:
                j, next_j = GROUP * columns[k], GROUP * columns[k + one]
                even = even + splat(values[k], x, GROUP) * load_inside(x, j, GROUP)
                odd = odd + splat(values[k + one], x, GROUP) * load_inside(x, next_j, GROUP)
                k += two
            if k < stop:
                even = even + splat(values[k], x, GROUP) * load_inside(x, GROUP * columns[k], GROUP)
            total = even + odd
            for member in range(GROUP):
                if member < products.shape[0]:
                    products[member, i] = lane(total, member)
