"""Boundary rows of an operator, found from a few matvecs. Eager and traced runs share this."""

import math
from typing import Any, NamedTuple

from stepsizes._linear.convergence import ROUNDING_EPS, RowScales
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import Matvec

# Penalties in use start at about the inverse of this.
_NEGLIGIBLE = 1e-6
# A probe of ordinary rows scatters by about this factor around its geometric mean.
_SCATTER = 16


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


def has_few_huge_entries(v: Array, vectors: Vectors) -> Any:
    """Whether most entries are negligible beside the largest, as penalty rows make them in b."""
    xp, sizes = vectors.xp, vectors.xp.abs(v)
    is_small = xp.astype(sizes < _NEGLIGIBLE * vectors.peak(v), sizes.dtype)
    return vectors.reduce([xp.sum(is_small)])[0] > vectors.total_size / 2


def penalty_scales(A: Matvec, vectors: Vectors) -> RowScales:
    """Scales that bring a few huge rows down to the rest, with a spread of 1 if there are none.

    It costs a matvec.
    """
    xp, control, u = vectors.xp, vectors.control, vectors.random(seed=0)
    sizes = xp.abs(A(u) / u)
    peak, ones = vectors.peak(sizes), xp.ones_like(sizes)
    is_ordinary = (sizes > 0) & (sizes < _NEGLIGIBLE * peak)
    logarithms = xp.log(xp.where(is_ordinary, sizes, ones))
    total, count = vectors.reduce([xp.sum(logarithms), xp.sum(xp.astype(is_ordinary, sizes.dtype))])
    usual = _SCATTER * math.e ** (total / control.maximum(count, 1.0))
    has_penalties = (count > vectors.total_size / 2) & (peak < vectors.huge)
    weights = control.where(has_penalties, 1 / xp.maximum(sizes, usual * ones), ones)
    spread = control.where(has_penalties, peak / usual, 1.0)
    return RowScales(xp.astype(weights, vectors.dtype), spread)
