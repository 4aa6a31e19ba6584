"""A stack of vectors as one vector, whose scalars are arrays with an entry for each member.

Code that is written against `Control` then serves all members at once, as under JAX's ``vmap``.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from functools import reduce
from operator import or_
from typing import Any, TypeVar

from stepsizes.operators._arrays.control import Control
from stepsizes.operators._arrays.ranks import Ranks
from stepsizes.operators._arrays.space import Space
from stepsizes.operators._arrays.types import Array
from stepsizes.operators._arrays.vectors import Vectors

T = TypeVar("T")


def _map(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Over the leaves of nested tuples."""
    if not isinstance(first, tuple):
        return None if first is None else function(first, *others)
    parts = (_map(function, *own) for own in zip(first, *others, strict=True))
    return getattr(first, "_make", tuple)(parts)


class StackControl(Control):
    """All its numbers are real, also counts and the places of an enumeration's members."""

    def __init__(self, space: Space, zeros: Array) -> None:
        self._backend, self._xp, self._zeros = space.backend, space.xp, zeros

    def typed(self, value: Any) -> Array:
        """As an array with an entry for each member."""
        if isinstance(value, bool):
            return self._zeros == 0 if value else self._zeros != 0
        value = list(type(value)).index(value) if isinstance(value, Enum) else value
        return self._zeros + value if isinstance(value, int | float) else value

    def minimum(self, a: Any, b: Any) -> Any:
        return self._xp.minimum(self.typed(a), self.typed(b))

    def maximum(self, a: Any, b: Any) -> Any:
        return self._xp.maximum(self.typed(a), self.typed(b))

    def sqrt(self, a: Any) -> Any:
        return self._xp.sqrt(self.typed(a))

    def negate(self, condition: Any) -> Any:
        return not condition if isinstance(condition, bool) else ~condition

    def where(self, condition: Any, if_true: T, if_false: T) -> T:
        def select(a: Any, b: Any) -> Array:
            if a is b or isinstance(condition, bool):
                return self.typed(a if a is b or condition else b)
            return self._xp.where(condition, self.typed(a), self.typed(b))

        return _map(select, if_true, if_false)  # type: ignore[no-any-return]

    def is_among(self, member: Any, *members: Any) -> Any:
        return reduce(or_, (self.typed(member) == self.typed(own) for own in members))

    def ratio(self, numerator: Any, denominator: Any) -> Any:
        return self.where((numerator := self.typed(numerator)) == 0, 0, numerator / denominator)

    def when(self, condition: Any, compute: Callable[[], T], otherwise: T) -> T:
        condition, otherwise = self.typed(condition), _map(self.typed, otherwise)
        branches = lambda: self.where(condition, compute(), otherwise), lambda: otherwise
        return self._backend.branch(self._xp.any(condition), *branches)

    def while_loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        def with_test(state: T) -> tuple[Array, T]:
            return self.typed(goes_on(state)), state

        def step(last: tuple[Array, T]) -> tuple[Array, T]:
            return with_test(self.where(last[0], body(last[1]), last[1]))

        start = with_test(_map(self.typed, state))
        return self._backend.loop(lambda last: self._xp.any(last[0]), step, start)[1]


class StackVectors(Vectors):
    """Their shape is (..., n), and that of their scalars (..., 1)."""

    control: StackControl

    def __init__(self, space: Space, template: Array) -> None:
        super().__init__(space, template, Ranks(), 1)
        self.size = self.total_size = template.shape[-1]
        self.control = StackControl(space, self.xp.zeros_like(self.xp.real(template[..., :1])))

    def random(self, seed: int, is_read_only: bool = False) -> Array:
        return self.zeros() + super().random(seed)

    def dot(self, x: Array, y: Array) -> Any:
        x = self.xp.conj(x) if self.is_complex else x
        return self.xp.real(self.xp.einsum("...i,...i->...", x, y))[..., None]

    def sum(self, x: Array) -> Any:
        return self.xp.einsum("...i->...", x)[..., None]

    def largest(self, x: Array) -> Any:
        return self.xp.max(self.xp.abs(x), axis=-1, keepdims=True)

    def extremes(self, x: Array) -> tuple[Any, Any]:
        xp, real = self.xp, self.xp.real(x)
        return xp.min(real, axis=-1, keepdims=True), xp.max(real, axis=-1, keepdims=True)

    def reduce(self, values: Sequence[Any], maxima: int = 0) -> list[Any]:
        return list(values)

    def normaliser(self, magnitude: Any) -> Any:
        control, xp = self.control, self.xp
        size = control.minimum(control.maximum(magnitude, self.tiny), 1 / self.tiny)
        return 2 ** -xp.floor(xp.log2(control.where(magnitude > 0, size, 1)))

    def norm(self, x: Array, square: float | None = None) -> Any:
        return self.xp.sqrt(self.dot(x, x))  # b has been scaled

    def safe_norm(self, x: Array, weights: Array = None) -> Any:
        x = x if weights is None else weights * x
        scale = self.normaliser(self.sum(self.xp.abs(x)))
        return self.norm(scale * x) / scale

    def update(self, y: Array, factor: Any, x: Array, keep: Any = None) -> Array:
        return (y if keep is None else keep * y) + factor * x
