"""The entries of a Matrix Market file.

SciPy's fast reader converts the numbers, but sees the file only through a filter. Blocks of
lines that are proved clean pass as they are; any other block is respelled, or refused with the
line at fault. So one odd line slows only its block, and SciPy's threads convert one block while
we check the next.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from stepsizes.problems.files.clean_lines import count_clean_lines
from stepsizes.problems.files.errors import line_error, quote
from stepsizes.problems.files.market_header import Header, strip_comment
from stepsizes.problems.files.numerals import NumberParser
from stepsizes.problems.files.streams import loader_options

_BLOCK_BYTES = 2**19
_FORTRAN_TO_C = bytes.maketrans(b"dD", b"ee")
_LEADING_PLUS = re.compile(rb"\+(?<!\S\+)(?=[\d.])")


def read_entries(stream: IO[bytes], header: Header) -> tuple[NDArray[Any], ...]:
    """Read the values and then, if it has them, their rows and columns counted from 0."""
    from scipy.io import mmread  # slow to import, and most programs read no file

    # SciPy allocates what it is told to expect, so count first if the header is in doubt.
    body_bytes = stream.seek(0, io.SEEK_END) - header.body_offset
    has_room = 2 * header.numbers_per_entry * header.entries <= body_bytes + 1
    if not has_room or header.entries != header.most_entries or header.entries == 0:
        header = replace(header, entries=sum(count for _, count in _clean_blocks(stream, header)))
    if header.entries == 0:
        no_values = np.empty(0, complex if header.field == "complex" else float)
        return no_values, np.empty(0, np.int32), np.empty(0, np.int32)

    filled = (text for text, n in _clean_blocks(stream, header) if n)
    blocks = chain([_plain_header(header)], filled)
    # SciPy asks for a kilobyte at a time but takes what it gets, which saves two copies.
    source = SimpleNamespace(read=lambda size: next(blocks, b""))
    try:
        found = mmread(source, **loader_options(mmread))
    except (ValueError, OverflowError) as error:
        # Indices are SciPy's to check. It counts no more lines than we do, so resume from there.
        if place := re.match(r"Line (\d+)", str(error)):
            _respell(_entry_lines(stream, header, skip=int(place[1]) - 4), header, NumberParser())
        raise
    return (found.data, found.row, found.col) if header.indices_per_entry else (found.ravel(),)


def line_of_entry(stream: IO[bytes], header: Header, entry: int) -> int:
    """The line that holds an entry, counted from 0."""
    return next(islice(_entry_lines(stream, header), entry, None))[0]


def _plain_header(header: Header) -> bytes:
    """A header under which SciPy returns the entries as listed, with no mirror images."""
    field = ("pattern", "real", "complex")[header.values_per_entry]
    rows, columns = header.shape
    if header.indices_per_entry:
        layout, sizes = "coordinate", f"{rows} {columns} {header.entries}"
    else:
        layout, sizes = "array", f"{header.entries} 1"
    return f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n".encode()


def _clean_blocks(stream: IO[bytes], header: Header) -> Iterator[tuple[bytes, int]]:
    """Blocks that SciPy reads correctly, each with its number of entries."""
    stream.seek(header.body_offset)
    numbers = NumberParser()
    line, total = header.size_line + 1, 0
    while total <= header.most_entries and (block := _read_whole_lines(stream)):
        clean, lines, entries = _clean(block, line, header, numbers)
        line, total = line + lines, total + entries
        if total <= header.most_entries:
            yield clean, entries
    numbers.finish()

    if total < header.entries:
        raise line_error(
            header.size_line,
            f"{header.entries:,} entries are declared but only {total:,} follow; "
            "is the file cut short?",
        )
    if total not in (header.entries, header.most_entries):
        raise line_error(
            line_of_entry(stream, header, header.entries),
            f"more entries than the {header.entries:,} declared in line {header.size_line}",
        )


def _read_whole_lines(stream: IO[bytes]) -> bytes:
    # Finding the end first saves copying the block to extend it.
    start = stream.tell()
    stream.seek(_BLOCK_BYTES, io.SEEK_CUR)
    size = _BLOCK_BYTES + len(stream.readline())
    stream.seek(start)
    block = stream.read(size)
    # SciPy can crash on a last line that has no newline.
    return block + b"\n" if block and not block.endswith(b"\n") else block


def _clean(
    block: bytes, first_line: int, header: Header, numbers: NumberParser
) -> tuple[bytes, int, int]:
    """Clean a block by the cheapest means, and count its lines and entries."""
    if header.indices_per_entry != 1:  # SciPy reads no sparse vectors
        reals = 0 if "integer" in header.field else header.values_per_entry
        integers = header.numbers_per_entry - reals
        if counts := count_clean_lines(block, integers, reals):
            return block, *counts
        from_fortran = _LEADING_PLUS.sub(b"", block.translate(_FORTRAN_TO_C))
        if counts := count_clean_lines(from_fortran, integers, reals):
            return from_fortran, *counts
    clean = _respell(_with_content(enumerate(io.BytesIO(block), first_line)), header, numbers)
    return clean, block.count(b"\n"), clean.count(b"\n")


def _entry_lines(stream: IO[bytes], header: Header, skip: int = 0) -> Iterator[tuple[int, str]]:
    stream.seek(header.body_offset)
    return _with_content(islice(enumerate(stream, header.size_line + 1), max(skip, 0), None))


def _with_content(lines: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, str]]:
    return ((number, text) for number, line in lines if (text := strip_comment(line)))


def _respell(lines: Iterator[tuple[int, str]], header: Header, numbers: NumberParser) -> bytes:
    """Parse entries one by one, and write them as C would."""
    axes, width = header.indices_per_entry, header.numbers_per_entry
    clean = []
    for line, text in lines:
        cells = text.split()
        if len(cells) != width:
            raise line_error(
                line,
                f"the banner calls for {width} number{'s' * (width > 1)} per line, "
                f"but {quote(text)} has {len(cells)}",
            )
        indices = [_parse_index(cells[axis], header.shape[axis], line) for axis in range(axes)]
        if axes == 1:
            indices.append(1)
        values = [numbers.real(cell, line) for cell in cells[axes:]]
        if "integer" in header.field and not values[0].is_integer():
            raise line_error(
                line, f"{quote(cells[-1])} is not an integer; change the banner's field to 'real'"
            )
        clean.append(" ".join(map(repr, [*indices, *values])) + "\n")
    return "".join(clean).encode()


def _parse_index(cell: str, size: int, line: int) -> int:
    try:
        index = float(cell)  # `savetxt` and MATLAB write indices as 1.0e+00
    except ValueError:
        index = np.nan
    if not index.is_integer() or "_" in cell:
        raise line_error(line, f"the index {quote(cell)} is not an integer")
    if not 1 <= index <= size:
        advice = "; Matrix Market counts from 1" if index == 0 else ""
        raise line_error(line, f"the index {index:.0f} is outside 1 to {size}{advice}")
    return int(index)
