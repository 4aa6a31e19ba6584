"""Telling a run that has stalled from a nonmonotone one that is merely between records."""

from stepsizes.operators._arrays import Array, Vectors

_WINDOW = 10


class Stagnation:
    """Counts the iterations since a run last set a record."""

    def __init__(self, vectors: Vectors, norm: float, patience: float = 500) -> None:
        self._vectors, self._lowest, self._patience = vectors, norm, patience
        self._iterations = self._idle = 0
        self._earlier_x: Array = None

    def is_final(self, norm: float, other_progress: bool, x: Array) -> bool:
        """Note an iteration, and say whether going on is pointless.

        It is when x only moves by rounding errors, or when the run has been idle for several
        times as long as it was making progress.
        """
        self._iterations += 1
        if norm < 0.999 * self._lowest or other_progress:
            self._lowest, self._idle, self._earlier_x = min(norm, self._lowest), 0, None
            return False
        self._idle += 1
        if self._idle > max(self._patience, 3 * (self._iterations - self._idle)):
            return True
        if self._idle % _WINDOW:
            return False
        # Healthy runs are often idle for a while, so x is only held on to after two windows.
        earlier, self._earlier_x = self._earlier_x, x if self._idle >= 2 * _WINDOW else None
        if earlier is None:
            return False
        vectors = self._vectors
        moved, size = vectors.reduce([vectors.largest(x - earlier), vectors.largest(x)], maxima=2)
        return moved <= 4 * vectors.eps * size
