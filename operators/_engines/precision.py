"""The way into a multigrid cycle that computes in single precision, and back."""

from typing import Any

from stepsizes.operators._arrays import Array, HostVectors, Vectors

# A vector whose largest entry is within this range enters single precision as it is.
_RANGE = 2.0**24


class Rounding:
    """For any library. It always scales, since to look at the range would stall a device."""

    def __init__(self, vectors: Vectors) -> None:
        self._vectors, self._single = vectors, vectors.space.single().dtype

    def narrowed(self, b: Array) -> tuple[Array, Any]:
        """`b` in single precision after a division by some size, and that size."""
        size = self._vectors.largest(b) + self._vectors.tiny
        return self._vectors.xp.astype(b / size, self._single), size

    def widened(self, x: Array, size: Any) -> Array:
        """The reverse, as a new vector."""
        return size * self._vectors.xp.astype(x, self._vectors.dtype)


class HostRounding(Rounding):
    """For NumPy, where a vector of moderate size is spared the scaling."""

    _vectors: HostVectors

    def narrowed(self, b: Array) -> tuple[Array, Any]:
        vectors = self._vectors
        rounded, size = vectors.narrowed(b, self._single)
        (size,) = vectors.reduce([size], maxima=1)
        if 1 / _RANGE < size < _RANGE:
            return rounded, 1.0
        factor = vectors.normaliser(vectors.peak(b))
        return (factor * b).astype(self._single), 1 / factor

    def widened(self, x: Array, size: Any) -> Array:
        x = self._vectors.widened(x)
        return x if size == 1 else self._vectors.scaled(x, size)
