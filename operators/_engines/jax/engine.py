"""CG for JAX: a batch is one compiled loop."""

from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stepsizes.operators._arrays import JAX, Array, Vectors
from stepsizes.operators._engines.bound import BoundOperator, Matvec
from stepsizes.operators._engines.functional import Grid, Iterate, on_grid, step, turn
from stepsizes.operators._engines.interface import Engine, InnerProducts, Name, System
from stepsizes.operators._engines.jax.programs import Program, compiled
from stepsizes.operators._engines.jax.vectors import dot

_LONGEST_BATCH = 64


@compiled
def _begin(_: None, A: Program, M: Program | None, x: Array, g: Array) -> tuple[Iterate, Array]:
    at = turn(A, M, dot, jnp.zeros_like(g) if x is None else x, g)
    return at, jnp.stack([at.gg, at.gMg, at.dq, at.dq])


@compiled
def _batch(grid: Grid, A: Any, M: Any, at: Iterate, threshold: float, most: int) -> Any:
    A, M = on_grid(A, grid), M and on_grid(M, grid)

    def goes_on(state: tuple[Iterate, Array, Array]) -> Array:
        at, _, taken = state
        return (taken == 0) | ((taken < most) & (at.gg > threshold) & at.is_sound)

    def logged_step(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        at, log, taken = step(A, M, dot, state[0]), *state[1:]
        return at, log.at[taken].set(jnp.stack([at.gg, at.gMg, at.dq, at.dq])), taken + 1

    log = jnp.full((_LONGEST_BATCH, 4), -1, at.gg.dtype)  # no iterate has a negative g.g
    at, log, _ = jax.lax.while_loop(goes_on, logged_step, (at.reshaped(grid), log, 0))
    return at.reshaped(grid, is_flat=True), log


class CompiledEngine(Engine):
    """A batch ends exactly where it should, and takes one transfer."""

    def __init__(self, system: System, columns: int, A: Program, M: Program | None) -> None:
        super().__init__(system, columns)
        self._operators = A, M

    def vector(self, name: Name, column: int) -> Array:
        own = super().vector(name, column)
        return np.array(own) if self.system.vectors.on_host else own

    def restart(self, column: int, x: Array, g: Array) -> None:
        self.columns[column], products = _begin(None, *self._operators, x, g)
        self._report(column, JAX.to_host(products)[None])

    def advance(self, steps: dict[int, float]) -> None:
        raise NotImplementedError("Rules run on the array-API engine.")

    def iterate(self, thresholds: dict[int, float], max_iterations: int) -> None:
        most = min(max_iterations, _LONGEST_BATCH)
        for column, threshold in thresholds.items():
            at, grid = self.columns[column], self.system.A.grid
            self.columns[column], log = _batch(grid, *self._operators, at, threshold, most)
            log = np.asarray(log)
            self._report(column, log[~(log[:, 0] < 0)])

    def _report(self, column: int, log: Array) -> None:
        self._arrived[column] += starmap(InnerProducts, log.tolist())
        self.nmatvec[column] += len(log)


def compiled_engine(system: System, columns: int) -> CompiledEngine | None:
    """None for a rule, and for operators that cannot be traced."""
    if not system.conjugate:
        return None
    A, M = (_program_of(own, system.vectors) if own else None for own in (system.A, system.M))
    return CompiledEngine(system, columns, A, M) if A and (M or not system.M) else None


def _program_of(operator: BoundOperator, vectors: Vectors) -> Program | None:
    if not vectors.on_host:
        return _traced(operator.apply, vectors.template)
    if operator.is_diagonal:
        return _traced(partial(jnp.multiply, operator.diagonal()), vectors.template)
    return operator.program  # type: ignore[no-any-return]


def _traced(matvec: Matvec, like: Array) -> Program | None:
    try:
        program = Program.of(matvec, like)
    except Exception:  # run eagerly, the function either works or raises its error again
        return None
    # NumPy's arrays would otherwise travel to the device with each batch.
    return jax.tree_util.tree_map(  # type: ignore[no-any-return]
        lambda own: JAX.detach(jnp.asarray(own) if np.ndim(own) else own), program
    )


def with_program(operator: BoundOperator, vectors: Vectors) -> BoundOperator:
    """The same with a compiled matvec, if it can be traced. Verification still calls the user's."""
    if not (program := _traced(operator.apply, vectors.template)):
        return operator
    exact = operator.exact
    return replace(operator, apply=program.run, borrow=None, reference=exact, program=program)
