"""Rules that converge on convex functions without a line search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count as numbered

from stepsizes._arguments import number
from stepsizes.rules._base import Rule, Run

_SILVER_RATIO = 1 + math.sqrt(2)


class _SearchFree(Rule):
    needs_line_search = False


def _inverse_root(value: float) -> float:
    """The papers' 1 / sqrt([value]+), which is infinite where that is zero."""
    return value**-0.5 if value > 0 else math.inf


@dataclass(frozen=True)
class AdGD(_SearchFree):
    """Half the inverse of the local Lipschitz constant (Malitsky and Mishchenko 2020).

    With bounds, a projection or a regulariser, it is their proximal method of 2024.
    """

    def steps(self, run: Run) -> Iterator[float]:
        step, theta = run.first_step, 1 / 3 if run.is_proximal else math.inf
        while True:
            yield step
            before, L = run.last_step, _inverse_root(run.last.long * run.last.short)
            if run.is_proximal:
                by_curvature = _inverse_root(2 * (before * L) ** 2 - 1)
                step = before * min(math.sqrt(2 / 3 + theta), by_curvature)
            else:
                step = min(math.sqrt(1 + theta) * before, 1 / (2 * L))
            theta = step / before


@dataclass(frozen=True)
class AdaPG(_SearchFree):
    """The adaptive proximal gradient step (Latafat, Themelis, Stella and Patrinos 2025)."""

    def steps(self, run: Run) -> Iterator[float]:
        step, theta = run.first_step, 1.0
        while True:
            yield step
            before = run.last_step
            delta = before / run.last.long * (before / run.last.short - 1)
            theta = min(math.sqrt(1 + theta), _inverse_root(delta) / 2)
            step = theta * before


@dataclass(frozen=True)
class AdaBB(_SearchFree):
    """BB2 where it is a little shorter than the last step (Zhou, Ma and Yang 2024).

    With bounds, a projection or a regulariser, it is their AdaPBB.
    """

    def steps(self, run: Run) -> Iterator[float]:
        yield run.first_step
        theta = max((run.last.short / run.last_step) ** 2 / 2 - 1, 0)
        while True:
            before, short = run.last_step, run.last.short
            if short >= before:
                step = math.sqrt(1 + theta) * before
                theta = step / before
            elif run.is_proximal:
                step, theta = (before if short > before / 2 else short) / math.sqrt(2), 0
            elif short > before / 2:
                step, theta = short, 2 * short / before - 1
            else:
                step = short / math.sqrt(2)
                theta = step / before
            yield step


@dataclass(frozen=True)
class BBstab(_SearchFree):
    """BB1, with a limit on the length of each move (Burdakov, Dai and Huang 2019).

    Parameters
    ----------
    fraction : float
        The limit, as a fraction of the shortest of the first three BB moves.
    radius : float, optional
        A fixed limit in its place.
    short : bool
        Take BB2 steps rather than BB1.
    """

    fraction: float = 0.2
    radius: float | None = None
    short: bool = False

    def __post_init__(self) -> None:
        number("fraction", self.fraction, strict=True)
        number("radius", 1 if self.radius is None else self.radius, strict=True)

    def steps(self, run: Run) -> Iterator[float]:
        def two_point() -> float:
            return run.last.short if self.short else run.last.long

        yield run.first_step
        radius = self.radius or math.inf
        for _ in range(0 if self.radius else 3):
            radius = min(radius, self.fraction * two_point() * run.gradient_norm)
            yield two_point()
        while True:
            yield min(two_point(), radius / run.gradient_norm)


@dataclass(frozen=True)
class Silver(_SearchFree):
    """The silver schedule for convex functions (Altschuler and Parrilo 2025).

    Its guarantee holds after 2^k - 1 steps. In between, f rises by design.

    Parameters
    ----------
    lipschitz : float
        That of the gradient: a bound on the Hessian's eigenvalues.
    """

    lipschitz: float

    def __post_init__(self) -> None:
        number("lipschitz", self.lipschitz, strict=True)

    def steps(self, run: Run) -> Iterator[float]:
        for k in numbered(1):
            twos = (k & -k).bit_length() - 1
            yield (1 + _SILVER_RATIO ** (twos - 1)) / self.lipschitz


@dataclass(frozen=True)
class Polyak(_SearchFree):
    """The step (f - least) / g.g, which brings x nearer to each minimiser (Polyak 1969).

    Parameters
    ----------
    least : float
        The least value of f. A run that gets down to it without converging has stalled.
    """

    least: float

    def __post_init__(self) -> None:
        number("least", self.least, -math.inf)

    def steps(self, run: Run) -> Iterator[float]:
        while True:
            yield max(run.value - self.least, 0) / run.gradient_norm / run.gradient_norm
