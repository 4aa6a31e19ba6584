"""Matplotlib, loaded on demand, and the styles that keep many methods apart."""

import importlib
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS, _DASHES = 10, ("-", "--", ":", "-.")
_MOST_ENTRIES_INSIDE, _ENTRIES_PER_COLUMN = 4, 18


def matplotlib_module(name: str = "matplotlib") -> Any:
    """Import a part of Matplotlib, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Pictures need Matplotlib: install the extra, stepsizes[plot] ({error})."
        ) from None


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of this size in inches, which makes room for legends."""
    module = matplotlib_module("matplotlib.figure")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


def axes(ax: "Axes | None") -> "Axes":
    """The user's Axes, or those of a new figure."""
    if ax is None:
        pyplot = matplotlib_module("matplotlib.pyplot")
        ax = pyplot.subplots(figsize=(8, 4.8), layout="constrained")[1]
    return ax


def printable(label: str) -> str:
    """With escapes for the control characters, which no font has and SVG cannot hold."""
    shown = (own if own.isprintable() or own in "\n\xa0" else ascii(own)[1:-1] for own in label)
    return "".join(shown)


def next_style(ax: "Axes", label: str) -> dict[str, Any]:
    """The style of the next labelled line. When the colours run out, the dashes change."""
    lap, color = divmod(len(_labelled(ax)), _COLORS)
    label = printable(label)
    shown = f" {label}" if label[:1] in "_" else label  # or legends would leave it out
    return {"color": f"C{color}", "linestyle": _DASHES[lap % len(_DASHES)], "label": shown}


def add_legend(ax: "Axes", *, below: bool = False, title: str | None = None) -> None:
    """Name the lines, outside the Axes if the legend would hide them."""
    lines = _labelled(ax)
    if not lines:
        return
    place: dict[str, Any] = {"loc": "best"}
    if below:
        # The gap is in font sizes, so that it clears the axis label on Axes of any height.
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4, "ncols": 2}
    elif len(lines) > _MOST_ENTRIES_INSIDE:
        columns = math.ceil(len(lines) / _ENTRIES_PER_COLUMN)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": columns}
    is_inside = place["loc"] == "best"
    legend = ax.legend(handles=lines, title=title, fontsize="small", frameon=is_inside, **place)
    for text in legend.get_texts():
        if not _can_be_drawn(text.get_text()):
            text.set_parse_math(False)


def _can_be_drawn(label: str) -> bool:
    """Matplotlib parses what stands between dollar signs only when it draws, and may then raise."""
    try:
        if matplotlib_module("matplotlib.cbook").is_math_text(label):
            for line in label.split("\n"):
                matplotlib_module("matplotlib.mathtext").MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def _labelled(ax: "Axes") -> list[Any]:
    return ax.get_legend_handles_labels()[0]
