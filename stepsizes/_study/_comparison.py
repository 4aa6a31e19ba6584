"""The outcome of `compare`: its table, its ranking, its profiles and its files."""

import csv
import io
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.problems.files import atomic_write

Row = dict[str, Any]

_JSON_VERSION = 1
# The least cost of each measure, so that a problem solved at its start divides nothing by zero.
_MEASURES = {"work": 1.0, "steps": 1.0, "seconds": 1e-9}
# What the problems of each kind are called, and what their work is.
_KINDS = {
    "linear": ("linear system", "matvecs"),
    "objective": ("function", "evaluations"),
    "equations": ("nonlinear system", "evaluations"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It prints as a table for each problem, and a ranking.

    Attributes
    ----------
    rows : list of dict
        One for each run, of plain strings and numbers, with None for what is unknown:

        - ``problem``, ``method``: their labels, which are distinct.
        - ``kind``, ``n``: "linear", "objective" or "equations", and the number of unknowns.
        - ``status``: a value of `Status`, of which only "converged" is a success; "error" or
          "not_applicable"; or, from SciPy, "false_success" or "gave_up".
        - ``steps``, ``seconds``: the number of iterations, and the time.
        - ``work``: matvecs with A or the Hessian, plus evaluations of F or of f with its
          gradient.
        - ``norm``, ``tolerance``: the two sides of the stopping test at the end.
        - ``message``: the status in words.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> comparison = ss.compare(np.diag([1.0, 2.0, 3.0]), "cg")
    >>> comparison.rows[0]["steps"]
    3
    """

    rows: list[Row]

    def profile(self, measure: str = "work") -> tuple[Array, dict[str, Array]]:
        """Compute the performance profiles of Dolan and Moré (2002).

        Parameters
        ----------
        measure : {"work", "steps", "seconds"}
            The cost to compare. ``"steps"`` counts iterations.

        Returns
        -------
        factors : ndarray
            Ascending from 1: each factor at which a profile rises.
        shares : dict of str to ndarray
            For each method, the fraction of all problems that it solved within each factor of the
            best method's cost. A problem that it did not run counts as unsolved.

        Examples
        --------
        >>> import numpy as np, stepsizes as ss
        >>> ss.compare(np.diag([1.0, 2.0]), ["cg", "bb1"]).profile("steps")[1]
        {'cg': array([1., 1.]), 'bb1': array([0., 1.])}
        """
        if measure not in _MEASURES:
            raise ValueError(f"measure must be one of {list(_MEASURES)}, but got {measure!r}.")
        ratios, total = _ratios(self.rows, measure), len(_grouped(self.rows, "problem"))
        factors = np.unique(np.concatenate([[1.0], *ratios.values()]))
        solved = {k: np.searchsorted(np.sort(own), factors, "right") for k, own in ratios.items()}
        return factors, {method: counts / total for method, counts in solved.items()}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Save the rows as UTF-8 CSV, atomically, with all text in quotes.

        Text that a spreadsheet would run as a formula gets an apostrophe in front, as does text
        that begins with one.

        Parameters
        ----------
        path : str or path-like
        """
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(self.rows[0])
        writer.writerows(map(_defused, row.values()) for row in self.rows)
        _save(path, text.getvalue())

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Save ``{"version": 1, "rows": [...]}``, atomically.

        Parameters
        ----------
        path : str or path-like
        """
        _save(path, self._json() + "\n")

    def _json(self) -> str:
        return json.dumps({"version": _JSON_VERSION, "rows": self.rows}, allow_nan=False)

    def __repr__(self) -> str:
        tables = map(_table, _grouped(self.rows, "problem").values())
        rankings = map(_ranking, _grouped(self.rows, "kind").values())
        return "\n\n".join("\n".join(lines) for lines in (*tables, *rankings))


def _grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _ratios(rows: list[Row], measure: str) -> dict[str, list[float]]:
    """For each method, its cost over the best one's on each problem that it solved."""
    ratios: dict[str, list[float]] = {row["method"]: [] for row in rows}
    for runs in _grouped(rows, "problem").values():
        solved = [run for run in runs if run["status"] == "converged"]
        costs = [max(run[measure], _MEASURES[measure]) for run in solved]
        for run, cost in zip(solved, costs, strict=True):
            ratios[run["method"]].append(cost / min(costs))
    return ratios


def _table(runs: list[Row]) -> Iterator[str]:
    first = runs[0]
    yield f"{_one_line(first['problem'])}: n = {first['n']:,}, tolerance {first['tolerance']:.2g}"
    cells = [["method", "iterations", _KINDS[first["kind"]][1], "time", "status"]]
    for run in runs:
        if run["steps"] is None:
            rest = ["-", "-", "-", f"{run['status']} ({_one_line(run['message'])})"]
        else:
            time = f"{1000 * run['seconds']:,.1f} ms"
            rest = [f"{run['steps']:,}", f"{run['work']:,}", time, run["status"]]
        cells.append([_one_line(run["method"]), *rest])
    yield from _aligned(cells, "<>>><")


def _ranking(rows: list[Row]) -> Iterator[str]:
    noun, unit = _KINDS[rows[0]["kind"]]
    total = len(_grouped(rows, "problem"))
    work, seconds = _ratios(rows, "work"), _ratios(rows, "seconds")
    scores = {method: (-len(own), _geometric_mean(own)) for method, own in work.items()}
    yield f"Ranking on {total} {noun}{'s' * (total > 1)}, by number solved and then by {unit}"
    cells = [["rank", "method", "solved", unit, "time"]]
    for method in sorted(scores, key=scores.__getitem__):
        rank = 1 + sum(other < scores[method] for other in scores.values())
        costs = [f"{_geometric_mean(own[method]):.2f}x" for own in (work, seconds)]
        solved = f"{len(work[method])}/{total}"
        cells.append([str(rank), _one_line(method), solved, *(costs if work[method] else "--")])
    yield from _aligned(cells, "><>>>")
    yield "  Costs are multiples of the best on each problem: geometric means over those solved."


def _geometric_mean(ratios: list[float]) -> float:
    return float(np.exp(np.log(ratios).mean())) if ratios else np.inf


def _aligned(cells: list[list[str]], sides: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        padded = (f"{c:{side}{width}}" for c, side, width in zip(line, sides, widths, strict=True))
        yield f"  {'  '.join(padded)}".rstrip()


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _defused(value: Any) -> Any:
    is_risky = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@'"))
    return f"'{value}" if is_risky else value


def _save(path: str | os.PathLike[str], text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))  # a file's name need not be Unicode
