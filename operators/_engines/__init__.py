"""Engines take the steps of a linear solve, all behind one seam."""

from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.action import Action, StencilParts, scaling
from stepsizes.operators._engines.choice import (
    engine_for,
    hand_over,
    host_vectors,
    plain_vectors,
    stage_for,
    tracing_engine,
    vectors_for,
    with_kernels,
)
from stepsizes.operators._engines.seam import Engine, Leg, Products, System, is_sound
from stepsizes.operators._engines.stage import Stage

__all__ = [
    "Action",
    "Engine",
    "Leg",
    "Products",
    "Stage",
    "StencilParts",
    "System",
    "engine_for",
    "hand_over",
    "host_vectors",
    "is_large",
    "is_sound",
    "is_threaded",
    "plain_vectors",
    "scaling",
    "stage_for",
    "tracing_engine",
    "vectors_for",
    "with_kernels",
]


def is_large(size: int) -> bool:
    """Whether work on vectors of this length may load Numba without having paid for it."""
    return size >= cpu.SMALLEST_SIZE


def is_threaded(size: int) -> bool:
    """Whether the kernels speed up plain vector work of this length."""
    return size >= cpu.THREADED_SIZE
