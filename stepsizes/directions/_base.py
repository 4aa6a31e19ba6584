"""Methods that change the direction, and not only the step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from stepsizes._descent.path import Path
from stepsizes.line_searches import GLL, LineSearch
from stepsizes.operators._arrays import Array


class Direction(ABC):
    """Frozen settings, and a generator of directions for the loop of `minimize`."""

    _takes_M = False
    _takes_scaling = False
    """Whether it can go on with a diagonal M that the run has measured."""
    _restarts = False
    """Whether a failed search is worth another try without what the method has learnt."""

    @property
    def _default_search(self) -> LineSearch | None:
        return GLL()

    @abstractmethod
    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        """Yield the d for the trial x - d, each time that the path has moved."""
