"""A whole solve as one JAX program, for ``jit``, ``grad``, ``jvp`` and ``vmap``.

The solver supplies the loops, as `Rules`. This ties them to JAX: each derivative is one more solve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stepsizes.operators._arrays import JAX, Array, Space
from stepsizes.operators._engines.jax.callback import call_host
from stepsizes.operators._engines.jax.control import TracedVectors
from stepsizes.operators._engines.jax.programs import Program, compiled
from stepsizes.operators._engines.jax.vectors import is_sharded

__all__ = [
    "Program", "Rules", "at_once", "call_host", "cond", "is_on_one_device", "map_rows", "register",
    "solve", "stored_arrays", "with_derivatives", "with_stand_ins", "without_derivatives",
]  # fmt: skip

cond, map_rows, without_derivatives = jax.lax.cond, jax.lax.map, jax.lax.stop_gradient

at_once = jax.ensure_compile_time_eval
"""A context in which whatever depends on no traced array gets its value."""


class Rules(NamedTuple):
    """The solver's part of the program."""

    solve: Callable[..., tuple[Array, Any]]
    """Takes the settings, the system, b, x0 and the vectors; returns x and the outcome."""
    solve_for_derivative: Callable[..., Array]
    """Takes a right-hand side, that outcome, and whether to use the adjoint."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(static: tuple[Rules, Any], system: Any, b: Array, x0: Array) -> Any:
    rules, settings = static
    return rules.solve(settings, system, b, x0, TracedVectors(b))


@_differentiable.defjvp
def _derivative(
    static: tuple[Rules, Any], operands: tuple[Any, ...], changes: tuple[Any, ...]
) -> Any:
    """A x = b, so A x' = b' - A' x."""
    (rules, settings), (system, b, _) = static, operands
    x, outcome = _differentiable(static, *operands)

    def inverse(is_adjoint: bool, rhs: Array) -> Array:
        given = settings, system, rhs, outcome, TracedVectors(rhs)
        return rules.solve_for_derivative(*given, is_adjoint)

    change = changes[1] - jax.jvp(lambda A: A(x), (system.A,), (changes[0].A,))[1]
    is_symmetric = settings.is_symmetric or system.A.adjoint(b) is None
    of_x = jax.lax.custom_linear_solve(
        system.A,
        change,
        lambda _, rhs: inverse(False, rhs),
        lambda _, rhs: jnp.conj(inverse(True, jnp.conj(rhs))),
        is_symmetric and not jnp.iscomplexobj(b),
    )
    return (x, outcome), (of_x, jax.tree_util.tree_map(_no_change, outcome))


def _no_change(value: Array) -> Array:
    is_number = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if is_number else np.zeros(value.shape, jax.dtypes.float0)


@compiled
def _solve(static: tuple[Rules, Any], system: Any, b: Array, x0: Array) -> Any:
    one = partial(_differentiable, static, system)
    return one(b, x0) if b.ndim == 1 else jax.vmap(one, 1, (1, 0))(b, x0)


def solve(static: tuple[Rules, Any], system: Any, b: Array, x0: Array) -> Any:
    """Solve for a flat `b`, or for each of its columns."""
    return _solve(static, system._replace(A=system.A.with_derivative_rules(b)), b, x0)


def with_derivatives(x: Array, A: Any, b: Array, inverse: Callable[[Array, bool], Array]) -> Array:
    """The solution `x`, after a step of refinement whose residual is zero but has derivatives."""
    residual = b - A(x)
    return x + jax.lax.custom_linear_solve(
        A.__call__,
        residual - without_derivatives(residual),
        lambda _, rhs: inverse(rhs, False),
        lambda _, rhs: jnp.conj(inverse(jnp.conj(rhs), True)),
    )


def is_on_one_device(b: Array) -> bool:
    """Whether a visit to the host gathers no shards. While tracing, few shardings can be seen."""
    return not is_sharded(b) and (jax.device_count() == 1 or jax.default_backend() == "cpu")


def stored_arrays(matrix: Any, space: Space) -> tuple[Array, ...]:
    """A dense matrix, or the values and indices of a sparse one."""
    if not JAX.is_sparse(matrix):
        return (space.convert(matrix, "A"),)
    values, *indices = JAX.stored_arrays(matrix)
    return values.astype(space.dtype), *indices


def with_stand_ins(program: Program) -> Callable[[Array], Array]:
    """A program's product on the host, now, with random values for the constants that have none."""
    generator = np.random.default_rng(0)

    def stand_in(own: Any) -> Any:
        if not isinstance(own, jax.core.Tracer):
            return own
        # Between 0 and 1, logarithms and roots of k and of 1 - k are all finite.
        is_number = jnp.issubdtype(own.dtype, jnp.inexact)
        values = generator.uniform(0.25, 0.75, own.shape) if is_number else np.ones(own.shape)
        return jnp.asarray(np.asarray(values).astype(own.dtype))

    def product(x: Array) -> Array:
        try:
            with at_once():
                return np.asarray(concrete.run(x))
        except Exception:  # it may need its trace, as a collective does; NaN then ends the probing
            return np.full_like(x, np.nan)

    with at_once():
        concrete = jax.tree_util.tree_map(stand_in, program)
    return product


def register(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let a class of results cross the borders of transformations."""
    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
