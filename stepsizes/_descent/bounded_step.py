"""The minimum of a quadratic model within a box, roughly.

An active-set method alone moves the edge of a contact region by one row of the mesh in each solve.
So a first step finds that region under a penalty, which is soft at first and then grows.
"""

from stepsizes._nonlinear.model import Model
from stepsizes.operators._arrays import Array

# Penalties are relative to the diagonal. Each sharpens the edge by the square root of this factor.
_GROWTH = 6.0
_FIRST_ROUNDS, _LATER_ROUNDS = 3, 2


def bounded_step(
    model: Model, g: Array, low: Array, high: Array, rtol: float, is_first: bool
) -> Array:
    """The d between `low` and `high` that makes ``d.Hd / 2 - g.d`` least; None if a solve fails."""
    vectors, xp = model.vectors, model.vectors.xp
    d = _under_penalties(model, g, low, high, rtol) if is_first else vectors.zeros()
    was_free = first = None
    # The primal-dual active-set method (Hintermüller, Ito and Kunisch 2002).
    for _ in range(_FIRST_ROUNDS if is_first else _LATER_ROUNDS):
        if d is None:
            return None
        relaxed = d + (g - model.times(d)) / model.scales
        is_free = (low < relaxed) & (relaxed < high)
        if was_free is not None and not vectors.any(is_free != was_free):
            break
        d, was_free = xp.where(is_free, d, vectors.clip(relaxed, low, high)), is_free
        residual = xp.where(is_free, g - model.times(d), vectors.zeros())
        step = model.solve(residual, rtol, is_free=is_free if vectors.any(~is_free) else None)
        d = None if step is None else xp.where(is_free, d + step, d)
        first = d if first is None else first
    if d is None:
        return None
    d = vectors.clip(d, low, high)
    if vectors.inner(d, g - model.times(d) / 2) > 0:
        return d
    # Away from meshes that method may cycle, but a search along the projection of its first step
    # from zero always gains (Bertsekas 1982).
    return bounded_step(model, g, low, high, rtol, False) if is_first else first


def _under_penalties(model: Model, g: Array, low: Array, high: Array, rtol: float) -> Array:
    """Newton's method on the model plus the weighted square of how far d lies outside."""
    vectors, xp, scales = model.vectors, model.vectors.xp, model.scales
    if (d := model.solve(g, rtol)) is None:
        return None
    energy, mass = vectors.reduce([vectors.dot(d, g), vectors.weighted_square(d, scales)])
    penalty = max(energy / (mass or 1.0), vectors.eps)  # about the least curvature
    while (penalty := penalty * _GROWTH) < 1:
        outside = d - vectors.clip(d, low, high)
        if not vectors.any(outside != 0):
            break
        weights = xp.where(outside != 0, penalty * scales, vectors.zeros())
        if (step := model.solve(g - model.times(d) - weights * outside, rtol, weights)) is None:
            return None
        d = d + step
    return d
