"""The diagonal from which `DiagonalLBFGS` starts."""

from typing import Any

from stepsizes.operators._arrays import Array, Vectors

# Secants that change by less than this factor are steady, and so many of them show separability.
_STEADY, _MOST = 2.0, 0.9
# The secants of fewer variables are often steady by chance.
_FEWEST = 20
# Curvatures stay within this power of epsilon of the last move's: 1e23 in double precision.
_RANGE = -1.5
# After so many first trials in a row have passed, the diagonal is scaled for longer steps.
_PASSES_BEFORE_LONGER = 10
# With bounds, that number grows by this factor whenever a longer step fails, which spares
# deblurring a tenth of its evaluations. Without them, training a network needs the longer steps.
_BACK_OFF = 2
# The spread of the diagonal that shows bad scaling, before and after `_LONG_RUN` moves. On
# scikit-learn's well-scaled test fits it reaches 100, and by 40 moves too little of the way is left
# to drift far. On Gaussian least squares it stays below 5 however long the run.
_EARLY_SPREAD, _LATE_SPREAD, _LONG_RUN = 120.0, 5.0, 40


class OwnSecants:
    """Finds out whether each variable's secant y / s is a curvature of its own.

    Where variables are coupled, it depends on the others' moves, and so changes with each
    iteration.
    """

    def __init__(self, vectors: Vectors) -> None:
        self._vectors = vectors
        self.latest: Array = None

    def steady(self, secants: Array) -> Array:
        """Which of these are positive and near those of the last call; None unless most are."""
        vectors, xp = self._vectors, self._vectors.xp
        before, self.latest = self.latest, secants
        if before is None:
            return None
        are_steady = (secants < _STEADY * before) & (before < _STEADY * secants)
        steady, of = vectors.reduce([xp.count_nonzero(are_steady), float(secants.shape[0])])
        return are_steady if steady > _MOST * of else None


class LearntDiagonal:
    """The diagonal of the BFGS update (Gilbert and Lemarechal 1989), or the variables' own secants.

    It works on pairs with y.y = s.y = 1, in whose units a typical curvature is 1. It is used only
    once it shows bad scaling. Until then the moves stay in the span of the gradients, so x does not
    drift along directions in which f is flat.
    """

    def __init__(self, vectors: Vectors, has_bounds: bool) -> None:
        self._vectors, self._moves, self._passes = vectors, 0, 0
        self._has_bounds, self._passes_needed = has_bounds, _PASSES_BEFORE_LONGER
        self._b: Array = None
        self._secants: OwnSecants | None = None
        self._is_used = False
        self._limit, self._drop = vectors.eps**_RANGE, 1 - vectors.eps**0.5

    def inverse(self, s: Array, y: Array, step: float, was_first_trial: bool) -> Array:
        """Learn from a pair, whose s.y / y.y was `step`; return the initial inverse Hessian."""
        vectors = self._vectors
        if self._has_bounds and self._passes >= self._passes_needed and not was_first_trial:
            self._passes_needed *= _BACK_OFF
        self._moves, self._passes = self._moves + 1, self._passes + 1 if was_first_trial else 0
        if self._b is None:
            b = vectors.zeros() + 1
        else:
            # First b is scaled so that y.B^-1 y = s.y, as Oren and Spedicato (1976) do.
            sBs, yHy = vectors.metric_squares(self._b, s, y)
            b = vectors.reweighted(self._b, s, y, yHy, self._drop * yHy / sBs, self._limit)
        # The secants are looked at ever more rarely, for as long as they are not steady.
        if self._secants or (self._moves.bit_count() == 1 and vectors.total_size >= _FEWEST):
            b = self._with_own_secants(b, y / s, step)
        (self._b,) = vectors.settle(b)
        self._is_used = self._is_used or self._shows_bad_scaling()
        # BB2 in this metric, or its geometric mean with BB1 while no step proves too long.
        is_longer = self._passes >= self._passes_needed
        if not self._is_used:
            return step * vectors.allreduce(vectors.dots((s, s)))[0] ** 0.5 if is_longer else step
        sBs, yHy = vectors.metric_squares(self._b, s, y)
        return step * ((sBs / yHy) ** 0.5 if is_longer else 1 / yHy) / self._b

    def stored(self) -> dict[str, Any]:
        """What it has learnt, as numbers and arrays."""
        counts = {"moves": self._moves, "passes": self._passes, "is_used": self._is_used}
        return {**counts, "b": self._b, "secants": self._secants and self._secants.latest}

    def restore(self, stored: dict[str, Any]) -> None:
        """The reverse."""
        self._moves, self._passes = stored["moves"], stored["passes"]
        self._b, self._is_used = stored["b"], stored["is_used"]
        if stored["secants"] is not None:
            self._secants = OwnSecants(self._vectors)
            self._secants.latest = stored["secants"]

    def _shows_bad_scaling(self) -> bool:
        # A look waits for the device, so there are only four each time that the count doubles.
        if self._moves % (1 << max(self._moves.bit_length() - 3, 0)):
            return False
        least, greatest = self._vectors.extremes(self._b)
        return greatest > least * (_EARLY_SPREAD if self._moves < _LONG_RUN else _LATE_SPREAD)

    def _with_own_secants(self, b: Array, own: Array, step: float) -> Array:
        is_first = self._secants is None
        self._secants = self._secants or OwnSecants(self._vectors)
        steady = self._secants.steady(own / step)
        if steady is None:
            self._secants = self._secants if is_first or self._moves < 5 else None
            return b
        self._is_used = True
        is_in_range = (own > 1 / self._limit) & (own < self._limit)
        return self._vectors.xp.where(steady & is_in_range, own, b)
