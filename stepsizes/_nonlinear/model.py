"""Inexact solves with a sequence of symmetric matrices, each shifted until it is definite."""

from typing import Any

from stepsizes._linear.memory import Memories
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Request, checked_method
from stepsizes._linear.run import solve_plainly
from stepsizes._monitor import silenced
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._internal import Operand

# The tolerances of the first solve with a derivative, and of later ones, by when it is less true.
# On the benchmarks' energies, 0.05 for both takes a quarter longer, and 0.5 more evaluations.
FRESH_RTOL, STALE_RTOL = 0.1, 0.4
# Shifts are relative to the diagonal. The first is below the least eigenvalue of a 1000 x 1000
# grid, and the last makes the step a scaled gradient's.
_FIRST_SHIFT, _GROWTH, _LAST_SHIFT = 1e-6, 10.0, 1e4
# Above this shift, the condition number is at most some tens.
_LARGE_SHIFT = 0.03
# A diagonal entry counts as at least this fraction of the mean.
_LEAST_SCALE = 1e-6
_USABLE = Status.CONVERGED, Status.MAX_ITERATIONS, Status.STALLED


class Model:
    """One linear solver follows all the matrices, so it keeps or refreshes its preconditioner."""

    def __init__(self, vectors: Vectors, M: Any) -> None:
        self.vectors, self._shift = vectors, 0.0
        self._memories: Memories = {}
        self._least_shift = 0.0
        method = checked_method("auto", M, False, vectors.workers, vectors.ranks)
        self._method = method._replace(is_reused=True, needs_definite=True)
        self.preconditioner: str | None = None
        """That of the latest solve."""

    def update(self, A: Operand) -> None:
        """Go on with this matrix or operator."""
        self._A, self._bound = A, A.bind(self.vectors.plain(), "hess", False)
        self._scales: Array = None
        # The least shift comes first, and then one just below what the last matrix needed.
        below, least = min(self._shift, _LAST_SHIFT) / _GROWTH, self._least_shift
        self._shift, self._next_shift = least, max(below, _GROWTH * least, _FIRST_SHIFT)
        self._shifted: Operand | None = None

    def damp(self, was_too_long: bool) -> None:
        """Shift the next matrix more if this one's step was, and otherwise less."""
        more = min(max(_GROWTH * self._shift, _FIRST_SHIFT), 1.0)
        self._least_shift = more if was_too_long else self._least_shift / _GROWTH

    @property
    def is_mostly_shift(self) -> bool:
        """Whether the matrix is so far from definite that its diagonal would do as well."""
        return self._shift > _LARGE_SHIFT

    @property
    def scales(self) -> Array:
        """The magnitudes of the diagonal, or one estimate for all if that is unknown."""
        if self._scales is None:
            vectors, xp, diagonal = self.vectors, self.vectors.xp, self._bound.diagonal()
            if diagonal is None:
                u = vectors.random(seed=0) - 1.5
                diagonal = vectors.zeros() + vectors.norm(self._bound.apply(u)) / vectors.norm(u)
            (total,) = vectors.reduce([xp.sum(xp.abs(diagonal))])
            least = _LEAST_SCALE * total / vectors.total_size or 1.0
            self._scales = xp.maximum(xp.abs(diagonal), vectors.zeros() + least)
        return self._scales

    def times(self, v: Array) -> Array:
        """The product with the shifted matrix."""
        product = self._bound.apply(v)
        return product + self._shift * self.scales * v if self._shift else product

    def solve(self, b: Array, rtol: float, added: Array = None, is_free: Array = None) -> Array:
        """Solve with the matrix plus a diagonal, for the free unknowns; None if no shift helps."""
        is_modified = not (added is None and is_free is None)
        while self._shift <= _LAST_SHIFT:
            known = None if is_modified else self._shifted
            A = known or self._modified(added, is_free)
            memories = self._memories.copy()  # a failed attempt leaves no trace
            if (x := self._attempt(A, memories, b, rtol)) is not None:
                self._memories, self._shifted = memories, None if is_modified else A
                return x
            self._shift, self._shifted = self._next_shift, None
            self._next_shift *= _GROWTH
        return None

    def _modified(self, added: Array, is_free: Array) -> Operand:
        if added is None and is_free is None and not self._shift:
            return self._A
        xp, diagonal = self.vectors.xp, self._shift * self.scales
        diagonal = diagonal if added is None else diagonal + added
        if is_free is None:
            return self._A.modified(diagonal, None)
        mask = xp.astype(is_free, diagonal.dtype)
        return self._A.modified(xp.where(is_free, diagonal, self.scales), mask)

    def _attempt(self, A: Operand, memories: Memories, b: Array, rtol: float) -> Array:
        vectors = self.vectors
        request = Request(rtol, maxiter=2 * vectors.total_size + 50, is_bare=True)
        try:
            with silenced():
                operands = Operands(A, b, None, self._method.M)
                result = solve_plainly(operands, self._method, request, memories)[0]
        except RunEnded:
            return None
        self.preconditioner = result.preconditioner
        x = vectors.space.convert(result.x, "x")  # the matrix may have more digits
        energy = vectors.inner(x, b)
        is_usable = result.status in _USABLE and (energy > 0 or not vectors.peak(b))
        return x if is_usable else None
