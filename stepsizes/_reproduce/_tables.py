"""A recomputed table: our values beside the published ones, and the verdicts on them."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from importlib.resources import files
from typing import Any

FAILED = math.inf  # the count of a run that did not converge, so that medians still make sense

Band = Callable[[float, float], bool]  # whether ours is close enough to the published value


class Verdict(Enum):
    """From weakest to strongest: a row takes the strongest verdict among its cells."""

    NOT_JUDGED = "not judged"
    AGREES = "agrees"
    ERRATUM = "agrees with erratum"
    DIFFERS = "differs"


@dataclass(frozen=True)
class Cell:
    """One of our numbers. Without a band it is only shown."""

    ours: float
    published: float | None = None
    band: Band | None = None
    corrected: float | None = None

    @property
    def verdict(self) -> Verdict:
        """A misprinted value is judged by its correction."""
        if self.band is None or self.published is None:
            return Verdict.NOT_JUDGED
        if self.corrected is None:
            return Verdict.AGREES if self.band(self.ours, self.published) else Verdict.DIFFERS
        return Verdict.ERRATUM if self.band(self.ours, self.corrected) else Verdict.DIFFERS


@dataclass(frozen=True)
class Row:
    """Cells by column. The bands do not apply to a row that says how it was `scaled_down`."""

    label: str
    cells: dict[str, Cell]
    scaled_down: str = ""

    @property
    def verdicts(self) -> dict[str, Verdict]:
        """The verdict in each column."""
        if self.scaled_down:
            return dict.fromkeys(self.cells, Verdict.NOT_JUDGED)
        return {column: cell.verdict for column, cell in self.cells.items()}

    @property
    def verdict(self) -> Verdict:
        """The verdict on the whole row."""
        return max(self.verdicts.values(), key=list(Verdict).index)


@dataclass(frozen=True)
class Table:
    """A table that has yet to be computed: each of its `jobs` gives one row."""

    name: str
    title: str
    notes: str
    jobs: Sequence[Callable[[], Row]]
    digits: int = 3


def published(table: str) -> list[Any]:
    """The rows of a printed table."""
    text = files(__package__).joinpath("published.json").read_text(encoding="utf-8")
    return list(json.loads(text)["tables"][table]["rows"])


def beside(ours: float, entry: float | list[float], band: Band) -> Cell:
    """A cell for an entry of `published`, which may be a misprint with its correction."""
    if isinstance(entry, list):
        return Cell(ours, entry[0], band, corrected=entry[1])
    return Cell(ours, entry, band)


def within(*, factor: float = 1.0, share: float = 0.0, margin: float = 0.0) -> Band:
    """The widest of a factor either way, a share of the published value, and a margin.

    With no arguments it asks for equality. A failed run agrees only with a failed run.
    """

    def band(ours: float, printed: float) -> bool:
        if FAILED in (ours, printed):
            return ours == printed
        is_near = abs(ours - printed) <= max(margin, share * printed)
        return is_near or printed / factor <= ours <= printed * factor

    return band


def between(low: float, high: float) -> Band:
    """A fixed range."""
    return lambda ours, _: low <= ours <= high
