"""Read the numbers of a text or CSV table, leaving out its heading and row labels."""

import re
from array import array
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files.errors import line_error, quote
from stepsizes.problems.files.index_columns import (
    COORDINATES,
    Columns,
    check_order,
    counts_up,
    without_indices,
)
from stepsizes.problems.files.numerals import NumberParser
from stepsizes.problems.files.table_cells import INDEX_NAME, Cells
from stepsizes.problems.files.triplets import assemble_triplets, check_no_size_line, lists_entries

_COMPLEX_HEADINGS = (["re", "im"], ["real", "imag"], ["real", "imaginary"])
_COORDINATE_HEADINGS = (["i", "j"], ["row", "col"], ["row", "column"], ["rows", "cols"])
_WHOLE = re.compile(r"[-+]?\d+")
_NUMBERED = re.compile(r"\d+(?:\.0*)?")
_SPELLED_ROWS = 100


def read_table(
    stream: IO[bytes], *, rows: int | None, is_matrix: bool
) -> sparse.csr_array | NDArray[Any]:
    """Read a table as a 2-D array, which is sparse if the table lists a matrix's entries.

    A first row or column may be either numbering or data. That is settled by the heading, by the
    expected number of `rows`, or by a matrix being square, and is otherwise an error.
    """
    cells = Cells(stream)
    line, first = next(iter(cells))
    names = [name.lower() for name in cells.heading]
    labels = _count_label_columns(cells, names, first)
    names = names if len(names) == len(first) - 1 else names[labels:]
    table = _parse(cells, labels)
    pair = next((pair for pair in _COORDINATE_HEADINGS if set(pair) < set(names)), None)
    if pair and 2 <= table.shape[1] <= len(names) == len(set(names)) <= 4:
        if table.shape[1] < len(names):
            raise line_error(line, "a value is missing")
        if not is_matrix:
            raise line_error(line, COORDINATES)
        order = [*map(names.index, pair), *(k for k, name in enumerate(names) if name not in pair)]
        return assemble_triplets(Columns(table[:, order], cells, 0, labels))

    top = 0
    if not labels:
        check_no_size_line(table, line, first)
        top = int(not names and _has_column_numbers(table, cells, rows, is_matrix))
    columns = Columns(table[top:], cells, top, labels)
    if is_matrix and lists_entries(columns):
        return assemble_triplets(columns)
    if labels and all(map(_NUMBERED.fullmatch, words := [row[labels - 1] for _, row in cells])):
        check_order(columns, np.array(words, float), "row labels")
    if names in _COMPLEX_HEADINGS and table.shape[1] == 2:
        return _as_complex(table)
    if not is_matrix and rows is None and not (names or labels) and _is_as_written(columns):
        return columns.table
    values = _dense_matrix(columns, names) if is_matrix else without_indices(columns, names)
    has_parts = values.shape[1] == 2 and names[-2:] in _COMPLEX_HEADINGS
    return _as_complex(values) if has_parts else values


def _is_as_written(columns: Columns) -> bool:
    """Whether this is spelled as format 1 spells a table, which must open whole."""
    spelled = (list(map(repr, row)) for row in columns.table[:_SPELLED_ROWS].tolist())
    return columns.table.shape[1] > 1 and all(
        line.strip() in (",".join(cells), " ".join(cells))
        for line, cells in zip(columns.cells.lines, spelled, strict=False)
    )


def _as_complex(parts: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(parts).view(complex)


def _count_label_columns(cells: Cells, names: list[str], first: list[str]) -> int:
    """How many leading columns are an empty margin, or labels as pandas and R write them."""
    margin = next((column for column, cell in enumerate(first) if cell), 0)
    if margin and len(cells) > 1 and not any(any(row[:margin]) for _, row in cells):
        return margin
    if len(names) == len(first) - 1 > 0:
        return int(cells.starts_with_quoted_name())
    return int(len(names) >= len(first) and len(names) > 1 and names[0] in ("", "unnamed: 0"))


def _has_column_numbers(
    table: NDArray[Any], cells: Cells, rows: int | None, is_matrix: bool
) -> bool:
    """Whether the first row is the 0, 1, 2 that pandas writes above unnamed columns."""
    (height, width), (line, first) = table.shape, next(iter(cells))
    if height == 1 or first != [str(column) for column in range(width)]:
        return False
    if rows is not None or (is_matrix and height == width):
        return rows == len(table) - 1
    if not _none_whole(row for _, row in islice(cells, 1, None)):
        return False
    if is_matrix and height - 1 == width:
        return True
    raise line_error(
        line,
        f"{quote(' '.join(first))} may be data or the column numbers that pandas writes; "
        "delete the line if it is a heading, or write 0.0 for 0",
    )


def _dense_matrix(columns: Columns, names: list[str]) -> NDArray[Any]:
    table = columns.table
    height, width = table.shape
    if columns.left or width == 1:
        return table
    if len(names) == width and INDEX_NAME.fullmatch(names[0]) and columns.are_digits([0]):
        check_order(columns, table[:, 0].real, names[0])
        return np.ascontiguousarray(table[:, 1:])
    is_numbered = 1 < height != width and counts_up(table[:, 0]) and columns.are_digits([0])
    if is_numbered and _none_whole(row[1:] for _, row in columns.cells):
        raise columns.error(
            "the first column may be data or row numbers; "
            "if it numbers the rows delete it or head it 'index', and if not write 1.0 for 1"
        )
    return table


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
        if len(row) > len(first) and cells.lines[0] != cells.lines[0].strip(",;\t"):
            raise line_error(first_line, "a value is missing")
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
