"""Prove, at memory speed, that SciPy will read Matrix Market entries correctly.

SciPy's reader takes the longest number that it can and ignores the rest of the line, so that
``2.5D+03`` becomes 2.5. A regular expression would rule that out, but takes many times longer
than the reading. Instead we match all lines at once. Each class of character becomes a bit
string with one bit per byte, and one more bit string holds a cursor for each line. Adding the
cursors to a class carries each of them to the end of its run of that class.
"""

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint64]

_CLASSES = (b"\n", b" \t\r", b"-", b"+", b".", b"eE")
_ONE, _TOP_BIT = np.uint64(1), np.uint64(63)


def count_clean_lines(text: bytes, integers: int, reals: int) -> tuple[int, int] | None:
    """Count all lines of `text` and those that are not blank; None unless all are clean.

    A clean line is blank, or holds so many integers and then so many reals, written as C
    writes them, and nothing else. `text` must end with a newline.
    """
    digit, newline, blank, minus, plus, point, letter_e = _classify(text)
    line_starts = _advance(newline)
    line_starts[0] |= _ONE
    cursors = _skip_run(line_starts, blank)
    blank_lines = cursors & newline

    # A cursor that meets the wrong character is dropped, and so is missing at the end. Optional
    # characters are skipped by joining them to the run where a cursor stands on them. That lets
    # a number with no digits, such as "-.", get past here; but SciPy refuses those.
    for column in range(integers + reals):
        if column > 0:
            cursors = _skip_run(cursors & blank, blank)
        if column < integers:
            run = (cursors & minus) | digit
            cursors = _skip_run(cursors & run, run)
            continue
        cursors = _skip_run(cursors & (digit | minus | point), (cursors & minus) | digit)
        cursors = _skip_run(cursors, (cursors & point) | digit)
        exponents = cursors & letter_e
        cursors ^= exponents
        cursors |= _skip_run(_skip_one(_advance(exponents), plus | minus) & digit, digit)

    entry_ends = _skip_run(cursors, blank) & newline
    if not np.array_equal(entry_ends | blank_lines, newline):
        return None
    return _count(newline), _count(entry_ends)


def _classify(text: bytes) -> Bits:
    """The bit string of the digits in `text`, then one for each of `_CLASSES`."""
    codes = np.frombuffer(text, np.uint8)
    words = np.zeros((1 + len(_CLASSES), -(-codes.size // 64)), "<u8")
    digits, *others = words.view(np.uint8)[:, : -(-codes.size // 8)]
    offsets = codes - ord("0")  # smaller codes wrap around
    mask = offsets.view(bool)  # reused, to stay in the cache
    digits[:] = np.packbits(np.less(offsets, 10, out=mask), bitorder="little")
    for bits, characters in zip(others, _CLASSES, strict=True):
        for code in characters:
            if code in text:  # much faster than comparing
                bits |= np.packbits(np.equal(codes, code, out=mask), bitorder="little")
    return words


def _count(bits: Bits) -> int:
    return int(np.bitwise_count(bits).sum())


def _advance(cursors: Bits) -> Bits:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _TOP_BIT
    return moved


def _skip_one(cursors: Bits, characters: Bits) -> Bits:
    """Step over one of the `characters`, where there is one."""
    matched = cursors & characters
    return (cursors ^ matched) | _advance(matched)


def _skip_run(cursors: Bits, characters: Bits) -> Bits:
    """Step over any number of the `characters`.

    The carry crosses one word boundary, so a run of more than 64 may drop its cursor. That only
    sends an odd file to the slower parser.
    """
    total = cursors + characters
    total[1:] += (total < cursors)[:-1]
    total &= ~characters
    return total
