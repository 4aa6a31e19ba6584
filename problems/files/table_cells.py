"""Split a text table into its heading and rows of cells, whatever separates them."""

import csv
import re
from array import array
from collections.abc import Iterator
from typing import IO

from stepsizes.problems.files.errors import line_error, quote
from stepsizes.problems.files.streams import decode_line

# Spreadsheets write failed cells with the same character that starts a comment.
_FAILED_CELL = r"#(?:N/A|NV\b|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"^\s*(?:%|//).*|(?:^|\s)(?!{_FAILED_CELL})#.*")
_STARTS_LIKE_DATA = re.compile(
    r"""(?!\[1\][,;\s]|1/[a-zA-Z])[\s"'(\[{,;]*"""  # the first two are units
    rf"(?:[-+]?(?:\.?\d|(?:nan|inf|infinity)j?\b)|(?:n/?a|null|none)\b|{_FAILED_CELL})",
    re.IGNORECASE,
)
_LABELLED_ROW = re.compile(
    r"([^\d,;\t][^,;\t]*)(?:[,;\t] *[-+]?\.?\d[-+.\deE]*)+"
    r"|([^\d\s,;]\S*)(?: +[-+]?\d*\.\d[-+\deE]*)+"  # "Case 2" is a title
)
_EMPTY_ROW = re.compile(r'[\s,;]*(?:""[\s,;]+(?:""[\s,;]*)*)?')
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.][\d.eE+-]*[ij])")
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])\d{1,3}[\xa0\u2009\u202f]\d{3}(?!\d)")
_COMMA_NUMBER = r"[-+]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?"
_COMMA_NUMBERS = re.compile(rf"\s*{_COMMA_NUMBER}(?:\s+{_COMMA_NUMBER})*\s*")
# As two cells, the second would have a leading zero or a mantissa of several whole digits.
_ONLY_DECIMAL = re.compile(r",(?:0\d|\d\d+[eEdD])|-0,")
_GROUPED = re.compile(r"\s*[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+(?:\.\d+)?|(?:\.\d{3})+,\d+)\s*")
INDEX_NAME = re.compile(
    r"i|(?:index|idx|n?id|row|nodes?|dofs?)(?:[ _.-]?(?:id|no|nr|num|number|label|index))?\.?"
)
_MARK = re.compile(rf"{INDEX_NAME.pattern}|im|imag|imaginary")


class Cells:
    """The cells of a table; iterating gives each row's line number and cells.

    Attributes
    ----------
    lines : list of str
        The rows of data, without comments.
    separator : str or None
        What separates the cells; None for white space.
    heading : list of str
        The cells of the last line of text above the numbers, if there is one.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._numbers, self.lines = array("q"), list[str]()
        title = self._collect(stream)
        self.separator = self._find_separator(title)
        self.heading = self._split(title, 0) if title else []

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in zip(self._numbers, self.lines, strict=True):
            yield number, self._split(line, number)

    def starts_with_quoted_name(self) -> bool:
        """Whether the first row starts with a quoted name, as R's ``write.table`` has it."""
        return bool(re.match(r'"[^",.]+"[\s,;]+[^\s"]', self.lines[0]))

    def _collect(self, stream: IO[bytes]) -> str:
        """Keep the lines from the first row of data on, and return the title above them."""
        title, title_line = "", 0
        for number, raw in enumerate(stream, start=1):
            line = decode_line(raw)
            if "#" in line or "%" in line or "//" in line:
                line = _COMMENT.sub("", line)
            if _EMPTY_ROW.fullmatch(line):
                continue
            if self.lines or _is_data(line, title):
                self._numbers.append(number)
                self.lines.append(line)
            elif not _holds_units(line, title):
                title, title_line = line, number
        _check_is_title(title, title_line)
        if not self.lines:
            if title:
                raise line_error(title_line, f"no numbers follow {quote(title)}")
            raise ValueError("the file holds no numbers")
        if _is_index_heading(title) and self.lines[0][0] == title[0] != '"':
            # No labels follow, so it was an indented row that happens to count from zero.
            self._numbers.insert(0, title_line)
            self.lines.insert(0, title)
            return ""
        return title

    def _find_separator(self, title: str) -> str | None:
        first = self.lines[0]
        if ";" in first:
            return ";"
        if "\t" in first.strip() and not re.search(r"\d +[-+.\d]|,\t", first):
            return "\t"
        with_comma = next((i for i, line in enumerate(self.lines) if "," in line), None)
        if with_comma is None:
            return None
        if title and "," not in title and all(map(_GROUPED.fullmatch, self.lines)):
            advice = "remove the thousands separators, or give each column a heading"
            raise line_error(self._numbers[0], f"{quote(first)} may be one number; {advice}")
        if not all(map(_COMMA_NUMBERS.fullmatch, self.lines)):
            return "," if "," in first else None
        if any("," not in line or len(line.split()) > 1 for line in self.lines):
            return None
        # Every line is like "1,5": two whole numbers, or one with a decimal comma.
        if any(map(_ONLY_DECIMAL.search, self.lines)):
            return None
        if title.count(",") == 1 and ", " not in title:
            return ","
        raise line_error(
            self._numbers[0],
            f"{quote(first)} may be one number with a decimal comma or two numbers; "
            "use decimal points, or separate columns with semicolons or spaces",
        )

    def _split(self, line: str, number: int) -> list[str]:
        if number and not line.isascii() and (grouped := _SPACED_THOUSANDS.search(line)):
            raise line_error(number, f"remove the thousands separator in {quote(grouped[0])}")
        if "i" in line or "j" in line:
            line = _SPACED_COMPLEX.sub(r"\1", line)
        if '"' in line:
            if self.separator is None:
                line = line.strip().replace("\t", " ")
            try:
                delimiter = self.separator or " "
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise line_error(number or 1, f"cannot be split into cells: {error}") from None
        elif self.separator is None:
            return line.split()
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        return cells


def _is_data(line: str, title: str) -> bool:
    """Whether `line` is the first row of numbers, given the line of text above it."""
    if _is_index_heading(line) and not _is_index_heading(title):
        return False
    if _STARTS_LIKE_DATA.match(line):
        return True
    # Under a heading whose first cell is blank, rows may start with any label.
    return bool(re.match(r'(?:"")?[,;\t]', title) and re.search(r"[,;\t]\s*[-+]?\.?\d", line))


def _holds_units(line: str, title: str) -> bool:
    """Whether `line` only adds to the heading above it, which marks an index or complex parts."""
    above, own = (re.split(r"[,;\t]", text.replace('"', "")) for text in (title, line))
    above, own = (above, own) if len(above) > 1 else (title.split(), line.split())
    marks = [any(_MARK.fullmatch(cell.strip().lower()) for cell in row) for row in (above, own)]
    return len(above) == len(own) > 1 and (marks[0] or not above[0]) and not marks[1]


def _is_index_heading(line: str) -> bool:
    """Whether `line` is what pandas writes above unnamed columns, such as ``,0,1``."""
    names = re.split(r"[,;\t]", line.replace('"', "").rstrip())
    return len(names) > 1 and names == ["", *map(str, range(len(names) - 1))]


def _check_is_title(line: str, number: int) -> None:
    """Keep a labelled or damaged row of data from being skipped as a title."""
    if line == '""':
        raise line_error(number, "a value is missing")
    if labelled := _LABELLED_ROW.fullmatch(line.replace('"', "").strip()):
        raise line_error(
            number,
            f"{quote(labelled[1] or labelled[2])} is not a number; remove the row labels, "
            "or start the line with # if it is a title",
        )
