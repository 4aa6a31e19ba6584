"""The wording that the readers' errors share."""

import reprlib
from collections.abc import Iterable


class AbsenceError(ValueError):
    """A file that could hold a whole system lacks the part that was asked for."""


def line_error(line: int, cause: str) -> ValueError:
    """The error for a fault in a line, counted from 1."""
    return ValueError(f"line {line}: {cause}")


def quote(text: str) -> str:
    """`text` in quotes, shortened to fit a message."""
    return reprlib.repr(text)


def quote_all(names: Iterable[str]) -> str:
    """A list of `names`, shortened to fit a message."""
    shortener = reprlib.Repr()
    shortener.maxstring = 80
    return shortener.repr(list(names))
