"""One thing, several, or a dict of them, each with a label of its own."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from stepsizes.operators._arrays import backend_of


def labelled(given: Any, name: str) -> list[tuple[str | None, Any]]:
    """The items of an argument, each with the user's label for it or None."""
    # A sparse matrix may be a dict, and a problem may be a named tuple.
    is_one = isinstance(given, str) or backend_of(given) or hasattr(given, "x0")
    if is_one or hasattr(given, "shape") or not isinstance(given, Iterable):
        return [(None, given)]
    if isinstance(given, Mapping):
        items: list[tuple[str | None, Any]] = [(str(key), item) for key, item in given.items()]
    else:
        items = [(None, item) for item in given]
    if not items:
        raise ValueError(f"{name} is empty, so there is nothing to compare.")
    return items


def distinct(labels: list[str]) -> Iterator[str]:
    """The labels, with a number after each repeat."""
    used: set[str] = set()
    for label in labels:
        candidate, number = label, 1
        while candidate in used or (number > 1 and candidate in labels):
            number += 1
            candidate = f"{label} ({number})"
        used.add(candidate)
        yield candidate
