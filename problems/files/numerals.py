"""Read numbers as C, Fortran, NumPy, MATLAB and spreadsheets spell them."""

import re

from stepsizes.problems.files.errors import line_error, quote

# Fortran writes D for E, and drops the letter when the exponent has three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[-+]?\d)|(?<=[\d.])(?=[-+]\d{3}$)")
_IMAGINARY = re.compile(r"\(?(.*(?:[\d.]|nan|inf))[ij]\)?", re.IGNORECASE)
# Each part of the number is whole, or has three digits after its one comma.
_MAYBE_THOUSANDS = re.compile(r"(?:[-+]*(?:[1-9]\d{0,2},\d{3}|\d+)(?=[-+]|$)){1,2}")


class NumberParser:
    """Parses the numbers of one file, and checks that its commas can only be decimal marks.

    Call `finish` after the last number.
    """

    def __init__(self, *, comma_is_decimal: bool = False) -> None:
        self._comma_is_decimal = comma_is_decimal
        self._first_comma: tuple[int, str] | None = None
        self._first_point: tuple[int, str] | None = None

    def real(self, cell: str, line: int) -> float:
        """The real number in `cell`."""
        try:
            return _parse_real(self._with_points(cell, line))
        except ValueError:
            raise _not_a_number(cell, line) from None

    def real_or_complex(self, cell: str, line: int) -> float | complex:
        """The number in `cell`, which may be written like ``1+2j``, ``(1+2j)`` or ``1+2i``."""
        if not (cell.endswith(("j", "i", "J", "I", ")")) and (found := _IMAGINARY.fullmatch(cell))):
            return self.real(cell, line)
        try:
            return complex(self._with_points(found[1], line).replace("+-", "-") + "j")
        except ValueError:
            raise _not_a_number(cell, line) from None

    def _with_points(self, text: str, line: int) -> str:
        """The text with points for its commas, which `finish` will judge."""
        if "," in text:
            self._first_comma = self._first_comma or (line, text)
            self._comma_is_decimal |= not _MAYBE_THOUSANDS.fullmatch(text)
        elif self._first_point is None and "." in text:
            self._first_point = (line, text)
        return text.replace(",", ".")

    def finish(self) -> None:
        """Refuse the file if a comma or point in it may separate thousands."""
        if self._first_comma is None:
            return
        line, cell = self._first_comma
        if self._first_point is not None:
            other_line, other = self._first_point
            doubt = f"has a comma but {quote(other)} in line {other_line} has a point"
        elif not self._comma_is_decimal:
            doubt = "may have a decimal comma or a thousands separator"
        else:
            return
        raise line_error(
            line, f"{quote(cell)} {doubt}; use decimal points and no thousands separators"
        )


def _parse_real(text: str) -> float:
    if "_" in text:  # only Python takes 1_0 for ten
        raise ValueError(text)
    try:
        return float(text)
    except ValueError:
        if "." not in text and "d" not in text.lower():  # 12-345 is not Fortran's
            raise
        return float(_FORTRAN_EXPONENT.sub("e", text, count=1))


def _not_a_number(cell: str, line: int) -> ValueError:
    if not cell:
        return line_error(line, "a value is missing")
    is_grouped = re.match(r"[-+]?\d{1,3}[.,'\s]\d{3}[.,'\s]", cell)
    advice = "; remove the thousands separators" if is_grouped else ""
    return line_error(line, f"{quote(cell)} is not a number{advice}")
