"""The latest small matrix that proved symmetric, since a time loop passes it in every step.

It is recognised by its product with the check's random vector. That shows any change beyond
rounding, as surely as it shows an asymmetry, so a matrix that was edited in place is checked anew.
"""

from typing import Any, NamedTuple

from stepsizes.operators._arrays import Array, Vectors

# Up to here the random vector does not repeat itself, and the two vectors that are kept are small.
_MOST_UNKNOWNS = 16_000
# The gain was measured on time loops with a 100 x 100 grid, which has some 50,000 entries.
_MOST_ENTRIES = 75_000


class Checked(NamedTuple):
    """What the check has found."""

    image: Array
    """The product with the random vector."""
    diagonal: Array
    extremes: tuple[float, float]


_latest: tuple[Any, Checked] | None = None


def kind_of(entries: int, vectors: Vectors) -> Any:
    """All that two equal matrices share, for free. None unless they are small and SciPy's."""
    is_small = 0 < entries < _MOST_ENTRIES and vectors.size <= _MOST_UNKNOWNS
    return (entries, vectors.size, vectors.dtype) if is_small and vectors.on_host else None


def recall(kind: Any) -> Checked | None:
    """The latest findings, if they are for a matrix of this kind."""
    latest = _latest  # another thread may replace it
    return latest[1] if latest and latest[0] == kind else None


def remember(kind: Any, checked: Checked | None) -> None:
    """Replace the findings. None forgets them, so that no further matvec is spent on them."""
    global _latest
    if kind is not None:
        _latest = checked and (kind, checked)
