"""``stepsizes reproduce``."""

import argparse
import sys
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, TypeVar

from stepsizes.cli._common import shows_progress
from stepsizes.cli._results_folder import ResultsFolder

_Item = TypeVar("_Item")


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "reproduce",
        help="recompute the tables and figures of four papers",
        description="Recompute published tables, and print our values beside them with a verdict.",
        epilog="The exit status is 0 whatever the verdicts.",
    )
    add = parser.add_argument
    about = "barzilai-borwein, dai-yuan, di-serafino or farid, or a name's start (default: all)"
    add("paper", nargs="?", default="all", metavar="PAPER", help=about)
    add("--quick", action="store_true", help="scale the long runs down, and leave those unjudged")
    about = "add the tables and figures to this folder"
    add("-o", "--output", type=Path, metavar="DIR", help=about)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Compute, print and save each table in turn, and then the figures."""
    from stepsizes._reproduce import _report, select

    papers, quick = select(arguments.paper), arguments.quick
    folder = ResultsFolder(arguments.output) if arguments.output else None
    draws = folder is not None and _can_draw(folder.path)
    began, computed = time.perf_counter(), []
    print(_report.LEGEND)
    for paper in papers:
        print(f"\n{paper.citation}\n{'=' * len(paper.citation)}")
        for table in paper.tables(quick):
            rows = [job() for job in _watched(table.jobs, table.name)]
            computed.append((table, rows))
            print(f"\n{_report.as_text(table, rows)}", flush=True)
            if folder:
                folder.save(f"{table.name}.csv", _report.as_csv(rows).encode())
    tallies = [(table.name, _report.tally(rows)) for table, rows in computed]
    print(f"\nSummary\n=======\n\n{_report.aligned(tallies)}\n", flush=True)
    if folder:
        folder.add_tables(_report.as_records(computed, quick))
        drawings = {k: draw for paper in papers for k, draw in paper.figures(quick).items()}
        if draws:
            _save_figures(folder, drawings)
        print(f"Saved in {folder.path}: tables {len(computed)}, figures {len(drawings) * draws}.")
        if folder.earlier.exists():
            print(f"The files that these replace are in {folder.earlier}.")
    print(f"Took {time.perf_counter() - began:.0f} s.")
    return 0


def _can_draw(folder: Path) -> bool:
    from stepsizes.cli._pictures import check_picture

    try:
        check_picture(folder / "figure.png")
    except ImportError as error:
        print(f"stepsizes: saving the tables only. {error}", file=sys.stderr)
        return False
    return True


def _save_figures(folder: ResultsFolder, drawings: dict[str, Callable[[], Any]]) -> None:
    from stepsizes.cli._pictures import rendered

    for name, draw in _watched(drawings.items(), "figures"):
        folder.save(f"{name}.png", rendered(draw(), "png"))


def _watched(items: Collection[_Item], label: str) -> Iterable[_Item]:
    from tqdm import tqdm

    bar: Iterable[_Item] = tqdm(items, label, leave=False, disable=not shows_progress())
    return bar
