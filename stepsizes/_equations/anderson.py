"""Anderson acceleration (Anderson 1965; Walker and Ni 2011), with a search on the residual."""

import math
from collections import deque

import numpy as np

from stepsizes._equations.jacobian import JacobianPreconditioner
from stepsizes._equations.system import Equations, Point
from stepsizes._nonlinear.stagnation import Stagnation
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array, Vectors

# The history has at most so many pairs, and fewer where its moves would have more entries than
# this. On the collection, ten pairs take an eighth more evaluations, and forty no fewer.
_MOST_PAIRS, _ENTRIES, _FEWEST_PAIRS = 20, 8_000_000, 4
# Nearly dependent pairs are damped by this power of epsilon: 1e-10 in double precision.
_RIDGE = 0.64
# Only the next combination is the least, so the residual at a point may be this many times the
# lowest. With 1, the fixed-point maps take a third more evaluations.
_GROWTH = 10.0
# A least residual that is above this fraction of the last one has stagnated.
_STAGNANT = 0.9999
# The mixing suits the steepest of so many recent moves, so that it amplifies no mode.
_SLOPES = 5
_MOST_TRIALS, _PATIENCE = 40, 200


class History:
    """The latest moves s, and the changes y in M F, scaled to y.y = 1."""

    def __init__(self, vectors: Vectors) -> None:
        self._vectors, n = vectors, vectors.total_size * (1 + vectors.is_complex)
        capacity = min(max(_ENTRIES // max(n, 1), _FEWEST_PAIRS), _MOST_PAIRS, n)
        self._pairs: deque[tuple[Array, ...]] = deque(maxlen=capacity)
        self._gram = np.zeros((0, 0))

    def add(self, before: Point, here: Point) -> None:
        """Remember a move, in place of the oldest."""
        pairs, size = self._pairs, math.sqrt(here.yy) / here.unit
        pairs.append(self._vectors.settle((here.x - before.x) / size, (here.MF - before.MF) / size))
        gram, dropped = np.empty((len(pairs),) * 2), len(self._gram) + 1 - len(pairs)
        gram[:-1, :-1] = self._gram[dropped:, dropped:]
        gram[-1] = gram[:, -1] = self._products(pairs[-1][1])
        self._gram = gram

    def _products(self, v: Array) -> list[float]:
        return self._vectors.reduce(self._vectors.dots(*((y, v) for _, y in self._pairs)))

    def least(self, here: Point) -> tuple[Array, Array]:
        """The d for which the pairs give x - d the least residual, and that residual."""
        vectors = self._vectors
        d, residual = vectors.zeros(), vectors.copy(here.MF)
        if self._pairs:
            ridge = vectors.eps**_RIDGE * np.eye(len(self._pairs))
            weights = np.linalg.solve(self._gram + ridge, self._products(here.MF))
            for weight, (s, y) in zip(weights.tolist(), self._pairs, strict=True):
                d, residual = vectors.update(d, weight, s), vectors.update(residual, -weight, y)
        return d, residual


class AndersonRun:
    """Goes to the combination of earlier points with the least residual, and on along that."""

    def __init__(
        self,
        equations: Equations,
        first_step: float | None,
        jacobian: JacobianPreconditioner | None,
    ) -> None:
        self._equations, self._vectors, self._jacobian = equations, equations.vectors, jacobian
        self._here = here = equations.start
        self._mixing = first_step or equations.first_step()
        self._history, self._slopes = History(self._vectors), deque[float](maxlen=_SLOPES)
        self._stagnation = Stagnation(self._vectors, here.norm, _PATIENCE)
        self._lowest, self._least, self._has_stalled = here.merit, math.inf, False

    def move(self) -> Point:
        """Do one iteration."""
        if self._has_stalled:
            raise RunEnded(Status.STALLED)
        vectors, before = self._vectors, self._here
        d, residual = self._history.least(before)
        earlier, self._least = self._least, vectors.norm(residual)
        if self._least > _STAGNANT * earlier:  # as on a rotation: the last move would be repeated
            d, residual = vectors.zeros(), before.MF
        solved = self._jacobian.solve(before, residual) if self._jacobian else None
        mixing, onward = (self._mixing, residual) if solved is None else (1.0, solved)
        here = self._search(vectors.update(d, mixing, onward))
        self._here = here = here._replace(step=here.step * mixing)
        if here.ss > 0 and 0 < here.yy < math.inf:
            self._history.add(before, here)
            self._slopes.append(math.sqrt(here.yy) / math.sqrt(here.ss) / here.unit)
            self._mixing = (-1 if here.sy < 0 else 1) / max(self._slopes)
        else:  # on a plateau
            self._mixing *= 2
        self._lowest = min(self._lowest, here.merit)
        self._has_stalled = self._stagnation.is_final(here.norm, False, here.x)
        return here

    def _search(self, d: Array) -> Point:
        here, step = self._here, 1.0
        # The second term lets any short enough step pass.
        allowed = max(_GROWTH * self._lowest, 1.1 * here.merit)
        for _ in range(_MOST_TRIALS):
            if (point := self._equations.at(here, step, d)).merit <= allowed:
                return point
            step *= min(max(here.merit / point.merit, 0.1), 0.5) if point.merit < math.inf else 0.1
        raise RunEnded(Status.LINE_SEARCH_FAILED if point.merit < math.inf else Status.NON_FINITE)


class ContractionRun:
    """For F = G - x or x - G, where G contracts in the largest entry, as Bellman's operator does.

    A search on the 2-norm gets caught at its kinks. Here a combination that raises the largest
    residual gives way to a step of G, which cannot. If it does, G is no contraction.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._vectors, self._here = equations, equations.vectors, equations.start
        self._history, self._signs = History(self._vectors), [-1.0, 1.0]
        self._stagnation = Stagnation(self._vectors, math.inf, _PATIENCE)

    def move(self) -> Point:
        """Do one iteration."""
        vectors, before = self._vectors, self._here
        (d, residual), limit = self._history.least(before), vectors.peak(before.MF)
        moves = [(sign, sign * before.MF) for sign in self._signs]
        if before is not self._equations.start:
            moves.insert(0, (sign := self._signs[0], vectors.update(d, sign, residual)))
        for sign, move in moves:
            here = self._equations.at(before, 1.0, move)
            if (peak := vectors.peak(here.MF)) <= limit * (1 + math.sqrt(vectors.eps)):
                if self._stagnation.is_final(peak, False, here.x):
                    break
                if 0 < here.yy < math.inf:
                    self._history.add(before, here)
                self._here, self._signs = here, [sign]
                return here._replace(step=sign)
        raise RunEnded(Status.STALLED)
