"""Read the numbers of a text or CSV table, leaving out its heading and row labels."""

import re
from array import array
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from stepsizes.problems.files.numerals import NumberParser, line_error, quote
from stepsizes.problems.files.table_cells import Cells

_INDEX_NAMES = {"index", "idx", "id", "i", "row", "node", "dof"}
_COMPLEX_HEADINGS = (["re", "im"], ["real", "imag"], ["real", "imaginary"])
_COORDINATE_HEADINGS = (["i", "j"], ["row", "col"], ["row", "column"])
_WHOLE = re.compile(r"[-+]?\d+")


def read_table(stream: IO[bytes], *, rows: int | None, is_matrix: bool) -> NDArray[Any]:
    """Read a table as a 2-D array.

    A first row or column may be either numbering or data. That is settled by the expected number
    of `rows`, or by a matrix being square, and is otherwise an error.
    """
    cells = Cells(stream)
    line, first = next(iter(cells))
    names = [name.lower() for name in cells.heading]
    if names[:2] in _COORDINATE_HEADINGS and len(first) == 3:
        raise line_error(line, "a table of coordinates is not read; save it as Matrix Market")
    labels = _count_label_columns(cells, names, first)
    table = _parse(cells, labels)
    if names[labels:] in _COMPLEX_HEADINGS and table.shape[1] == 2 and np.isrealobj(table):
        return table.view(complex)
    if labels:
        return table

    height, width = table.shape
    _check_not_triplets(table, line, first)
    if is_matrix and height == width:
        return table
    if not names and height > 1 and first == [str(column) for column in range(width)]:
        if rows == height - 1:
            return table[1:]
        if rows is None and _none_whole(row for _, row in islice(cells, 1, None)):
            if is_matrix and height - 1 == width:
                return table[1:]
            raise line_error(
                line,
                f"{quote(' '.join(first))} may be data or the column numbers that pandas writes; "
                "delete the line if it is a heading, or write 0.0 for 0",
            )
    if width > 1 and _is_numbered(table, cells) and _none_whole(row[1:] for _, row in cells):
        raise line_error(
            line,
            "the first column may be data or row numbers; "
            "if it numbers the rows delete it or head it 'index', and if not write 1.0 for 1",
        )
    return table


def _count_label_columns(cells: Cells, names: list[str], first: list[str]) -> int:
    """How many leading columns are an empty margin or are marked as row labels."""
    margin = next((column for column, cell in enumerate(first) if cell), 0)
    if margin and len(cells) > 1 and not any(any(row[:margin]) for _, row in cells):
        return margin
    if len(names) == len(first) - 1 > 0:
        return int(cells.starts_with_quoted_name())
    if len(names) != len(first) or len(names) == 1:
        return 0
    if names[0] in _INDEX_NAMES:
        return int(all(_WHOLE.fullmatch(row[0]) for _, row in cells))
    return int(names[0] in ("", "unnamed: 0"))


def _parse(cells: Cells, labels: int) -> NDArray[Any]:
    if all(map(str.isascii, cells.lines)):  # NumPy would split 1 234 at a no-break space
        with suppress(ValueError):  # most tables are plain, and NumPy is far faster at those
            plain = np.loadtxt(cells.lines, delimiter=cells.separator, comments=None, ndmin=2)
            return np.ascontiguousarray(plain[:, labels:])

    numbers = NumberParser(comma_is_decimal=cells.separator == ";")
    first_line, first = next(iter(cells))
    parts = array("d")
    is_complex = False
    for line, row in cells:
        if len(row) != len(first):
            raise line_error(
                line,
                f"{quote(' '.join(row))} has {len(row)} column{'s' * (len(row) != 1)} "
                f"but line {first_line} has {len(first)}",
            )
        for cell in row[labels:] or [""]:
            value = numbers.real_or_complex(cell, line)
            is_complex |= isinstance(value, complex)
            parts.extend((value.real, value.imag))
    numbers.finish()
    table = np.frombuffer(parts, complex).reshape(len(cells), -1)
    return np.array(table if is_complex else table.real)


def _none_whole(rows: Iterable[list[str]]) -> bool:
    """Whether every cell is spelled as a float, which sets whole numbers beside them apart."""
    return not any(_WHOLE.fullmatch(cell) for row in rows for cell in row)


def _is_numbered(table: NDArray[Any], cells: Cells) -> bool:
    counts_up = any(np.array_equal(table[:, 0], np.arange(len(table)) + first) for first in (0, 1))
    return len(table) > 1 and counts_up and all(_WHOLE.fullmatch(row[0]) for _, row in cells)


def _check_not_triplets(table: NDArray[Any], line: int, first: list[str]) -> None:
    """Refuse Matrix Market coordinates that have lost their banner."""
    height, width = table.shape
    if width == 3 and height > 3 and first[2] == str(height - 1):
        indices, shape = table[1:, :2].real, table[0, :2].real
        if ((indices >= 1) & (indices <= shape) & (indices == np.floor(indices))).all():
            raise line_error(
                line,
                "this looks like a Matrix Market size line; put a banner such as "
                "'%%MatrixMarket matrix coordinate real general' above it",
            )
