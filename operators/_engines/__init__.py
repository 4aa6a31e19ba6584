"""Engines run the iterations of a linear solve, all behind one interface."""

from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.bound import BoundOperator, Matvec, StencilParts, scaling
from stepsizes.operators._engines.choice import (
    engine_for,
    host_vectors,
    level_matrix_for,
    plain_vectors,
    precompiled,
    rounding_for,
    tracing_engine,
    vectors_for,
    with_kernels,
)
from stepsizes.operators._engines.functional import Iterate, step, turn
from stepsizes.operators._engines.interface import (
    Engine,
    InnerProducts,
    System,
    is_sound,
)
from stepsizes.operators._engines.level_matrix import LevelMatrix

__all__ = [
    "BoundOperator",
    "Engine",
    "InnerProducts",
    "Iterate",
    "LevelMatrix",
    "Matvec",
    "StencilParts",
    "System",
    "engine_for",
    "host_vectors",
    "is_large",
    "is_sound",
    "is_threaded",
    "level_matrix_for",
    "numba_works",
    "plain_vectors",
    "precompiled",
    "rounding_for",
    "scaling",
    "step",
    "tracing_engine",
    "turn",
    "vectors_for",
    "with_kernels",
]


def numba_works() -> bool:
    """Load Numba, and return whether it can compile."""
    return cpu.numba_works()


def is_large(size: int) -> bool:
    """Whether vectors of this length justify loading Numba for a single solve."""
    return size >= cpu.SMALLEST_SIZE


def is_threaded(size: int) -> bool:
    """Whether the kernels speed up plain vector work of this length."""
    return size >= cpu.THREADED_SIZE
