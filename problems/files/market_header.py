"""The banner and size line of a Matrix Market file."""

import re
from dataclasses import dataclass
from typing import IO

from stepsizes.problems.files import limits
from stepsizes.problems.files.errors import line_error, quote
from stepsizes.problems.files.streams import decode_line

# After "% ", the word may just as well begin a comment.
_BANNER = re.compile(r"(?i)\s*(?:%*|%+\s+(?=\w+\s+(?:matrix|vector)\b))matrixmarket\b(.*)")
_SIZE = re.compile(r"\+?[0-9]{1,30}")
_VALUES_PER_ENTRY = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_KEYWORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_VALUES_PER_ENTRY),
    "symmetry": ("general", "symmetric", "hermitian", "skew-symmetric"),
}


@dataclass(frozen=True)
class Header:
    """What a file declares about its entries."""

    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    indices_per_entry: int
    size_line: int
    body_offset: int

    @property
    def values_per_entry(self) -> int:
        """How many numbers follow the indices."""
        return _VALUES_PER_ENTRY[self.field]

    @property
    def numbers_per_entry(self) -> int:
        """How many numbers make a line."""
        return self.indices_per_entry + self.values_per_entry

    @property
    def most_entries(self) -> int:
        """`entries`, except that a symmetric array may list both triangles."""
        return self.entries if self.indices_per_entry else self.shape[0] * self.shape[1]


def strip_comment(line: bytes) -> str:
    """The content of a line after the banner; empty if it has none."""
    return decode_line(line).partition("%")[0].partition("#")[0].strip()


def read_header(stream: IO[bytes]) -> Header | None:
    """Read up to the first entry; or, if there is no banner, return None and read nothing."""
    start = stream.tell()
    for number, line in enumerate(stream, start=1):
        text = decode_line(line)
        if banner := _BANNER.match(text):
            return _read_sizes(stream, number, *_parse_keywords(banner[1], number))
        if strip_comment(line):
            break
    stream.seek(start)
    return None


def _parse_keywords(text: str, line: int) -> list[str]:
    words = text.lower().split()
    if len(words) == len(_KEYWORDS) - 1 and words[0] == "vector":
        words.append("general")
    if len(words) != len(_KEYWORDS):
        raise line_error(
            line, "the banner must read like '%%MatrixMarket matrix coordinate real general'"
        )
    for word, (name, known) in zip(words, _KEYWORDS.items(), strict=True):
        if word not in known:
            raise line_error(line, f"unknown {name} {quote(word)}; use one of {', '.join(known)}")
    if words[1:3] == ["array", "pattern"]:
        raise line_error(line, "an array lists values, so its field cannot be 'pattern'")
    return words


def _read_sizes(
    stream: IO[bytes], banner_line: int, kind: str, layout: str, field: str, symmetry: str
) -> Header:
    lines = enumerate(stream, banner_line + 1)
    contents = ((number, text) for number, line in lines if (text := strip_comment(line)))
    line, text = next(contents, (banner_line, ""))
    dimensions = 2 if kind == "matrix" else 1
    is_sparse = layout == "coordinate"
    names = ["rows", "columns"][:dimensions] + ["entries"] * is_sparse
    words = text.split()
    if kind == "vector" and is_sparse and len(words) == 1:  # Lis lists every entry
        words *= 2
    if len(words) != len(names) or not all(map(_SIZE.fullmatch, words)):
        found = quote(text) if text else "the end of the file"
        raise line_error(line, f"expected the size line '{' '.join(names)}', found {found}")

    sizes = dict(zip(names, map(int, words), strict=True))
    rows, columns = sizes["rows"], sizes.get("columns", 1)
    if symmetry != "general" and rows != columns:
        raise line_error(line, f"a {symmetry} matrix must be square, not {rows} x {columns}")
    if is_sparse:
        entries = sizes["entries"]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    try:
        limits.check_implied_size(max(rows, columns), entries, "rows or columns")
    except ValueError as error:
        raise line_error(line, str(error)) from None
    shape = rows, columns
    return Header(field, symmetry, shape, entries, dimensions * is_sparse, line, stream.tell())
