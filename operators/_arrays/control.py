"""Branches and loops as functions, so that one rule serves Python's numbers and traced ones."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


class Control:
    """For Python's numbers. A library that traces has a subclass.

    Code that is written against it combines Booleans by ``&``, ``|`` and `negate`, and never
    branches on them.
    """

    minimum: Callable[[Any, Any], Any] = staticmethod(min)
    maximum: Callable[[Any, Any], Any] = staticmethod(max)
    sqrt: Callable[[Any], Any] = staticmethod(math.sqrt)

    def negate(self, condition: Any) -> Any:
        """The logical opposite."""
        return not condition

    def where(self, condition: Any, if_true: T, if_false: T) -> T:
        """One of two numbers, vectors, members of an enumeration, or named tuples of those."""
        return if_true if condition else if_false

    def is_among(self, member: Any, *members: Any) -> Any:
        """Whether a member of an enumeration, as `where` gives it, is one of these."""
        return member in members

    def ratio(self, numerator: Any, denominator: Any) -> Any:
        """The quotient of two numbers that are not negative; 0 / 0 is 0."""
        if denominator:
            return numerator / denominator
        return math.inf if numerator else 0.0

    def when(self, condition: Any, compute: Callable[[], T], otherwise: T) -> T:
        """Like `where`, for a value that is too expensive to compute in vain."""
        return compute() if condition else otherwise

    def map(self, function: Callable[[T], T], vectors: Iterable[T]) -> list[T]:
        """Apply a function to each vector. A compiler gets only one copy of it."""
        return list(map(function, vectors))

    def while_loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """Apply `body` to `state` for as long as it `goes_on`."""
        while goes_on(state):
            state = body(state)
        return state
