"""Rules that take short steps until the gradient is near an eigenvector, then a long one."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from stepsizes._arguments import number, store_counts
from stepsizes.rules._base import Curvature, Rule, Run


def _adaptive(run: Run, tau: float, memory: int, down: float = 1, up: float = 1) -> Iterator[float]:
    """The least recent BB2 step while BB2 / BB1 < tau, or else BB1; each choice moves tau."""
    shorts: deque[float] = deque(maxlen=memory + 1)
    yield run.first_step
    while True:
        last = run.last
        shorts.append(last.short)
        if last.short < tau * last.long:
            yield min(shorts)
            tau *= down
        else:
            yield last.long
            tau *= up


@dataclass(frozen=True)
class ABB(Rule):
    """BB2 while BB2 / BB1 < tau, or else BB1 (Zhou, Gao and Dai 2006).

    Parameters
    ----------
    tau : float
        The threshold, between 0 and 1.
    """

    tau: float = 0.5

    def __post_init__(self) -> None:
        number("tau", self.tau, 0, 1)

    def steps(self, run: Run) -> Iterator[float]:
        return _adaptive(run, self.tau, memory=0)


@dataclass(frozen=True)
class ABBmin(Rule):
    """`ABB` with the least of the recent BB2 steps (Frassoldati, Zanni and Zanghirati 2008).

    Parameters
    ----------
    tau : float
        The threshold. Di Serafino et al. (2018) take 0.8 on quadratics and 0.5 elsewhere.
    memory : int
        How many BB2 steps before the latest are remembered.
    """

    tau: float = 0.8
    memory: int = 5

    def __post_init__(self) -> None:
        number("tau", self.tau, 0, 1)
        store_counts(self, memory=0)

    def steps(self, run: Run) -> Iterator[float]:
        return _adaptive(run, self.tau, self.memory)


@dataclass(frozen=True)
class ABBbon(Rule):
    """`ABBmin` with a threshold that adapts (Bonettini, Zanella and Zanni 2009).

    Parameters
    ----------
    tau : float
        The first threshold. A short step multiplies it by 0.9 and a long one by 1.1.
    memory : int
        How many BB2 steps before the latest are remembered.
    """

    tau: float = 0.5
    memory: int = 2

    def __post_init__(self) -> None:
        number("tau", self.tau, 0, 1)
        store_counts(self, memory=0)

    def steps(self, run: Run) -> Iterator[float]:
        return _adaptive(run, self.tau, self.memory, down=0.9, up=1.1)


@dataclass(frozen=True)
class BBQ(Rule):
    """BB1, with short steps that end a 2-D quadratic exactly (Huang, Dai and Liu 2021).

    The formula follows published code; the default `tau` may differ from the paper's.

    Parameters
    ----------
    tau : float
        The first threshold on BB2 / BB1.
    gamma : float
        A short step divides the threshold by it, and a long one multiplies.
    """

    tau: float = 0.2
    gamma: float = 1.02

    def __post_init__(self) -> None:
        number("tau", self.tau, 0, 1)
        number("gamma", self.gamma, 1)

    def steps(self, run: Run) -> Iterator[float]:
        tau, before = self.tau, None
        yield run.first_step
        while True:
            last = run.last
            if before is not None and last.short < tau * last.long:
                yield min(before.short, last.short, _terminating_step(before, last))
                tau /= self.gamma
            else:
                yield last.long
                tau *= self.gamma
            before = last


def _terminating_step(before: Curvature, last: Curvature) -> float:
    """The reciprocal of the largest eigenvalue of a 2-D quadratic; infinite where undefined."""
    # In units of the latest BB2 step, the cubic terms cannot overflow.
    unit = last.short
    long, old_long, old_short = last.long / unit, before.long / unit, before.short / unit
    divisor = old_short * (old_long - long)
    if divisor == 0:
        return math.inf
    product, total = (old_short - 1) / divisor, (old_long * old_short - long) / divisor
    discriminant = total * total - 4 * product
    largest = (total + math.sqrt(discriminant)) / 2 if discriminant >= 0 else 0.0
    return unit / largest if 0 < largest < math.inf else math.inf
