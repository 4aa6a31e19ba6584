"""Rules that break up runs of Cauchy steps with short ones, aimed at the largest eigenvalue."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

from stepsizes._arguments import store_counts
from stepsizes.rules._base import Curvature, Rule, Run


def yuan_step(last: Curvature, now: Curvature) -> float:
    """Yuan's step, which after Cauchy steps tends to 1 / the largest eigenvalue (Yuan 2006).

    Parameters
    ----------
    last, now : Curvature
        Along the previous gradient and the current one.

    Returns
    -------
    float
    """
    p, c = 1 / last.long, 1 / now.long
    return 2 / (math.hypot(p - c, 2 * p * math.sqrt(now.dd / last.dd)) + p + c)


def _cauchy(run: Run, times: int) -> Iterator[float]:
    for _ in range(times):
        yield run.now.long


@dataclass(frozen=True)
class _CauchyThenConstant(Rule):
    cauchy_steps: int = 3
    constant_steps: int = 4

    def __post_init__(self) -> None:
        store_counts(self, cauchy_steps=1, constant_steps=1)


@dataclass(frozen=True)
class SDA(_CauchyThenConstant):
    """Cauchy steps, then half the harmonic mean of two, held constant (De Asmundis et al. 2013).

    Parameters
    ----------
    cauchy_steps, constant_steps : int
        The lengths of the two phases. The defaults are those published for `SDC`.
    """

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            yield from _cauchy(run, self.cauchy_steps)
            yield from repeat(1 / (1 / run.last.long + 1 / run.now.long), self.constant_steps)


@dataclass(frozen=True)
class SDC(_CauchyThenConstant):
    """Cauchy steps, then one Yuan step held constant (De Asmundis et al. 2014).

    Parameters
    ----------
    cauchy_steps, constant_steps : int
        The lengths of the two phases.
    """

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            yield from _cauchy(run, self.cauchy_steps)
            yield from repeat(yuan_step(run.last, run.now), self.constant_steps)


@dataclass(frozen=True)
class DY(Rule):
    """Cauchy steps, then Yuan steps computed afresh each time (Dai and Yuan 2005).

    Parameters
    ----------
    cauchy_steps, yuan_steps : int
        The lengths of the two phases.
    """

    cauchy_steps: int = 2
    yuan_steps: int = 2

    def __post_init__(self) -> None:
        store_counts(self, cauchy_steps=1, yuan_steps=1)

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            yield from _cauchy(run, self.cauchy_steps)
            for _ in range(self.yuan_steps):
                yield yuan_step(run.last, run.now)


@dataclass(frozen=True)
class _CauchyShort(Rule):
    opening_steps: int = 10
    short_steps: int = 2
    cauchy_steps: int = 6

    def __post_init__(self) -> None:
        store_counts(self, opening_steps=0, short_steps=1, cauchy_steps=1)


@dataclass(frozen=True)
class CS(_CauchyShort):
    """Cauchy-short: short steps found by a probe, between Cauchy steps.

    The short step is the Cauchy step at the end of an infinitely long trial step, and costs one
    more matvec. This is a reconstruction of Gonzaga and Schneider (2016) from their abstract
    and from other implementations.

    Parameters
    ----------
    opening_steps : int
        Cauchy steps before the first probe.
    short_steps, cauchy_steps : int
        The lengths of the two phases that then take turns.
    """

    def steps(self, run: Run) -> Iterator[float]:
        yield from _cauchy(run, self.opening_steps)
        while True:
            yield from repeat(run.probe(), self.short_steps)
            yield from _cauchy(run, self.cauchy_steps)


@dataclass(frozen=True)
class ACS(_CauchyShort):
    """Alternated Cauchy-short: `CS` with the short step again after each Cauchy step.

    Like `CS`, a reconstruction of Gonzaga and Schneider (2016).

    Parameters
    ----------
    opening_steps, short_steps, cauchy_steps : int
        As in `CS`.
    """

    def steps(self, run: Run) -> Iterator[float]:
        yield from _cauchy(run, self.opening_steps)
        while True:
            short = run.probe()
            yield from repeat(short, self.short_steps)
            for _ in range(self.cauchy_steps):
                yield run.now.long
                yield short
