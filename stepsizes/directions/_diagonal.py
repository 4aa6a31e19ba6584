"""Methods that estimate the Hessian by a diagonal b, and step along g / b.

The scalars of an update stay on the device, so choices are made with ``where``.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from stepsizes._descent.path import Path
from stepsizes.directions._base import Direction
from stepsizes.line_searches import GLL, LineSearch
from stepsizes.operators._arrays import Array, Vectors


class _Move(NamedTuple):
    s: Array
    y: Array


def _least_change(vectors: Vectors, b: Array, r: Array, w: Array) -> Array:
    """The update to r.Br = r.w: scale b down, or add the smallest diagonal that will do, (28)."""
    rr, rw, rBr = vectors.allreduce(vectors.dots((r, r), (r, w), (r, b * r)))
    fractions = r * r / rr  # keeps the fourth powers in range
    (fourth,) = vectors.allreduce(vectors.dots((fractions, fractions)))
    return vectors.xp.where(rw < rBr, b * (rw / rBr), b + fractions * ((rw - rBr) / rr / fourth))


def _two_step_pair(vectors: Vectors, b: Array, move: _Move, earlier: _Move, limit: float) -> _Move:
    """The pair that interpolates two moves, (15)-(19); the last move alone where that fails."""
    xp, (s, y), span = vectors.xp, move, move.s + earlier.s
    sBs, spanned = vectors.allreduce(vectors.dots((s, b * s), (span, b * span)))
    gamma = sBs / (spanned - sBs)
    r, w = s - gamma * earlier.s, y - gamma * earlier.y
    rr, rw, ww = vectors.allreduce(vectors.dots((r, r), (r, w), (w, w)))
    sound = (rw > 1e-4 * xp.sqrt(rr) * xp.sqrt(ww)) & (xp.abs(gamma) <= limit)
    return _Move(xp.where(sound, r, s), xp.where(sound, w, y))


class _Clipped(Direction):
    """Keeps every entry of b near the two Barzilai-Borwein curvatures, s.y / s.s and y.y / s.y."""

    _slack = 1.0

    @abstractmethod
    def _update(self, vectors: Vectors, b: Array, move: _Move, earlier: _Move) -> Array:
        """The new diagonal, before it is clipped."""

    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        vectors, xp = path.vectors, path.vectors.xp
        ones, earlier = vectors.zeros() + 1, None
        b = ones * (path.here.scale / first_step if first_step else math.sqrt(path.here.gg) or 1.0)
        while True:
            x, g = path.here.x, path.here.g
            yield g / b
            ss, sy, yy = path.here.ss, path.here.sy, path.here.yy
            if not (ss > 0 and sy > 0):
                b, earlier = ones * math.sqrt(yy / ss) if ss > 0 and yy > 0 else b / 10, None
                continue
            move, low = _Move(*path.move_from(x, g)), ones * (sy / ss)
            if earlier is None:
                b = low
            else:
                b = self._update(vectors, b, move, earlier)
                b = xp.where(xp.isfinite(b) & (b > 0), b, low)
                b = vectors.clip(b, low / self._slack, ones * (yy / sy * self._slack))
            (b,), earlier = vectors.settle(b), move


@dataclass(frozen=True)
class TMDGrad(_Clipped):
    """The two-step diagonal method of Farid, Leong and Hassan (2010), made safe.

    As printed it diverges even on convex quadratics. The default adds a line search, and clips
    each entry to the range of the two Barzilai-Borwein curvatures in place of the paper's step 5.

    Parameters
    ----------
    variant : {"safeguarded", "printed", "best-reading"}
        ``"printed"`` is the paper's algorithm, for reproducing it only. ``"best-reading"``
        reverses the test of step 5, resets to the larger curvature, updates after the first move
        too, and skips updates without positive curvature. Neither has a line search by default.
    """

    variant: Literal["safeguarded", "printed", "best-reading"] = "safeguarded"

    _steps_combined = 2

    def __post_init__(self) -> None:
        if self.variant not in ("safeguarded", "printed", "best-reading"):
            raise ValueError(
                f"variant must be 'safeguarded', 'printed' or 'best-reading', not {self.variant!r}."
            )

    @property
    def _default_search(self) -> LineSearch | None:
        return GLL() if self.variant == "safeguarded" else None

    def _update(self, vectors: Vectors, b: Array, move: _Move, earlier: _Move | None) -> Array:
        if earlier is not None and self._steps_combined == 2:
            limit = 1.0 if self.variant == "safeguarded" else math.inf
            move = _two_step_pair(vectors, b, move, earlier, limit)
        return _least_change(vectors, b, *move)

    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        if self.variant == "safeguarded":
            return super()._directions(path, first_step)
        return self._unguarded(path, first_step, printed=self.variant == "printed")

    def _unguarded(self, path: Path, first_step: float | None, printed: bool) -> Iterator[Array]:
        vectors, xp, scale = path.vectors, path.vectors.xp, path.here.scale
        b, earlier = vectors.zeros() + scale, None
        x, g = path.here.x, path.here.g
        yield g * (first_step / scale if first_step else 1 / (math.sqrt(path.here.gg) or 1.0))
        if not printed and path.here.sy > 0:
            b = self._update(vectors, b, _Move(*path.move_from(x, g)), None)
        while True:
            x, g = path.here.x, path.here.g
            yield g / b
            move, here = _Move(*path.move_from(x, g)), path.here
            if here.ss > 0 and (printed or here.sy > 0):
                new = self._update(vectors, b, move, earlier)
                peaks = [xp.max(-b), xp.max(b), xp.max(new)]
                lowest, highest, new_highest = vectors.reduce(peaks, 3)
                limit = 2 * lowest * (lowest / highest) if highest else math.nan
                theta = scale * scale / limit if limit else math.inf, here.sy / here.ss
                if new_highest < limit if printed else new_highest > limit:
                    new = vectors.zeros() + (min(theta) if printed else max(theta))
                (b,) = vectors.settle(new)
            earlier = move


@dataclass(frozen=True)
class MDGrad(TMDGrad):
    """`TMDGrad` with the last move alone. A reconstruction of its one-step predecessor.

    Parameters
    ----------
    variant : {"safeguarded", "printed", "best-reading"}
        As in `TMDGrad`.
    """

    _steps_combined = 1


@dataclass(frozen=True)
class QuasiCauchy(_Clipped):
    """The least change to the inverse diagonal that gives y.Hy = s.y, clipped as in `TMDGrad`.

    A reconstruction of the inverse quasi-Cauchy update that Farid, Leong and Hassan (2010) cite.
    """

    def _update(self, vectors: Vectors, b: Array, move: _Move, earlier: _Move) -> Array:
        return 1 / _least_change(vectors, 1 / b, move.y, move.s)


@dataclass(frozen=True)
class Quotient(_Clipped):
    """The secant y / s of each variable on its own, within ten times the two BB curvatures.

    It is several times faster than any scalar step on separable functions, and slower on others.
    """

    _slack = 10.0

    def _update(self, vectors: Vectors, b: Array, move: _Move, earlier: _Move) -> Array:
        return move.y / move.s
