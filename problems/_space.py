"""Where a problem lives: its size, backend and random numbers, and vector helpers on them."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from array_api_compat import array_namespace, is_numpy_namespace
from numpy.typing import ArrayLike, NDArray

from stepsizes.operators._arrays import Array, DType, Namespace

HostArray: TypeAlias = NDArray[np.floating[Any]]


@dataclass(frozen=True, eq=False)
class Bounds:
    """The attributes of `scipy.optimize.Bounds`, which cannot hold other backends' arrays."""

    lb: Array
    ub: Array


@dataclass(frozen=True)
class Space:
    """The vectors of length `n` on one backend.

    Data are made on the host in double precision and then moved by `array`, so that every
    backend gets the same problem.
    """

    n: int
    rng: np.random.Generator
    xp: Namespace
    device: Any
    dtype: DType

    @classmethod
    def create(cls, n: int, seed: int, xp: Namespace, device: Any, dtype: DType) -> Self:
        """Fill in the defaults, and find the standard namespace of a raw module."""
        xp = np if xp is None else xp
        if not hasattr(xp, "asarray"):
            raise TypeError(f"xp must be an array module such as numpy or torch, not {xp!r}")
        xp = array_namespace(xp.asarray(0))
        return cls(n, np.random.default_rng(seed), xp, device, _floating_type(xp, device, dtype))

    @property
    def host(self) -> Self:
        """The same space in NumPy and double precision."""
        return replace(self, xp=np, device=None, dtype=np.float64)

    @property
    def index(self) -> HostArray:
        """1, ..., n on the host."""
        return np.arange(1.0, self.n + 1)

    def grid_shape(self, ndim: int) -> tuple[int, ...]:
        """The shape of the line, square or cube that has n points."""
        return (round(self.n ** (1 / ndim)),) * ndim

    def mesh(self, ndim: int) -> tuple[float, tuple[HostArray, ...]]:
        """The spacing and broadcastable host coordinates of n points inside the unit cube."""
        side = self.grid_shape(ndim)[0]
        spacing = 1 / (side + 1)
        return spacing, np.ix_(*[spacing * np.arange(1.0, side + 1)] * ndim)

    def array(self, values: ArrayLike) -> Array:
        """Copy host data to the backend."""
        copy = np.array(values, dtype=np.float64, order="C")
        return self.xp.asarray(copy, dtype=self.dtype, device=self.device)

    def tile(self, *pattern: float) -> Array:
        """The vector that repeats `pattern`."""
        return self.array(np.tile(pattern, self.n // len(pattern) + 1)[: self.n])

    def starting_with(self, *head: float, rest: float = 0.0) -> Array:
        """The vector that opens with `head` and goes on with `rest`."""
        padding = 0, self.n - len(head)
        return self.array(np.pad(np.array(head, float), padding, constant_values=rest))

    def lower_bounds(self, floor: ArrayLike) -> Any:
        """The bounds x >= floor; on NumPy in SciPy's own class, so that its solvers take them."""
        lower, upper = self.array(np.broadcast_to(floor, self.n)), self.tile(np.inf)
        if not is_numpy_namespace(self.xp):
            return Bounds(lower, upper)
        import scipy.optimize  # slow to import, and only needed here

        return scipy.optimize.Bounds(lower, upper)

    def pad(self, v: Array, before: int, after: int, axis: int = 0) -> Array:
        """`v` between zeros."""

        def zeros(count: int) -> list[Array]:
            shape = (*v.shape[:axis], count, *v.shape[axis + 1 :])
            return [self.xp.zeros(shape, dtype=v.dtype, device=self.device)] if count else []

        return self.xp.concat([*zeros(before), v, *zeros(after)], axis=axis)

    def shifted(self, v: Array, *offsets: int) -> list[Array]:
        """For each offset k the vector whose entry i is v[i + k], or zero beyond the ends."""
        bandwidth = max(map(abs, offsets))
        padded = self.pad(v, bandwidth, bandwidth)
        return [padded[bandwidth + k : bandwidth + k + self.n] for k in offsets]

    def interleave(self, *parts: Array) -> Array:
        """The vector x whose slices x[0::k], ..., x[k-1::k] are the k `parts`."""
        return self.xp.reshape(self.xp.stack(parts, axis=1), (-1,))

    def overlap(self, leading: Array, trailing: Array, axis: int = 0) -> Array:
        """Add what belongs to x[:-1] and what belongs to x[1:] into an array shaped like x."""
        return self.pad(leading, 0, 1, axis) + self.pad(trailing, 1, 0, axis)

    def suffix_sums(self, v: Array) -> Array:
        """The sums of v[i:], which is the transpose of a cumulative sum."""
        return self.xp.flip(self.xp.cumulative_sum(self.xp.flip(v, axis=0)), axis=0)


def _floating_type(xp: Namespace, device: Any, dtype: DType) -> DType:
    info = xp.__array_namespace_info__()
    available = info.dtypes(device=device, kind="real floating")
    if dtype is None:
        return available.get("float64", info.default_dtypes(device=device)["real floating"])
    for name, candidate in available.items():
        if dtype == (name if isinstance(dtype, str) else candidate):
            return candidate
    raise ValueError(f"dtype must be this backend's {' or '.join(available)}, not {dtype!r}")
