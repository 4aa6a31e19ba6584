"""Read Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's formats.

SciPy's reader takes only real unsymmetric matrices, and only if no two fields touch.
"""

import re
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files import limits
from stepsizes.problems.files.errors import AbsenceError, line_error, quote
from stepsizes.problems.files.fortran import Lines, parse_format, read_numbers
from stepsizes.problems.files.streams import decode_line
from stepsizes.problems.files.symmetry import SymmetryError, assemble_sparse

_SIGNATURE = re.compile(rb"(?i).*\n[ \d]+\r?\n *[rcipq][suhzr][ae](?: +\d+){3,4} *\r?\n *\(")
_FORMATS = re.compile(r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


def is_harwell_boeing(head: bytes) -> bool:
    """Whether a text that begins so is one of these."""
    return bool(_SIGNATURE.match(head))


def read_harwell_boeing(stream: IO[bytes], *, is_matrix: bool) -> sparse.csr_array | NDArray[Any]:
    """Read the matrix, or else the right-hand sides that follow it."""
    lines = enumerate(stream, start=1)
    _, counts, sizes, layouts = (decode_line(next(lines)[1]).upper() for _ in range(4))
    code, *numbers = sizes.split()
    field, symmetry, storage = list(code)
    rows, columns, entries = map(int, numbers[:3])
    if storage == "E" or field == "Q":
        lack = "element matrices" if storage == "E" else "a pattern whose values are elsewhere"
        raise line_error(3, f"this Boeing file holds {lack}; save the assembled matrix instead")
    if symmetry in _SYMMETRIES and rows != columns:
        raise line_error(3, f"a {_SYMMETRIES[symmetry]} matrix cannot be {rows} x {columns}")
    limits.check_implied_size(max(rows, columns), entries, "rows or columns")
    formats = iter(_FORMATS.findall(layouts.replace(" ", "")))
    has_loads = any(map(int, counts.split()[4:]))
    loads = decode_line(next(lines, (5, b""))[1]).upper() if has_loads else ""

    pointers = _read_numbers(lines, next(formats, ""), columns + 1, "column pointers")
    if (pointers[0], pointers[-1]) != (1, entries + 1) or (pointers[1:] < pointers[:-1]).any():
        raise ValueError(f"its column pointers do not rise from 1 to {entries + 1}")
    indices = _read_numbers(lines, next(formats, ""), entries, "row indices")
    if ((indices < 1) | (indices > rows)).any():
        raise ValueError(f"a row index is outside 1 to {rows}")

    def read_values(count: int) -> NDArray[Any]:
        parts = _read_numbers(lines, next(formats, ""), count * (1 + (field == "C")), "values")
        return parts.view(complex) if field == "C" else parts

    values = np.ones(entries) if field == "P" else read_values(entries)
    if not is_matrix and (has_loads or rows == columns > 1):
        if not (full := re.match(r"F\D{2} *(\d+)", loads)):
            cause = "it holds a matrix but no full right-hand side; save b by itself"
            raise (ValueError if has_loads else AbsenceError)(cause)
        return np.ascontiguousarray(read_values(rows * int(full[1])).reshape(-1, rows).T)
    index_type = limits.index_type(max(rows, columns))
    row_of = indices.astype(index_type) - 1
    column_of = np.repeat(np.arange(columns, dtype=index_type), np.diff(pointers).astype(int))
    kind = _SYMMETRIES.get(symmetry, "general")
    try:
        return assemble_sparse((rows, columns), kind, values, row_of, column_of)
    except SymmetryError as error:
        place = int(row_of[error.entry]) + 1, int(column_of[error.entry]) + 1
        raise line_error(3, f"the type says {kind}, but entry {place} contradicts it") from None


def _read_numbers(lines: Lines, layout: str, count: int, what: str) -> NDArray[np.float64]:
    form = parse_format(layout)
    if form is None or (what != "values" and any(field.letter != "I" for field in form.first)):
        raise line_error(
            4, f"the {what} need a format like (16I5) or (4E20.12), not {quote(layout)}"
        )
    return read_numbers(lines, form, count, what)
