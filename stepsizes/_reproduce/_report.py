"""Computed tables as text, CSV and JSON."""

import csv
import io
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from stepsizes import __version__
from stepsizes._reproduce._tables import FAILED, Row, Table, Verdict

LEGEND = "Cells read: ours (published), or ours (misprint -> correction). ! is outside its band."

_WIDTH = 100


def tally(rows: Iterable[Row]) -> str:
    """How many rows got each verdict."""
    counts = Counter(row.verdict for row in rows)
    order = Verdict.AGREES, Verdict.ERRATUM, Verdict.DIFFERS, Verdict.NOT_JUDGED
    return ", ".join(f"{verdict.value}: {counts[verdict]}" for verdict in order if counts[verdict])


def as_text(table: Table, rows: Sequence[Row]) -> str:
    """The table with its notes above, and its tally below."""
    columns = list(max(rows, key=lambda row: len(row.cells)).cells)
    lines = [["", *columns, "verdict"]]
    for row in rows:
        cells = (_cell_text(row, column, table.digits) for column in columns)
        caveat = f" (scaled down: {row.scaled_down})" if row.scaled_down else ""
        lines.append([row.label, *cells, row.verdict.value + caveat])
    notes = textwrap.fill(table.notes, _WIDTH)
    return f"{table.title}\n{notes}\n\n{aligned(lines)}\n\n{len(rows)} rows; {tally(rows)}"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """Lines of fields, set in columns."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_csv(rows: Iterable[Row]) -> str:
    """One line for each cell."""
    records, text = list(_records(rows)), io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def as_records(
    computed: Iterable[tuple[Table, Sequence[Row]]], quick: bool
) -> list[dict[str, Any]]:
    """Each table for JSON: how it was run, and the same cells as in its CSV."""
    return [
        {
            "name": table.name,
            "title": table.title,
            "notes": table.notes,
            "stepsizes": __version__,
            "quick": quick,
            "cells": [*_records(rows)],
        }
        for table, rows in computed
    ]


def _records(rows: Iterable[Row]) -> Iterator[dict[str, Any]]:
    for row in rows:
        for column, cell in row.cells.items():
            yield {
                "row": row.label,
                "column": column,
                "ours": _plain(cell.ours),
                "published": _plain(cell.published),
                "corrected": cell.corrected,
                "verdict": row.verdicts[column].value,
                "row_verdict": row.verdict.value,
                "scaled_down": row.scaled_down,
            }


def _plain(value: float | None) -> float | str | None:
    return "failed" if value == FAILED else value


def _cell_text(row: Row, column: str, digits: int) -> str:
    cell = row.cells.get(column)
    if cell is None:
        return ""
    printed = (value for value in (cell.published, cell.corrected) if value is not None)
    theirs = " -> ".join(_number(value, digits) for value in printed)
    mark = " !" if row.verdicts[column] is Verdict.DIFFERS else ""
    return _number(cell.ours, digits) + (f" ({theirs})" if theirs else "") + mark


def _number(value: float, digits: int) -> str:
    if value == FAILED:
        return "failed"
    is_count = 10 ** (digits - 1) <= value < 1e5
    return f"{value:.0f}" if is_count else f"{value:.{digits}g}"
