"""A whole solve as one JAX program, for ``jit``, ``grad``, ``jvp`` and ``vmap``.

Python cannot judge here, so the verdict is compiled too: CG, a recomputed residual, and a restart
for as long as that brings progress. Each derivative is one more such solve.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.jax.engine import Iterate, step, turn
from stepsizes.operators._engines.jax.programs import Program
from stepsizes.operators._engines.jax.vectors import dot

__all__ = ["CAUSES", "Limits", "Program", "at_once", "register", "solve"]

CAUSES = (
    "converged", "max_iterations", "stalled", "preconditioner_not_positive_definite",
    "not_positive_definite", "non_finite",
)  # fmt: skip
_CONVERGED, _LIMIT, _STALLED, _BAD_M, _BAD_A, _NON_FINITE = range(len(CAUSES))
_ROUNDINGS = 4

at_once = jax.ensure_compile_time_eval
"""A context in which whatever depends on no traced array gets its value."""


class Limits(NamedTuple):
    """What is known before the program runs."""

    rtol: float
    atol: float
    maxiter: int
    warm_cut: float
    """The factor by which a warm start must also cut its own residual; 0 for none."""
    warn: Callable[[], None]
    """Called if the solve for a derivative fails."""


class Outcome(NamedTuple):
    """The index in `CAUSES` of why a solve ended, and its counts."""

    cause: Array
    nit: Array
    nmatvec: Array
    residual_norm: Array


class _Round(NamedTuple):
    x: Array
    g: Array
    norm: Array
    shortfall: Array
    """By what factor the residual misses the test, or the scaled test."""
    nit: Array
    rounds: Array
    cause: Array
    goes_on: Array


def _norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def _verified(
    limits: Limits, A: Program, M: Program | None, weights: Array, b: Array, x0: Array
) -> tuple[Array, Outcome]:
    real = jnp.finfo(b.dtype)
    peak = jnp.max(abs(b), initial=0)
    size = jnp.where(peak > 0, jnp.clip(peak, real.tiny, 1 / real.tiny), 1)
    unit = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)  # so that no square overflows
    b = b / unit
    b_norm = _norm(b)
    tolerance = aim = jnp.maximum(limits.rtol * b_norm, limits.atol / unit)
    x = jnp.zeros_like(b) if x0 is None else jnp.where((peak > 0) | (limits.atol > 0), x0 / unit, 0)
    g = -b if x0 is None else A(x) - b
    if limits.warm_cut and x0 is not None:
        aim = jnp.clip(_norm(g) / limits.warm_cut, _ROUNDINGS * real.eps * b_norm, tolerance)

    def judged(x: Array, g: Array, *rest: Array) -> _Round:
        norm = _norm(g)
        shortfall = norm / aim
        if weights is not None:
            scaled = _norm(weights * g) / _norm(weights * b) * b_norm / tolerance
            shortfall = jnp.fmax(shortfall, jnp.where(jnp.any(weights != 0), scaled, 0))
            g = jnp.where(abs(g) <= _ROUNDINGS * real.eps * abs(b), 0, g)
        return _Round(x, g, norm, jnp.where(norm == 0, 0, shortfall), *rest)

    def one_round(last: _Round) -> _Round:
        at = turn(A, M, last.x, last.g)
        share = jnp.maximum(jnp.where(last.rounds, 0.5, 1) / last.shortfall, real.eps)
        target = at.gg * share.astype(real.dtype) ** 2

        def goes_on(state: tuple[Iterate, Array]) -> Array:
            at, nit = state
            return (at.gg > target) & (nit < limits.maxiter) & at.is_sound

        at, nit = jax.lax.while_loop(
            goes_on, lambda s: (step(A, M, s[0]), s[1] + 1), (at, last.nit)
        )
        signs = ~jnp.isfinite(at.gg + at.gMg + at.dq), at.gg <= target, at.gMg <= 0, at.dq <= 0
        cause = jnp.select(signs, [_NON_FINITE, _STALLED, _BAD_M, _BAD_A], _LIMIT).astype(
            last.cause.dtype
        )
        new = judged(at.x, A(at.x) - b, nit, last.rounds + 1, cause, last.goes_on)
        has_gained = (new.shortfall < last.shortfall / 2) | (_norm(new.g) < _norm(last.g) / 2)
        new = new._replace(goes_on=has_gained & (new.shortfall > 1) & (cause == _STALLED))
        # Cut short, CG may have a larger residual and yet be nearer to the solution.
        is_better = (new.shortfall < last.shortfall) | new.goes_on | (cause == _LIMIT)
        is_better &= jnp.isfinite(new.norm) & ((new.norm <= tolerance) | ~(last.norm <= tolerance))
        kept = (jnp.where(is_better, own, old) for own, old in zip(new[:4], last[:4], strict=True))
        return _Round(*kept, *new[4:7], new.goes_on & is_better)  # type: ignore[call-arg]

    zero = jnp.zeros((), jnp.int32)
    start = judged(x, g, zero, zero, zero + _NON_FINITE, zero > 0)
    end = jax.lax.while_loop(
        lambda own: own.goes_on, one_round, start._replace(goes_on=start.shortfall > 1)
    )
    x = end.x * unit
    is_finite = jnp.all(jnp.isfinite(x)) & jnp.isfinite(end.norm)
    cause = jnp.where(
        is_finite, jnp.where(end.norm <= tolerance, _CONVERGED, end.cause), _NON_FINITE
    )
    products = end.nit + 2 * end.rounds + (x0 is not None)
    return jnp.where(is_finite, x, 0), Outcome(cause, end.nit, products, end.norm * unit)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(limits: Limits, *operands: Any) -> tuple[Array, Outcome]:
    return _verified(limits, *operands)


@_differentiable.defjvp
def _derivative(limits: Limits, operands: tuple[Any, ...], changes: tuple[Any, ...]) -> Any:
    """A x = b, so A x' = b' - A' x."""
    (A, M, weights, b, _), (x, outcome) = operands, _differentiable(limits, *operands)
    relative = limits._replace(rtol=limits.rtol or math.sqrt(jnp.finfo(b.dtype).eps), atol=0.0)

    def inverse(_: Any, rhs: Array) -> Array:
        y, (cause, *_) = _verified(relative, A, M, weights, rhs, None)
        is_inexact = (cause != _CONVERGED) & (cause != _NON_FINITE)
        jax.debug.callback(lambda flags: limits.warn() if np.any(flags) else None, is_inexact)
        return jnp.where(cause == _NON_FINITE, math.nan, y)  # loss scaling looks for these

    change = changes[3] - jax.jvp(lambda A: A(x), (A,), (changes[0],))[1]
    of_x = jax.lax.custom_linear_solve(
        A,
        change,
        inverse,
        lambda _, rhs: jnp.conj(inverse(_, jnp.conj(rhs))),
        not jnp.iscomplexobj(b),
    )
    counts = (np.zeros(own.shape, jax.dtypes.float0) for own in outcome[:3])
    return (x, outcome), (of_x, Outcome(*counts, jnp.zeros_like(outcome.residual_norm)))  # type: ignore[call-arg]


@partial(jax.jit, static_argnums=0)
def solve(
    limits: Limits, A: Program, M: Program | None, weights: Array, b: Array, x0: Array
) -> tuple[Array, Outcome]:
    """Solve for a flat `b`, or for each of its columns. `weights` scale the rows, unless zero."""
    one = partial(_differentiable, limits, A, M, weights)
    return one(b, x0) if b.ndim == 1 else jax.vmap(one, 1, (1, 0))(b, x0)  # type: ignore[no-any-return]


def register(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let a class of results cross the borders of transformations."""
    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
