"""The history of one right-hand side."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stepsizes._linear.spectrum import extreme_eigenvalues
from stepsizes._result import History
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import System


@dataclass
class Record:
    """What a run notes on its way, in the rescaled system."""

    steps: list[tuple[float, ...]] = field(default_factory=list)
    """Each step, g.g after it, and the `InnerProducts` before it."""
    restarts: list[int] = field(default_factory=list)
    """The iterations at which the recurrence began anew, with the present M."""
    returns: dict[int, int] = field(default_factory=dict)
    """The iterations at which the run went back, each with the one that it went back to."""

    def note_return(self, now: int, then: int) -> None:
        """The run goes back to an earlier iterate."""
        self.returns[now] = then

    def history(
        self,
        start: tuple[float, Any],
        last: tuple[float, Any],
        unit: float,
        scales: tuple[float, float],
    ) -> History:
        """The history, given the verified norm and f at both ends, and the scales of b and A."""
        steps, squares, _, gMg, dq, _ = self._columns()
        changes = steps * (steps * dq / 2 - gMg)
        for now, then in self.returns.items():
            changes[now : now + 1] -= changes[then:now].sum()
        # Summed backwards from the last iterate, small values of f keep their digits.
        if math.isfinite(last[1]):
            values = np.append(last[1] - np.cumsum(changes[::-1])[::-1], last[1])
        else:
            values = np.cumsum(np.append(start[1], changes))
        norms = np.append(np.append(start[0], np.sqrt(squares))[:-1], last[0])
        b_scale, A_scale = scales
        values = values / b_scale * A_scale / b_scale
        return History(steps * unit, norms / b_scale, values, np.zeros(steps.size, dtype=bool))

    def extreme_eigenvalues(self, system: System, unit: float) -> tuple[float, float] | None:
        """Inner bounds on the spectrum of M A."""
        columns, eps = self._columns(), system.vectors.eps
        ends = extreme_eigenvalues(columns[0], columns[2:].T, self.restarts, system.conjugate, eps)
        return ends and (ends[0] / unit, ends[1] / unit)

    def _columns(self) -> Array:
        return np.array(self.steps).reshape(-1, 6).T
