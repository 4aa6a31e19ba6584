"""The derivatives of a minimiser, from its equation in the array library's own terms."""

from collections.abc import Callable
from typing import Any

from stepsizes._descent.bounds import box_of
from stepsizes._descent.feasible import FeasibleSet, Proximal, is_indicator
from stepsizes._descent.objective import Objective
from stepsizes._equations.api import root
from stepsizes._nonlinear.implicit import CountedCalls, by_cg, by_root, equation_of, tied
from stepsizes._nonlinear.start import Start
from stepsizes._result import Result
from stepsizes.operators._arrays import Array, Equation, tracking_derivatives

# The proximal step moves x by at most this fraction, so that rounding keeps both x and the move.
_MOVE = 1e-2


def with_derivatives(
    result: Result, objective: Objective, region: FeasibleSet, bounds: Any, R: Any, start: Start
) -> Result:
    """The result with a differentiable `x`, `fun` and `jac`."""
    fun, vectors = CountedCalls(objective.fun, objective.maxfev - objective.nfev), start.vectors
    value: Callable[[Array], Any] = (lambda x: fun(x)[0]) if objective.jac is True else fun
    jac = (lambda x: fun(x)[1]) if objective.jac is True else objective.jac or None

    def gradient(x: Array) -> Array:
        return start.shaped(vectors.backend.differentiable_gradient(value, jac, x))

    def total(x: Array) -> Array:
        penalty = 0.0 if R is None else R(x)
        return vectors.xp.reshape(value(x) if is_indicator(penalty) else value(x) + penalty, ())

    # Without constraints, the gradient is zero whatever the parameters.
    fields: dict[str, Any] = {"fun": total} | ({} if region.is_free else {"jac": gradient})
    return tied(result, start, _optimality(gradient, region, bounds, result, start), fields, fun)


def _optimality(
    gradient: Callable[[Array], Array], region: FeasibleSet, bounds: Any, end: Result, start: Start
) -> Equation:
    """The gradient is zero, but for variables on a bound; or a proximal step stands still."""
    vectors, xp, box = start.vectors, start.vectors.xp, region.box
    if region.is_free or not end.success:
        return equation_of(gradient, by_cg(end.x == end.x, vectors), end.x, start)
    x, g = xp.reshape(end.x, (-1,)), xp.reshape(end.jac, (-1,))
    if isinstance(region, Proximal):
        size, slope = vectors.peak(x), vectors.peak(g)
        step = min(_MOVE * size / slope, 1.0) if size and slope else 1.0

        def proximal_move(x: Array) -> Array:
            return x - start.shaped(region.users_prox(x - step * gradient(x), step))

        return equation_of(proximal_move, by_root(root, start), x, start)
    assert box is not None
    is_free, is_low = start.shaped(~region.is_held(x, g) & (box.lower < box.upper)), x <= box.lower

    def residual(x: Array) -> Array:
        with tracking_derivatives():  # the bounds may be parameters too
            limits = start.shaped(xp.where(is_low, *box_of(bounds, vectors, start.shape)))
        return xp.where(is_free, gradient(x), x - limits)

    return equation_of(residual, by_cg(is_free, vectors), x, start, box)
