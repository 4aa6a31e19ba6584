"""What a usable answer meets, beyond the documented test.

That test can hold while the answer is useless: a few huge rows may be all that the norm of b sees,
and a warm start may pass before it has moved. A run goes on towards its aim while that brings
progress. If it falls short, the test decides, and the message says what is in doubt.
"""

import math
from typing import NamedTuple

from stepsizes.operators._arrays import Array, Vectors

# Rows differ hugely in scale if their diagonals differ by this factor. A named method runs as
# published, so it goes on only for a factor beyond those of the literature's test problems.
UNEVEN, _UNEVEN_FOR_NAMED = 1e3, 1e8
# A warm start cuts its own residual by this factor.
WARM_CUT = 100
# An entry of the residual within this many roundings of b's is zero.
_ROUNDINGS = 4


class RowScales(NamedTuple):
    """The inverse diagonal of a matrix whose rows differ hugely in scale."""

    weights: Array
    spread: float


class Tolerances(NamedTuple):
    """What the user asked for. An `rtol` that was not given is the default."""

    rtol: float
    atol: float
    is_default: bool
    is_auto: bool


class Aim:
    """For one right-hand side. `tolerance` is the documented test's, and `norm` is no higher."""

    def __init__(
        self, vectors: Vectors, b: Array, b_norm: float, asked: Tolerances, rows: RowScales | None
    ) -> None:
        self._vectors, self._b, self._asked, self.rows = vectors, b, asked, rows
        self.b_norm = b_norm
        self.tolerance = self.norm = max(asked.rtol * self.b_norm, asked.atol)
        self._scaled_b = self.scaled_norm(b) if rows else 0.0
        self._scaled, self._is_pursued = 0.0, asked.is_auto

    def from_warm_start(self, norm: float) -> None:
        """Take in the residual of the user's x0."""
        if self._asked.is_default:
            rounding = _ROUNDINGS * self._vectors.eps * self.b_norm
            self.norm = min(self.norm, max(norm / WARM_CUT, rounding))

    def from_known_unknowns(self, norm: float) -> None:
        """Take in the norm of the symmetric system's own b, which may be in other units."""
        rtol, atol = self._asked[:2]
        self.tolerance = max(self.tolerance, rtol * norm)
        self.norm = min(self.norm, max(rtol * norm, atol))

    @property
    def first_target(self) -> float:
        """The norm at which the aim will probably be met, which spares CG a restart on the way."""
        if self.rows is None or not (self._is_pursued and self.b_norm):
            return self.norm
        vectors = self._vectors
        (total,) = vectors.reduce([vectors.xp.sum(vectors.xp.abs(self.rows.weights))])
        likely = self.tolerance * (self._scaled_b / self.b_norm) / (total / vectors.total_size)
        # Below the rounding of the huge rows, a restart is needed, and the sooner the better.
        return (
            min(self.norm, likely) if likely > _ROUNDINGS * vectors.eps * self.b_norm else self.norm
        )

    def scaled_norm(self, g: Array) -> float:
        """The norm in which every row counts alike."""
        return self._vectors.norm(g if self.rows is None else self.rows.weights * g)

    def shortfall(self, g: Array, norm: float) -> float:
        """By what factor a residual misses the aim."""
        missed = norm / self.norm if self.norm else math.inf if norm else 0.0
        if self.rows is None or not (self._scaled_b and self.tolerance):
            return missed
        self._scaled = scaled = self.scaled_norm(g) / self._scaled_b
        self._is_pursued |= scaled > self._useless and self.rows.spread > _UNEVEN_FOR_NAMED
        return max(missed, scaled * self.b_norm / self.tolerance if self._is_pursued else 0.0)

    @property
    def _useless(self) -> float:
        """The relative residual that has only half of the digits that were asked for."""
        return math.sqrt(self.tolerance / self.b_norm)

    def doubt(self) -> str:
        """What is amiss with the residual that `shortfall` saw last."""
        if self.rows is None or not (self._scaled_b and self.tolerance):
            return ""
        wanted = self.tolerance / self.b_norm
        if self._scaled <= (wanted if self._is_pursued else self._useless):
            return ""
        return (
            f"But the rows of A differ in scale by {self.rows.spread:.0e}, and scaled by the "
            f"diagonal the relative residual is {self._scaled:.2g}, so x may be inaccurate."
        )

    def without_rounding(self, g: Array) -> Array:
        """A residual without the entries that no step can improve, which would drown the others."""
        if self.rows is None:
            return g
        xp, rounding = self._vectors.xp, _ROUNDINGS * self._vectors.eps
        return xp.where(xp.abs(g) <= rounding * xp.abs(self._b), xp.zeros_like(g), g)
