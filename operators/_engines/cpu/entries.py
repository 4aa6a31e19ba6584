"""A plain list of entries, for rows so short that the end of each would be mispredicted."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.jit import kernel
from stepsizes.operators._engines.cpu.layout import STRIP, multiplies
from stepsizes.operators._engines.cpu.rows import Rows


class Entries(NamedTuple):
    """CSR arrays, and each entry's row within its strip."""

    starts: Array
    columns: Array
    values: Array
    places: Array

    @classmethod
    def of(cls, rows: Rows) -> "Entries":
        """Add the places to a real matrix."""
        places = np.zeros(rows.columns.size + 1, np.uint8)
        _number(rows.starts, places)
        return cls(*rows, places)


@kernel
def _number(starts: Array, places: Array) -> None:
    for i in range(1, starts.size - 1):
        places[starts[i]] += 1
    place = 0
    for k in range(places.size):
        place += places[k]
        places[k] = place % STRIP


@multiplies(Entries)
def _product(kind: Any) -> Any:
    def multiply(entries: Entries, x: Array, y: Array, begin: int, end: int) -> None:
        starts, columns, values, places = entries
        for i in range(uint64(begin), uint64(end)):
            y[i] = 0
        for origin in range(begin, end, STRIP):
            for k in range(starts[origin], starts[min(origin + STRIP, end)]):
                y[uint64(origin) + places[k]] += values[k] * x[columns[k]]

    return multiply
