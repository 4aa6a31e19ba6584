"""What a few matvecs show of an operator: its scales, its Dirichlet rows, and a null vector.

Numbers may be traced, so nothing here branches on one; see `Control`.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array, Vectors, type_name
from stepsizes.operators._engines import BoundOperator, Matvec

ROUNDING_EPS = 4
"""Computing an entry of the residual errs by up to about this many epsilons of its terms."""
BADLY_SCALED = 1e3
"""Rows are badly scaled if their diagonals differ by this factor."""
# Probes scatter, so there the factor is this power of epsilon. Chance makes one row in a million
# look that small once or twice, but not in so many probes.
_PROBED_SPREAD, _MOST_PROBES = -1 / 3, 4
# Equilibrating takes the mean of this many probes, which halves the logarithm of the rows' spread.
# It ends when the spread is about that of the probes' own scatter, or after so many rounds.
_PROBES, _SCATTER, _MOST_ROUNDS = 8, 30, 8


class RowScales(NamedTuple):
    """About the inverse diagonal of a badly scaled matrix, and the ratio of its ends."""

    weights: Array
    spread: Any


class _Sizes(NamedTuple):
    """The magnitudes of the rows, summed over so many probes."""

    total: Array
    probes: Any
    spread: Any


def _sizes(A: Matvec, most: int, enough: float, vectors: Vectors) -> _Sizes:
    """Probe up to `most` times, until the rows that are not empty are alike `enough`."""
    xp, seed = vectors.xp, vectors.xp.real(vectors.random(0, is_read_only=True))

    def probed(last: _Sizes) -> _Sizes:
        u = seed * (1 + 997 * last.probes)
        u = u - xp.floor(u)  # another random vector, also where the count is traced
        image = A(xp.astype(xp.where(u < 0.5, u - 1, u), vectors.dtype))
        (total,) = vectors.settle(last.total + xp.abs(image))
        least, greatest = vectors.extremes(xp.where(total > 0, total, total + vectors.peak(total)))
        return _Sizes(total, last.probes + 1, vectors.control.ratio(greatest, least))

    start, loop = _Sizes(xp.zeros_like(seed), 0, math.inf), vectors.control.while_loop
    return loop(lambda last: (last.spread > enough) & (last.probes < most), probed, start)


def is_badly_scaled(A: Matvec, vectors: Vectors) -> Any:
    """Whether the rows of A differ hugely in size. It usually costs a matvec or two."""
    limit = vectors.eps**_PROBED_SPREAD
    spread = _sizes(A, _MOST_PROBES, limit, vectors).spread
    return (limit < spread) & (spread < math.inf)


def equilibrated(A: Matvec, vectors: Vectors) -> RowScales:
    """Scale the rows and columns alike until the rows have one size (Ruiz 2001), by probes."""
    xp = vectors.xp

    def one_round(last: _Sizes) -> _Sizes:
        root = xp.astype(xp.sqrt(last.total), vectors.dtype)
        total, _, spread = _sizes(lambda u: root * A(root * u), _PROBES, -1, vectors)
        total = xp.where(total > 0, total, total + vectors.peak(total))
        return _Sizes(last.total * _PROBES / total, last.probes + 1, spread)

    def goes_on(last: _Sizes) -> Any:
        return (last.spread > _SCATTER) & (last.probes < _MOST_ROUNDS)

    start = _Sizes(xp.real(vectors.zeros() + 1), 0, math.inf)
    weights = vectors.control.while_loop(goes_on, one_round, start).total
    least, greatest = vectors.extremes(weights)
    return RowScales(xp.astype(weights, vectors.dtype), vectors.control.ratio(greatest, least))


class DirichletRows(NamedTuple):
    """The rows that hold only their diagonal."""

    mask: Array
    divisors: Array
    """Their diagonal entries, and 1 in the other rows."""

    def values(self, b: Array, otherwise: Array, vectors: Vectors) -> Array:
        """The unknowns that these rows determine, and `otherwise` for the rest."""
        return vectors.xp.where(self.mask, b / self.divisors, otherwise)

    def free_part(self, v: Array, vectors: Vectors) -> Array:
        """A vector with zeros in these rows."""
        return vectors.xp.where(self.mask, vectors.xp.zeros_like(v), v)


def dirichlet_rows(A: Matvec, vectors: Vectors) -> DirichletRows:
    """Find them by three matvecs."""
    xp, (u, v) = vectors.xp, (vectors.random(seed) for seed in (6, 7))
    Au, Av = vectors.control.map(A, [u, v])
    first, second = Au / u, Av / v
    agrees = xp.abs(first - second) < ROUNDING_EPS * vectors.eps * xp.abs(first)
    # In a penalty row the other entries are there, but lost in rounding.
    mask = agrees & (A(xp.where(agrees, xp.zeros_like(u), u)) == 0)
    return DirichletRows(mask, xp.where(mask, first, xp.ones_like(u)))


def unit_constant(vectors: Vectors) -> Array:
    """The constant vector of length 1. It is the usual null vector."""
    return vectors.zeros() + 1 / math.sqrt(max(vectors.total_size, 1))


def images_of_constants(A: Matvec, scales: RowScales | None, vectors: Vectors) -> list[Any]:
    """The lengths of the images of the unit constant, and of a random unit vector."""

    def probes() -> Iterator[Array]:  # one at a time, or they would set the solve's peak memory
        yield unit_constant(vectors)
        u = vectors.random(seed=8)
        u -= 1.5
        u /= vectors.norm(u)
        yield u

    weights = scales and scales.weights
    return vectors.control.map(lambda v: vectors.safe_norm(A(v), weights), probes())


def total_of(v: Array, vectors: Vectors) -> Any:
    """The sum of a whole vector's entries."""
    xp, total = vectors.xp, vectors.sum(v)
    if "complex" not in type_name(v.dtype):
        return vectors.reduce([total])[0]
    real, imaginary = vectors.reduce([xp.real(total), xp.imag(total)])
    return real + 1j * imaginary


class Constants(NamedTuple):
    """The null space of a matrix whose rows sum to zero."""

    vectors: Vectors
    are_null: Any = True
    """Only a traced solve may hold one for another matrix."""
    parts: Array = None
    """The connected component of each unknown, if there are several and the host knows them."""

    @classmethod
    def of(cls, A: BoundOperator, vectors: Vectors) -> "Constants":
        """For such a matrix."""
        if not (A.matrix and vectors.on_host and vectors.ranks.count == 1):
            return cls(vectors)
        from scipy.sparse.csgraph import connected_components

        count, parts = connected_components(A.matrix().copy() != 0, connection="strong")
        return cls(vectors, True, parts if count > 1 else None)

    def removed(self, v: Array, scales: RowScales | None = None) -> Array:
        """`v` without its part along them. With `scales`, each row gives a share as large as it."""
        vectors, shares = self.vectors, 1 / scales.weights if scales else 1.0
        if self.parts is None:
            whole = total_of(shares, vectors) if scales else vectors.total_size
            total = vectors.control.where(self.are_null, total_of(v, vectors), 0)
            return v - total / whole * shares
        totals = np.zeros((2, self.parts.max() + 1), np.result_type(v.dtype, float))
        for total, own in zip(totals, (v, shares), strict=True):
            np.add.at(total, self.parts, own)
        return v - (totals[0] / totals[1]).astype(v.dtype)[self.parts] * shares
