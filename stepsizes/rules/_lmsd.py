"""Limited memory steepest descent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepsizes._arguments import store_counts
from stepsizes.rules._base import Rule, Run


@dataclass(frozen=True)
class LMSD(Rule):
    """Sweeps of reciprocal Ritz values, drawn from recent gradients (Fletcher 2012).

    Parameters
    ----------
    memory : int
        The number of past gradients, and so the longest sweep. Di Serafino et al. (2018) take 6
        on quadratics, and 3 or 5 elsewhere.
    interrupt : bool
        End a sweep when the gradient grows or the line search backtracks.
    forget : bool
        After a sweep that ended early, keep only that sweep's gradients. The text of di Serafino
        et al. says so, but their tables reproduce without it.
    """

    memory: int = 6
    interrupt: bool = True
    forget: bool = False

    def __post_init__(self) -> None:
        store_counts(self, memory=1)

    @property
    def gradients_kept(self) -> int:
        """The rule's memory."""
        return self.memory

    def steps(self, run: Run) -> Iterator[float]:
        sweep, kept = [run.first_step], 0
        while True:
            taken = yield from run.sweep(sweep, self.interrupt)
            kept = taken if self.forget and taken < len(sweep) else min(kept + taken, self.memory)
            ritz = _ritz_values(*run.gram(kept))
            positive = [value for value in ritz if value > 0]
            if len(positive) < len(ritz):
                kept = len(positive)
            sweep = [1 / value for value in reversed(positive)] or [run.first_step]


def _ritz_values(gram: Any, steps: list[float]) -> list[float]:
    """The Ritz values in rising order, from as many gradients as are numerically independent.

    With G'G = R'R and R'r = G'g, they are the eigenvalues of T = [R r] J R^-1, where J takes
    differences of neighbouring gradients and divides by the step between them.
    """
    if not steps:
        return []
    # Pure numbers make the result independent of the problem's scale, to the last bit.
    gram, unit = gram / gram[-2, -2], steps[-1]
    for oldest in range(len(steps)):
        try:
            lower = np.linalg.cholesky(gram[oldest:-1, oldest:-1])
            inverse = np.linalg.inv(lower)
            R_r = np.column_stack([lower.T, inverse @ gram[oldest:-1, -1]])
            T = (R_r[:, :-1] - R_r[:, 1:]) / (np.array(steps[oldest:]) / unit) @ inverse.T
            # Off quadratics T is not symmetric; eigvalsh mirrors its lower triangle, as wanted.
            if np.isfinite(T).all():
                return [value / unit for value in np.linalg.eigvalsh(T).tolist()]
        except np.linalg.LinAlgError:
            continue
    return []
