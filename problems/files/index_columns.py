"""Keep the node and row numbers in a table of loads from being taken for right-hand sides."""

import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stepsizes.problems.files.errors import line_error
from stepsizes.problems.files.table_cells import INDEX_NAME, Cells

COORDINATES = (
    "a table of coordinates, such as 'i j value' or 'node,dof,load', does not give the order "
    "of the unknowns; write one value on each line, or save it as Matrix Market"
)

_COMPONENT_NAMES = ("dir", "direction", "component")
_IF_DATA = "if all columns are right-hand sides, head them b1, b2 and so on"
_UNSIGNED_REAL = re.compile(r"[\d.][^ijIJ]*")  # nobody writes an index as +1 or 1+0j
# With fewer rows than this, small integers fall into a pattern by chance.
_BEYOND_CHANCE = 8


@dataclass(frozen=True)
class Columns:
    """The numbers of a table, which are its `cells` from row `top` and column `left` on."""

    table: NDArray[Any]
    cells: Cells
    top: int
    left: int

    @property
    def first(self) -> list[str]:
        """The first row as it is written."""
        return self._row(0)[1][self.left :]

    def error(self, cause: str, row: int = 0) -> ValueError:
        """The error for a fault in a row of the table."""
        return line_error(self._row(row)[0], cause)

    def have_fractions_beside(self, chosen: list[int]) -> bool:
        """Whether another column holds a number that is not whole."""
        others = np.delete(self.table, chosen, axis=1)
        return bool((others != others.real.round()).any())

    def are_digits(self, chosen: list[int]) -> bool:
        """Whether these columns are written with no point or exponent."""
        rows = islice(self.cells, self.top, None)
        return all(row[self.left + k].isdigit() for _, row in rows for k in chosen)

    def stand_out(self, chosen: list[int]) -> bool:
        """Whether these columns of whole numbers differ from the rest, in value or spelling."""
        others = [cell for k, cell in enumerate(self.first) if k not in chosen]
        has_points = all("." in cell or "," in cell for cell in others)
        return self.have_fractions_beside(chosen) or (has_points and self.are_digits(chosen))

    def _row(self, row: int) -> tuple[int, list[str]]:
        return next(islice(self.cells, self.top + row, None))


def are_indices(values: NDArray[Any]) -> NDArray[np.bool]:
    """Which values are whole and not negative."""
    return np.asarray(np.isfinite(values) & (values == np.floor(abs(values))))


def are_distinct(rows: NDArray[Any]) -> bool:
    """Whether no row repeats."""
    return _ascend(rows[np.lexsort(rows.T[::-1])])


def are_sorted(pairs: NDArray[Any]) -> bool:
    """Whether pairs of indices ascend by rows or by columns, with no repeats."""
    return _ascend(pairs) or _ascend(pairs[:, ::-1])


def without_indices(columns: Columns, names: list[str]) -> NDArray[Any]:
    """Drop the columns whose `names` mark them as indices, and refuse others that look so."""
    table = columns.table
    height, width = table.shape
    is_whole = [are_indices(abs(column)).all() for column in table.T]
    marked = [k for k, name in enumerate(names[:width]) if is_whole[k] and _marks(name, k, names)]
    _check_has_values(columns, names, marked)
    if len(names) != width or width == 1:
        names, marked = [""] * width, []

    marked.sort(key=lambda k: not names[k].startswith("n"))  # dofs vary within a node
    keys = table[:, marked].real
    if marked and not (_ascend(keys) or len(marked) == 1):
        raise columns.error(_out_of_order(" and ".join(names[k] for k in marked)))
    for k in marked if len(marked) == 1 else ():
        check_order(columns, table[:, k].real, names[k])
    stems = {name.rstrip("0123456789") for k, name in enumerate(names) if k not in marked}
    is_declared_data = len(stems) == 1 and "" not in stems and len(set(names)) == width
    if min(height, width - len(marked)) > 1 and not is_declared_data:
        _check_unmarked(columns, marked)
    return np.delete(table, marked, axis=1) if marked else table


def check_order(columns: Columns, labels: NDArray[Any], name: str) -> None:
    """Refuse row numbers that fall. Dropping them would give the values to other unknowns."""
    if (falls := np.flatnonzero(np.diff(labels) < 0)).size:
        raise columns.error(_out_of_order(name), falls[0] + 1)


def _out_of_order(name: str) -> str:
    return (
        f"the lines are not in the order of their {name}; "
        "sort them, or keep only the values, in the order of the unknowns"
    )


def _marks(name: str, column: int, names: list[str]) -> bool:
    if name in _COMPONENT_NAMES:
        return column > 0 and bool(INDEX_NAME.fullmatch(names[column - 1]))
    return bool(INDEX_NAME.fullmatch(name)) and (name != "i" or column == 0)  # I is a current


def _check_has_values(columns: Columns, names: list[str], marked: list[int]) -> None:
    table = columns.table
    width = table.shape[1]
    has_empty_end = columns.cells.lines[-1].rstrip().endswith((",", ";", '""'))
    if len(marked) == width:
        is_empty = has_empty_end or width > 1 or counts_up(table[:, 0])
        is_empty |= len(names) > width and len(table) > 1 and _ascend(table.real)
    else:
        is_empty = has_empty_end and width == 1 and len(table) > 1 and counts_up(table[:, 0])
    if is_empty:
        raise columns.error(
            "the values are missing, and only node or row numbers are left; "
            "fill them in, or if these are the values put them in a lone column headed b"
        )


def _check_unmarked(columns: Columns, marked: list[int]) -> None:
    is_plain = [bool(_UNSIGNED_REAL.fullmatch(cell)) for cell in columns.first]
    is_index = np.logical_and(are_indices(columns.table).all(axis=0), is_plain)
    last = len(is_index) - 1
    if marked and are_distinct(columns.table[:, marked].real):
        return  # the marked columns tell the lines apart, so no other is an index
    for pair in ([0, 1], [last - 1, last]) if last > 1 else ():
        if is_index[pair].all() and _are_coordinates(columns, pair):
            raise columns.error(f"{COORDINATES}; {_IF_DATA}")
    for column, place in ((0, "first"), (last, "last")):
        if is_index[column] and not marked and _is_numbering(columns, column):
            raise columns.error(
                f"the {place} column may be data or row numbers; "
                f"if it numbers the rows, delete it or head it 'index'; {_IF_DATA}"
            )


def _are_coordinates(columns: Columns, pair: list[int]) -> bool:
    pairs = columns.table[:, pair].real
    if not are_sorted(pairs):
        return columns.stand_out(pair) and columns.are_digits(pair) and are_distinct(pairs)
    few, many = sorted((np.unique(indices) for indices in pairs.T), key=len)
    is_grid = len(pairs) == few.size * many.size >= 3
    has_components = few.size < len(pairs) and counts_up(few)
    return columns.stand_out(pair) or (has_components and (is_grid or len(pairs) >= _BEYOND_CHANCE))


def _is_numbering(columns: Columns, column: int) -> bool:
    values = columns.table[:, column].real
    if len(values) == 2:
        is_spelled_apart = columns.are_digits([column]) and columns.stand_out([column])
        return counts_up(values) and is_spelled_apart
    if counts_up(np.sort(values) if len(values) >= _BEYOND_CHANCE else values):
        return True
    has_gaps = _ascend(values[:, None]) and columns.are_digits([column])
    return (_is_range(values) or has_gaps) and columns.stand_out([column])


def _ascend(rows: NDArray[Any]) -> bool:
    """Whether each row comes after the one above, as in a dictionary."""
    steps = np.diff(rows, axis=0)
    return bool((steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)] > 0).all())


def _is_range(values: NDArray[Any]) -> bool:
    """Whether these are consecutive numbers, in any order."""
    return bool((np.diff(np.sort(values)) == 1).all())


def counts_up(values: NDArray[Any]) -> bool:
    """Whether these are 0, 1, 2 or 1, 2, 3 and so on."""
    return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))
