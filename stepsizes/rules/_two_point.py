"""Barzilai and Borwein's two-point steps, and the same idea with longer delays."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count as numbered, repeat

from stepsizes._arguments import store_counts
from stepsizes.rules._base import Rule, Run


@dataclass(frozen=True)
class BB1(Rule):
    """The long two-point step, s.s / s.y (Barzilai and Borwein 1988, (6))."""

    def steps(self, run: Run) -> Iterator[float]:
        yield run.first_step
        while True:
            yield run.last.long


@dataclass(frozen=True)
class BB2(Rule):
    """The short two-point step, s.y / y.y (Barzilai and Borwein 1988, (5))."""

    def steps(self, run: Run) -> Iterator[float]:
        yield run.first_step
        while True:
            yield run.last.short


@dataclass(frozen=True)
class Retard(Rule):
    """Gradient methods with retards: reuse an earlier Cauchy step (Friedlander et al. 1999).

    The default is cyclic BB (Dai, Hager, Schittkowski and Zhang 2006). ``delay=0`` is cyclic
    steepest descent, and ``cycle=1`` keeps the delay fixed.

    Parameters
    ----------
    delay : int
        How many iterations old the Cauchy step is when it is chosen.
    cycle : int
        How many times each chosen step is taken.
    """

    delay: int = 1
    cycle: int = 4

    def __post_init__(self) -> None:
        store_counts(self, delay=0, cycle=1)

    def steps(self, run: Run) -> Iterator[float]:
        if self.delay > 0:
            yield run.first_step
        # A delay of 0 or 1 needs no record, so the steps within a cycle read nothing.
        while self.delay <= 1:
            yield from repeat((run.last if self.delay else run.now).long, self.cycle)
        earlier: deque[float] = deque(maxlen=self.delay)
        for k in numbered():
            earlier.append(run.last.long)
            if k % self.cycle == 0:
                step = earlier[0]
            yield step
