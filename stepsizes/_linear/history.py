"""The history of one right-hand side."""

import math
from dataclasses import dataclass, field

import numpy as np

from stepsizes._linear.spectrum import extreme_eigenvalues
from stepsizes._linear.system import System
from stepsizes._result import History
from stepsizes.operators._arrays import Array


@dataclass
class Record:
    """What a run notes on its way, in the rescaled system."""

    steps: list[tuple[float, ...]] = field(default_factory=list)
    """Each step, g.g after it, and the `InnerProducts` before it."""
    restarts: list[int] = field(default_factory=list)
    """The iterations at which the recurrence began anew, with the present M."""
    returns: dict[int, int] = field(default_factory=dict)
    """The iterations at which the run went back, each with the one that it went back to."""
    verified: list[tuple[float, float]] = field(default_factory=list)
    """The norm of the residual, and f, at the start and at each check."""
    repeats: int = 0
    """The iterations to come that it already holds."""

    def add(self, *row: float) -> None:
        """Note an iteration."""
        self.steps += [] if self.repeats else [row]
        self.repeats = max(self.repeats - 1, 0)

    def history(self, system: System, b_scale: float) -> History:
        """In the user's units."""
        steps, squares, _, gMg, dq, _ = self._columns()
        first, last, changes = self.verified[0], self.verified[-1], steps * (steps * dq / 2 - gMg)
        for now, then in self.returns.items():
            changes[now : now + 1] -= changes[then:now].sum()
        # Summed backwards from the last iterate, small values of f keep their digits.
        if math.isfinite(end := last[1]):
            values = np.append(end - np.cumsum(changes[::-1])[::-1], end)
        else:
            values = np.cumsum(np.append(first[1], changes))
        norms = np.append(np.append(first[0], np.sqrt(squares))[:-1], last[0])
        values = values / b_scale * system.A_scale / b_scale
        is_short = np.zeros(steps.size, dtype=bool)
        return History(steps * system.unit, norms / b_scale, values, is_short)

    def extreme_eigenvalues(self, system: System) -> tuple[float, float] | None:
        """Inner bounds on the spectrum of M A."""
        columns, eps = self._columns(), system.vectors.eps
        ends = extreme_eigenvalues(columns[0], columns[2:].T, self.restarts, system.conjugate, eps)
        return ends and (ends[0] / system.unit, ends[1] / system.unit)

    def _columns(self) -> Array:
        return np.array(self.steps).reshape(-1, 6).T
