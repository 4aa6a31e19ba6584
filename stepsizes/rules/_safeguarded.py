"""The safeguard from Barzilai and Borwein's concluding remarks."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from stepsizes._arguments import store_counts
from stepsizes.rules._base import Run


class RewindableRun(Run):
    """A run that can return to an earlier point."""

    @abstractmethod
    def save(self) -> Any:
        """A point to go back to."""

    @abstractmethod
    def go_back(self, saved: Any) -> None:
        """Return to a saved point, and let the generator go on from there."""


@dataclass(frozen=True)
class SafeguardedBB:
    """Two-point steps, checked against steepest descent when the gradient fails to fall.

    From the point where the gradient grew, it compares a few more two-point steps with one
    Cauchy step, and goes on from the smaller gradient (Barzilai and Borwein 1988, section 5).
    The paper leaves the details open, so this is a reconstruction. It is not monotone and seldom
    saves work. Because it may return to an earlier point, it is no `Rule`: only `solve` runs it.
    Abandoned iterations count in ``nit``, and each return costs two matvecs.

    Parameters
    ----------
    branch_steps : int
        The two-point steps that are compared with one Cauchy step.
    short : bool
        Take BB2 steps rather than BB1.
    """

    branch_steps: int = 3
    short: bool = False

    def __post_init__(self) -> None:
        store_counts(self, branch_steps=1)

    def _steps(self, run: RewindableRun) -> Iterator[float]:
        def two_point() -> float:
            return run.last.short if self.short else run.last.long

        yield run.first_step
        while True:
            fork = run.now
            if fork.dd < run.last.dd:
                yield two_point()
                continue
            saved = run.save()
            for _ in range(self.branch_steps):
                yield two_point()
            # The norm after a Cauchy step is known without taking it.
            if fork.dd * (fork.long / fork.short - 1) < run.now.dd:
                run.go_back(saved)
                yield fork.long
