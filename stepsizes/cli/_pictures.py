"""What ``--plot`` saves. Figures are made without pyplot, so they need no display."""

import io
import os
from typing import TYPE_CHECKING

from stepsizes import plot
from stepsizes._result import Result
from stepsizes._study._canvas import matplotlib_module, new_figure
from stepsizes.problems.files import atomic_write, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")


def check_picture(path: str | os.PathLike[str]) -> None:
    """Raise now what saving a picture would raise after a long run."""
    check_writable(path, _SUFFIXES)
    matplotlib_module("matplotlib.figure")


def rendered(figure: "Figure", kind: str) -> bytes:
    """The content of a picture file of this `kind`, such as png."""
    figure.savefig(picture := io.BytesIO(), format=kind, dpi=150)
    return picture.getvalue()


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Save atomically, in the format that the suffix names."""
    with atomic_write(path) as file:
        file.write(rendered(figure, os.fspath(path).rpartition(".")[2].lower()))


def save_history(result: Result, path: str | os.PathLike[str]) -> None:
    """Save a run's convergence beside its inverse step lengths."""
    figure = new_figure(11, 4.8)
    plot.convergence(result, ax=figure.add_subplot(1, 2, 1))
    plot.steps(result, ax=figure.add_subplot(1, 2, 2))
    save_figure(figure, path)
