"""Engines run the iterations of a linear solve, all behind one interface."""

from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.bound import (
    BoundOperator as BoundOperator,
    Matvec as Matvec,
    StencilParts as StencilParts,
    scaling as scaling,
)
from stepsizes.operators._engines.choice import (
    engine_for as engine_for,
    host_vectors as host_vectors,
    level_matrix_for as level_matrix_for,
    plain_vectors as plain_vectors,
    precompiled as precompiled,
    rounding_for as rounding_for,
    tracing_engine as tracing_engine,
    vectors_for as vectors_for,
    with_kernels as with_kernels,
)
from stepsizes.operators._engines.functional import (
    Iterate as Iterate,
    on_grid as on_grid,
    step as step,
    turn as turn,
)
from stepsizes.operators._engines.interface import (
    Engine as Engine,
    InnerProducts as InnerProducts,
    System as System,
    is_sound as is_sound,
)
from stepsizes.operators._engines.level_matrix import LevelMatrix as LevelMatrix


def numba_works() -> bool:
    """Load Numba, and return whether it can compile."""
    return cpu.numba_works()


def is_large(size: int) -> bool:
    """Whether vectors of this length justify loading Numba for a single solve."""
    return size >= cpu.SMALLEST_SIZE


def is_threaded(size: int) -> bool:
    """Whether the kernels speed up plain vector work of this length."""
    return size >= cpu.THREADED_SIZE
