"""The classical steps, and Dai and Yuan's ways of breaking their zigzag."""

from collections.abc import Iterator
from dataclasses import dataclass

from stepsizes._arguments import number
from stepsizes.rules._base import Rule, Run


@dataclass(frozen=True)
class SD(Rule):
    """Steepest descent: the step that minimises f along the gradient (Cauchy 1847)."""

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            yield run.now.long


@dataclass(frozen=True)
class MG(Rule):
    """The step that minimises the next gradient's norm (Krasnosel'skii and Krein 1952)."""

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            yield run.now.short


@dataclass(frozen=True)
class AS(Rule):
    """Alternate step: each Cauchy step is taken twice (Dai 2003; Dai and Yuan 2003, (1.10))."""

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            cauchy = run.now.long
            yield cauchy
            yield cauchy


@dataclass(frozen=True)
class AM(Rule):
    """Alternate minimisation of the gradient's norm and of f (Dai and Yuan 2003, (2.6)).

    Parameters
    ----------
    cauchy_first : bool
        Open with one Cauchy step. The paper does not say so, but its Table 4.3 fits that order.
    """

    cauchy_first: bool = False

    def steps(self, run: Run) -> Iterator[float]:
        if self.cauchy_first:
            yield run.now.long
        while True:
            yield run.now.short
            yield run.now.long


@dataclass(frozen=True)
class SS1(Rule):
    """Every Cauchy step shortened (Dai and Yuan 2003, (2.12)).

    Parameters
    ----------
    gamma : float
        The fraction of the Cauchy step that is taken.
    cauchy_first : bool
        Open with one full Cauchy step, as in `AM`.
    """

    gamma: float = 0.8
    cauchy_first: bool = False

    def __post_init__(self) -> None:
        number("gamma", self.gamma, 0, 2, strict=True)

    def steps(self, run: Run) -> Iterator[float]:
        if self.cauchy_first:
            yield run.now.long
        while True:
            yield self.gamma * run.now.long


@dataclass(frozen=True)
class SS2(Rule):
    """Shortened and full Cauchy steps in turn (Dai and Yuan 2003, (2.13)).

    Parameters
    ----------
    gamma : float
        The fraction of the Cauchy step that a shortened step takes.
    cauchy_first : bool
        Open with one full Cauchy step, as in `AM`.
    """

    gamma: float = 0.75
    cauchy_first: bool = False

    def __post_init__(self) -> None:
        number("gamma", self.gamma, 0, 2, strict=True)

    def steps(self, run: Run) -> Iterator[float]:
        if self.cauchy_first:
            yield run.now.long
        while True:
            yield self.gamma * run.now.long
            yield run.now.long
