"""Matrix-free operators on regular grids."""

import math
import operator
import sys
from collections.abc import Callable
from functools import cached_property, lru_cache, partial, reduce
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from stepsizes.operators._arrays import (
    NUMPY,
    Array,
    Backend,
    DType,
    Namespace,
    Sparse,
    Vectors,
    backend_of,
    numbers,
    require_finite,
    shape_of,
    type_name,
)
from stepsizes.operators._base import BaseOperator, snapshot
from stepsizes.operators._engines import BoundOperator, Matvec, StencilParts
from stepsizes.operators._offsets import from_offsets

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout


class Stencil(BaseOperator):
    """A constant symmetric stencil on a 1-, 2- or 3-D grid, with zeros outside the grid.

    It multiplies flat or grid-shaped arrays of any backend, in their own precision.

    Parameters
    ----------
    weights : array_like
        Real weights with one axis of odd length for each axis of the grid. The middle one
        belongs to the point itself. Reversing every axis must leave them unchanged.
    grid : int or tuple of int
        The number of points along each axis. Unknowns are numbered in C order.
    diagonal : float or array, optional
        Real values added to the diagonal: one for all points, or one for each. An array is
        copied, and ties the operator to its backend and precision.

    Examples
    --------
    >>> import stepsizes as ss
    >>> ss.operators.Stencil([-1, 2, -1], 4, diagonal=0.5) @ [1, 1, 1, 1]
    array([1.5, 0.5, 0.5, 1.5])
    """

    _grid: tuple[int, ...]

    def __init__(self, weights: Any, grid: int | tuple[int, ...], diagonal: Any = None) -> None:
        self._grid = _grid_shape(grid)
        n = math.prod(self._grid)
        self.shape = (n, n)
        weights = _symmetric_weights(weights, len(self._grid))
        self._radii = [length // 2 for length in weights.shape]
        if diagonal is not None:
            added = snapshot(diagonal, "diagonal")
            if "complex" in type_name(added.dtype):
                raise TypeError("diagonal must be real, or the stencil is not Hermitian.")
            shape = shape_of(diagonal, "diagonal")
            backend = backend_of(diagonal) or NUMPY
            if shape == () and (backend.is_parameter(diagonal) or backend.is_traced(diagonal)):
                added, shape = backend.namespace(added).broadcast_to(added, (n,)), (n,)
            if shape == ():
                weights[tuple(self._radii)] += float(added[0])
            elif shape in ((n,), self._grid):
                self._hold(diagonal, added)
                self.dtype = added.dtype
            else:
                raise ValueError(f"diagonal has shape {shape} but the grid has shape {self._grid}.")
        if not np.isfinite(weights).all():
            raise ValueError("weights and diagonal must be finite.")
        self._centre = float(weights[tuple(self._radii)])
        present = weights != 0
        present[tuple(self._radii)] = True
        self._shifts, self._weights = np.argwhere(present) - self._radii, weights[present]

    def diagonal(self) -> Array:
        """Return the diagonal as a flat array."""
        if self._array is None:
            return np.full(self.shape[0], self._centre)
        return self._array + self._centre

    def tocsr(self) -> Any:
        """Return the same operator as a SciPy CSR array."""
        return self._tocsr(None if self._array is None else numbers(self._array, "diagonal"), float)

    def _tocsr(self, added: Array, dtype: DType) -> Sparse:
        table = self._weights.astype(dtype)
        for n, shifts in zip(self._grid, self._shifts.T, strict=True):
            neighbours = np.arange(n)[:, None] + shifts
            table = table[..., None, :] * ((neighbours >= 0) & (neighbours < n))
        table = table.reshape(self.shape[0], -1)
        if added is not None:
            table[:, self._weights.size // 2] += added
        return from_offsets(table, self._offsets)

    @property
    def _offsets(self) -> Array:
        return self._shifts @ np.cumprod((1, *self._grid[:0:-1]))[::-1]

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        added = None if self._array is None else vectors.space.convert(self._array, "diagonal")
        if check and added is not None:
            require_finite(vectors, added, f"The diagonal of {name}")

        def diagonal() -> Array:
            return (vectors.zeros() if added is None else added) + self._centre

        def matrix() -> Sparse:
            on_host = None if added is None else vectors.backend.to_host(added)
            return self._tocsr(on_host, vectors.space.type_name)

        if vectors.has_kernels and (layout := self._layout(vectors)):
            from stepsizes.operators._engines.cpu.product import Product

            product: Matvec = Product(layout, vectors)
        elif vectors.on_host:
            layout, product = None, partial(self._add_in_place, added)
        else:
            shape = self._grid, tuple(self._radii), tuple(self._groups.values())
            shifting = _shifting(vectors.backend, vectors.xp, *shape)
            layout, product = None, partial(shifting, tuple(self._groups), added)
        return BoundOperator(
            product,
            diagonal,
            matrix=matrix,
            grid=self._grid,
            layout=layout,
            stored=StencilParts(self._grid, self._shifts, self._weights, added),
            entries=self._weights.size * vectors.size,
            is_symmetric=True,
        )

    @cached_property
    def _groups(self) -> dict[float, tuple[tuple[int, ...], ...]]:
        """For each weight, where its neighbours begin in the padded grid."""
        groups: dict[float, tuple[tuple[int, ...], ...]] = {}
        for corner, weight in zip(self._shifts + self._radii, self._weights.tolist(), strict=True):
            groups[weight] = (*groups.get(weight, ()), tuple(corner.tolist()))
        return groups

    @cached_property
    def _windows(self) -> list[tuple[float, tuple[slice, ...], tuple[slice, ...]]]:
        """For each neighbour: its weight, the points that have it, and where theirs lie."""

        def window(shift: list[int]) -> tuple[slice, ...]:
            spans = zip(shift, self._grid, strict=True)
            return tuple(slice(max(k, 0), max(n + min(k, 0), 0)) for k, n in spans)

        return [
            (weight, window((-shift).tolist()), window(shift.tolist()))
            for shift, weight in zip(self._shifts, self._weights.tolist(), strict=True)
            if shift.any()
        ]

    def _add_in_place(self, added: Array, x: Array) -> Array:
        y = x * self._centre if added is None else (added + self._centre) * x
        source, sums = x.reshape(self._grid), y.reshape(self._grid)
        for weight, points, neighbours in self._windows:
            if weight == -1:
                sums[points] -= source[neighbours]
            else:
                sums[points] += weight * source[neighbours]
        return y

    def _layout(self, vectors: Vectors) -> "Layout | None":
        from stepsizes.operators._engines.cpu.dia import repeated_rows

        if vectors.dtype not in self._cache:
            # A point's kind is how near it lies to each face, up to the stencil's radius.
            kinds = np.zeros((), dtype=np.uint16)
            inside = np.ones((1, self._weights.size), dtype=bool)
            for n, radius, shifts in zip(self._grid, self._radii, self._shifts.T, strict=True):
                points = np.arange(n)
                room = np.minimum(np.stack([points, points[::-1]], axis=1), radius)
                room, kind = np.unique(room, axis=0, return_inverse=True)
                if len(inside) * len(room) >= 2**16:
                    return None
                kinds = kinds[..., None] * len(room) + kind.ravel().astype(np.uint16)
                fits = (-room[:, :1] <= shifts) & (shifts <= room[:, 1:])
                inside = (inside[:, None] & fits).reshape(-1, shifts.size)
            parts = 2 if vectors.is_complex else 1
            self._cache[vectors.dtype] = repeated_rows(
                kinds.repeat(2) if vectors.is_complex else kinds.ravel(),
                parts * self._offsets,
                (inside * self._weights).astype(np.finfo(vectors.dtype).dtype),
                None if self._array is None else self._array.repeat(parts),
                most_values=sys.maxsize,
            )
        return cast("Layout | None", self._cache[vectors.dtype])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on a grid of shape {self._grid}>"


class Laplacian(Stencil):
    """The negative Laplacian with Dirichlet boundaries, not divided by the squared spacing.

    It has twice the number of axes on the diagonal and -1 for each neighbour.

    Parameters
    ----------
    grid : int or tuple of int
        The number of interior points along each of one, two or three axes.
    diagonal : float or array, optional
        Added to the diagonal, as in `Stencil`.

    Examples
    --------
    >>> import stepsizes as ss
    >>> ss.operators.Laplacian(3).tocsr().toarray()
    array([[ 2., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  2.]])
    """

    def __init__(self, grid: int | tuple[int, ...], diagonal: Any = None) -> None:
        axes = len(_grid_shape(grid))
        distance = np.abs(np.indices((3,) * axes) - 1).sum(axis=0)
        super().__init__(2 * axes * (distance == 0) - 1 * (distance == 1), grid, diagonal)


@lru_cache(maxsize=32)
def _shifting(
    backend: Backend,
    xp: Namespace,
    grid: tuple[int, ...],
    radii: tuple[int, ...],
    groups: tuple[tuple[tuple[int, ...], ...], ...],
) -> Callable[[tuple[float, ...], Array, Array], Array]:
    """The product on the array API. Stencils of one shape share it, and so its compilation."""

    def product(weights: tuple[float, ...], added: Array, x: Array) -> Array:
        padded = backend.padded(xp, xp.reshape(x, grid), radii)

        def window(corner: tuple[int, ...]) -> Array:
            return padded[tuple(slice(i, i + n) for i, n in zip(corner, grid, strict=True))]

        # Neighbours of equal weight are added first, which saves a multiplication for each.
        sums = (reduce(operator.add, map(window, corners)) for corners in groups)
        y = xp.reshape(reduce(operator.add, map(operator.mul, weights, sums)), (-1,))
        return y if added is None else y + added * x

    return backend.compiled(product)


def _grid_shape(grid: Any) -> tuple[int, ...]:
    shape = np.atleast_1d(grid)
    if shape.ndim > 1 or shape.dtype.kind not in "iu" or not 1 <= shape.size <= 3 or min(shape) < 1:
        raise ValueError(f"grid must be one, two or three positive integers, but got {grid!r}.")
    return tuple(shape.tolist())


def _symmetric_weights(weights: Any, axes: int) -> Array:
    weights = numbers(weights, "weights")
    if weights.dtype.kind == "c":
        raise TypeError("weights must be real.")
    if weights.ndim != axes or not all(length % 2 for length in weights.shape):
        raise ValueError(
            f"weights must have {axes} axes of odd length, like the grid, "
            f"but have shape {weights.shape}."
        )
    weights = weights.astype(float)
    mirrored = np.flip(weights)
    if not np.allclose(weights, mirrored, rtol=1e-12, atol=0, equal_nan=True):
        raise ValueError("weights are not symmetric: opposite neighbours must have equal weights.")
    return np.where(weights == mirrored, weights, (weights + mirrored) / 2)
