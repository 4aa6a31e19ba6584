"""Read lines of numbers under a Fortran format such as ``(1X,8I9)`` or ``(3(1P,E24.16))``."""

import math
import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stepsizes.problems.files.errors import line_error, quote
from stepsizes.problems.files.numerals import NumberParser
from stepsizes.problems.files.streams import decode_line

_DESCRIPTOR = re.compile(
    r"(?:(?P<scale>[-+]?\d{1,2})P|(?P<skip>\d{0,3})X|(?P<repeat>[1-9]\d{0,3})?"
    r"(?P<letter>[IFDG]|E[SN]?)(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?(?=,)),*"
)
_INNERMOST_GROUP = re.compile(r"([1-9]\d{0,3})?\(([^()]*)\)")
_LAST_GROUP = re.compile(r"\d*\((?:[^()]|\([^()]*\))*\)[^()]*$")
# Nested repeats multiply, so their expansion needs a limit. Real lines have under 100 fields.
_LONGEST_EXPANSION = 10**6
_EXPONENT = re.compile(r"[\d.][-+EDQ]")
_NUMBER = re.compile(r"[-+]?[\d.]+(?:[EDQ]?[-+]?\d+)?")
# A punched card has 72 columns of data, and then a sequence number.
_CARD_DATA, _CARD = 72, 80

Lines = Iterator[tuple[int, bytes]]


class Field(NamedTuple):
    """The columns of one number, with any that are skipped before it, and how it is written."""

    start: int
    end: int
    letter: str
    decimals: int
    scale: int


class Format(NamedTuple):
    """The fields of the first line, and of each later one."""

    text: str
    first: list[Field]
    later: list[Field]


def parse_format(text: str) -> Format | None:
    """A format in capitals and without blanks, or None unless it is one of numbers only."""
    body = text[1:-1]
    if not (first := _fields(body, scale=0)):
        return None
    # On a new line Fortran goes back only to the last group, and keeps the scale factor.
    group = _LAST_GROUP.search(body)
    later = _fields(group[0] if group else body, first[-1].scale)
    return Format(text, first, later) if later else None


def _fields(body: str, scale: int) -> list[Field]:
    while group := _INNERMOST_GROUP.search(body):
        inner, repeat = group[2] + ",", int(group[1] or 1)
        if len(body) + len(inner) * repeat > _LONGEST_EXPANSION:
            return []
        body = body[: group.start()] + inner * repeat + body[group.end() :]
    body += ","
    fields: list[Field] = []
    position = start = end = 0
    while position < len(body):
        found = _DESCRIPTOR.match(body, position)
        if found is None or len(fields) > _LONGEST_EXPANSION:
            return []
        position = found.end()
        if found["scale"]:
            scale = int(found["scale"])
        elif not found["letter"]:
            end += int(found["skip"] or 1)
        else:
            for _ in range(int(found["repeat"] or 1)):
                end += int(found["width"])
                decimals = int(found["decimals"] or 0)
                fields.append(Field(start, end, found["letter"], decimals, scale))
                start = end
    return fields


def read_numbers(lines: Lines, form: Format, count: int, what: str) -> NDArray[np.float64]:
    """Read `count` numbers as Fortran would, unless their writer must have meant others."""
    numbers, parser = array("d"), NumberParser()
    # The first number that the format leaves as it is written, and the first that it shifts.
    literal = shifted = None
    while fields := (form.later if numbers else form.first)[: count - len(numbers)]:
        line, raw = next(lines, (0, b""))
        # Writers pad on the left, so a short last line has lost digits.
        if not raw.endswith(b"\n") and len(raw) < fields[-1].end:
            raise ValueError(f"it ends before its {count:,} {what} do; is the file cut short?")
        for cell, field in zip(_split(raw, fields, line), fields, strict=True):
            if field.letter == "I" and not cell.lstrip("+-").isdigit():
                raise line_error(line, f"{quote(cell)} among the {what} is not an integer")
            value = parser.real(cell, line)
            if field.letter != "I" and value and math.isfinite(value):
                places = 0 if "." in cell else field.decimals
                places += field.scale if field.scale and not _EXPONENT.search(cell) else 0
                if places:
                    value /= 10**places
                    shifted = shifted or (line, cell, value, field.letter)
                else:
                    literal = literal or cell
            numbers.append(value)
    parser.finish()
    # Only F is used for implied points on purpose, and then for every number.
    if shifted and (literal or shifted[3] != "F"):
        line, cell, value, _ = shifted
        mixed = (
            f", but {quote(literal)} as it is written: the spellings are mixed" if literal else ""
        )
        raise line_error(
            line,
            f"under {form.text} Fortran reads {quote(cell)} as {value:g}{mixed}; "
            f"write all {what} with a decimal point and an exponent",
        )
    return np.array(numbers)


def _split(raw: bytes, fields: list[Field], line: int) -> list[str]:
    """Go by blanks where they suffice, since SciPy and others miss the width they declare."""
    # Old compilers leave a blank for the plus of an exponent.
    text = decode_line(raw).upper().rstrip().replace("E ", "E+").replace("D ", "D+")
    words, end = text.split(), fields[-1].end
    blanks_suffice = len(words) == len(fields)
    if blanks_suffice and len(text) <= end:
        return words
    cells = [text[field.start : field.end].lstrip() for field in fields]
    if len(text) > end:
        # Fortran ignores the rest of a line, but a number that is too wide must not be cut.
        is_aligned = all(cell and " " not in cell for cell in cells)
        last_runs_on = text[end] != " " and (end, len(text)) != (_CARD_DATA, _CARD)
        if blanks_suffice and (not is_aligned or (last_runs_on and _NUMBER.fullmatch(words[-1]))):
            return words
        if is_aligned:
            return cells
    elif len(text) > fields[-1].start:
        return [cell.rstrip() for cell in cells]
    raise line_error(line, f"expected {len(fields)} fields in {end} columns in {quote(text)}")
