"""Whether a run of `root` has succeeded."""

import math

import numpy as np

from stepsizes._equations.system import Equations, Point
from stepsizes._nonlinear.krylov import project
from stepsizes.operators._arrays import Array

# As powers of epsilon: the relative error that x may have, and the length of a difference.
_ERROR, _STEP = 1 / 3, 0.3
# So many epsilons are rounding: of a residual's terms, or of a variable that has fallen to zero.
_ROUNDINGS = 100
# The run's own rate is taken over a fall of the residual by this factor.
_FALL = 10


class ConvergenceTest:
    """The test of the norm and, unless `rtol` is given, a certificate that depends on no units.

    A small norm says nothing after a far start, about an equation in small units, or where the
    Jacobian is nearly singular. So the Newton step from x must be short too, in each variable.
    """

    def __init__(self, equations: Equations, rtol: float | None, atol: float) -> None:
        self._equations, self._is_default, self._atol = equations, rtol is None, atol
        start, eps = equations.start, equations.vectors.eps
        self.tolerance = max((math.sqrt(eps) if rtol is None else rtol) * start.norm, atol)
        self._target = atol or self.tolerance  # only a stall settles for less than a given atol
        self._earlier = self._latest = start.x, start.norm
        self._refused: Point | None = None
        self._stalled_at = math.inf

    def passes(self, point: Point, has_stalled: bool = False) -> bool:
        """Test the best point so far. Nothing else grants success."""
        if point.norm <= self._latest[1] / _FALL:
            self._earlier, self._latest = self._latest, (point.x, point.norm)
        if not self._is_default or (point.norm <= self._atol and (self._atol or not self._refused)):
            return point.norm <= self.tolerance
        if not (point.norm < self._stalled_at / 2 if has_stalled else point.norm < self._target):
            return False
        self._stalled_at = point.norm if has_stalled else self._stalled_at
        if (excess := self._excess(point, has_stalled)) <= 1:
            return True
        if point.norm <= self.tolerance:
            self._refused = self._refused or point
            self._target = point.norm / min(3 * excess, _FALL**3)
        return False

    def _excess(self, point: Point, has_stalled: bool) -> float:
        """The estimated error of x, as a multiple of what is allowed."""
        vectors, start = self._equations.vectors, self._equations.start
        xp, eps, x = vectors.xp, vectors.eps, point.x
        peak, first_peak, allowed = vectors.peak(x), vectors.peak(start.x), eps**_ERROR
        sizes = own_sizes = xp.abs(x) + _ROUNDINGS * eps / allowed * xp.abs(start.x)
        if has_stalled:  # where a solution decays, small entries never become accurate
            sizes = sizes + _ROUNDINGS * eps / allowed * (peak / 10 + math.sqrt(eps) * first_peak)

        def change(v: Array, sizes: Array = sizes) -> Array:
            step = eps**_STEP / vectors.peak(v)
            return (self._equations.residual(x + step * sizes * v) - point.F) / step

        # The size of each equation's terms. These moves lead away from 0, where domains often end.
        signs = xp.where((xp.real(x) if vectors.is_complex else x) < 0, 0 * x - 1, 0 * x + 1)
        terms = xp.maximum(*(xp.abs(change(signs * (vectors.random(k) - 1))) for k in range(2)))
        own_terms = change(signs * (vectors.random(0) - 1), own_sizes) if has_stalled else terms
        if vectors.peak(terms) > _ROUNDINGS * vectors.peak(own_terms):
            return math.inf  # a variable that moves the equations so far is not tiny in their units
        is_flat = (terms == 0) & (xp.abs(x) > xp.abs(start.x))
        if self._refused and vectors.any(is_flat & (self._refused.F != 0)):
            return math.inf  # it has run off until an equation underflowed
        terms = xp.where(point.F == 0, xp.maximum(terms, 0 * terms + vectors.tiny), terms)
        backward = vectors.peak(residual := point.F / terms)
        if not backward <= allowed:
            return backward / allowed if backward > 0 else math.inf
        # Rounding excuses a residual, but no more of it for a large x than for the start.
        total = vectors.norm(terms)
        rounding = _ROUNDINGS * eps * min(first_peak / (peak or 1.0) + start.norm / total, 1.0)
        if point.norm > max(self.tolerance, _ROUNDINGS * eps * total * (not self._atol)):
            return math.inf

        space = project(lambda v: change(v) / terms, [residual], self._equations.nfev, vectors)
        if not space.basis:
            return 0.0
        U, values, Vt = np.linalg.svd(space.matrix, full_matrices=False)
        parts = U.T @ space.first
        # Below the error of the differences, a singular value may as well be 0.
        is_seen = values > _ROUNDINGS / 10 * eps ** (1 - _STEP)
        counts = abs(parts) > rounding
        if (counts & ~is_seen).any():
            return math.inf
        newton = space.combined(Vt.T @ np.divide(parts, values, 0 * parts, where=counts))
        # What that step leaves is charged at the least singular value, and at the run's own rate.
        left, (earlier_x, earlier_norm) = np.linalg.norm(space.first - U @ parts), self._earlier
        moved = vectors.peak(x - earlier_x) / vectors.peak(sizes) * point.norm / earlier_norm
        rate = backward / values[is_seen].min(initial=math.inf) + moved
        return float((vectors.peak(newton) + left / np.linalg.norm(space.first) * rate) / allowed)
