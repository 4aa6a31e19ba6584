"""``stepsizes reproduce``."""

import argparse
import sys
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, TypeVar

from stepsizes.cli._common import shows_progress
from stepsizes.problems.files import atomic_write, check_writable

_Item = TypeVar("_Item")

_JSON_NAME = "reproduction.json"


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "reproduce",
        help="recompute the tables and figures of four papers",
        description="Recompute published tables, and print our values beside them with a verdict.",
        epilog="The exit status is 0 whatever the verdicts.",
    )
    add = parser.add_argument
    add(
        "paper",
        nargs="?",
        default="all",
        metavar="PAPER",
        help="barzilai-borwein, dai-yuan, di-serafino or farid, or a name's start (default: all)",
    )
    add("--quick", action="store_true", help="scale the long runs down, and leave those unjudged")
    add("-o", "--output", type=Path, metavar="DIR", help="save the tables and figures here")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Compute, print and save each table in turn, and then the figures."""
    from stepsizes._reproduce import _report, select

    papers, quick, folder = select(arguments.paper), arguments.quick, arguments.output
    if folder:
        _prepare(folder)
    draws = bool(folder) and _can_draw(folder)
    began, computed = time.perf_counter(), []
    print(_report.LEGEND)
    for paper in papers:
        print(f"\n{paper.citation}\n{'=' * len(paper.citation)}")
        for table in paper.tables(quick):
            rows = [job() for job in _watched(table.jobs, table.name)]
            computed.append((table, rows))
            print(f"\n{_report.as_text(table, rows)}", flush=True)
            if folder:
                _save(folder / f"{table.name}.csv", _report.as_csv(rows))
    tallies = [(table.name, _report.tally(rows)) for table, rows in computed]
    print(f"\nSummary\n=======\n\n{_report.aligned(tallies)}\n", flush=True)
    if folder:
        _save(folder / _JSON_NAME, _report.as_json(computed, quick))
        drawings = {k: draw for paper in papers for k, draw in paper.figures(quick).items()}
        if draws:
            _save_figures(folder, drawings)
        print(f"Saved in {folder}: tables {len(computed)}, figures {len(drawings) * draws}.")
    print(f"Took {time.perf_counter() - began:.0f} s.")
    return 0


def _prepare(folder: Path) -> None:
    """Refuse a folder that could not be written, before any time is spent."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but -o takes a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / _JSON_NAME)


def _can_draw(folder: Path) -> bool:
    from stepsizes.cli._pictures import check_picture

    try:
        check_picture(folder / "figure.png")
    except ImportError as error:
        print(f"stepsizes: saving the tables only. {error}", file=sys.stderr)
        return False
    return True


def _save_figures(folder: Path, drawings: dict[str, Callable[[], Any]]) -> None:
    from stepsizes.cli._pictures import save_figure

    for name, draw in _watched(drawings.items(), "figures"):
        save_figure(draw(), folder / f"{name}.png")


def _save(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def _watched(items: Collection[_Item], label: str) -> Iterable[_Item]:
    from tqdm import tqdm

    bar: Iterable[_Item] = tqdm(items, label, leave=False, disable=not shows_progress())
    return bar
