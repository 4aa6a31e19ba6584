"""Which implementation serves a run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stepsizes.operators._arrays import (
    CUPY,
    JAX,
    NUMPY,
    Array,
    HostVectors,
    Ranks,
    Space,
    Sparse,
    Vectors,
    common_space,
)
from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.array_api import ArrayEngine
from stepsizes.operators._engines.bound import BoundOperator
from stepsizes.operators._engines.direct import DirectEngine
from stepsizes.operators._engines.interface import Engine, System
from stepsizes.operators._engines.level_matrix import LevelMatrix
from stepsizes.operators._engines.precision import HostRounding, Rounding
from stepsizes.operators._engines.queued import QueuedEngine

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout


def plain_vectors(space: Space, template: Array, ranks: Ranks, workers: int | None) -> Vectors:
    """Operations on vectors like `template` that need no set-up."""
    if space.backend is JAX:
        from stepsizes.operators._engines.jax.vectors import JittedVectors

        return JittedVectors(space, template, ranks, 1)
    if space.backend is not NUMPY:
        return Vectors(space, template, ranks, workers or 1)
    return HostVectors(space, template, ranks, workers if type(ranks) is Ranks else workers or 1)


def host_vectors(vectors: Vectors, type_name: str | None = None) -> Vectors:
    """Operations on this rank's slice, had it been a NumPy array. Set-up happens there."""
    if vectors.on_host and type_name in (None, vectors.space.type_name):
        return vectors.alone()
    template = np.empty(vectors.size, type_name or vectors.space.type_name)
    workers = vectors.workers if vectors.on_host else None
    return plain_vectors(common_space({"x": template}), template, Ranks(), workers)


def with_kernels(vectors: Vectors) -> Vectors:
    """The same operations on the CPU kernels, if those can serve. This loads Numba."""
    if vectors.has_kernels or not (vectors.on_host and vectors.size and cpu.numba_works()):
        return vectors
    from stepsizes.operators._engines.cpu.vectors import FusedVectors

    fused = object.__new__(FusedVectors)  # initialising it would talk to the other ranks
    vars(fused).update(vars(vectors))
    return fused


def vectors_for(space: Space, template: Array, ranks: Ranks, workers: int | None) -> Vectors:
    """The fastest operations for many uses on vectors like `template`."""
    vectors = plain_vectors(space, template, ranks, workers)
    return with_kernels(vectors) if vectors.size >= cpu.SMALLEST_SIZE else vectors


def engine_for(system: System, columns: int, spares: list[Any] | None = None) -> Engine:
    """The fastest engine for a system. It may take a workspace from `spares`, and leave one."""
    vectors = system.vectors
    if system.is_direct:
        return DirectEngine(system, columns)
    if system.A.layout and _suits_fused_kernel(system):
        from stepsizes.operators._engines.cpu.engine import FusedEngine

        return FusedEngine(system, columns, spares)
    if system.A.program and (engine := _compiled_engine(system, columns)):
        return engine
    is_on_one_device = not vectors.on_host and vectors.ranks.count == 1
    if not (is_on_one_device and vectors.backend.queue_depth(vectors.space.device)):
        return ArrayEngine(system, columns)
    if vectors.backend is JAX:
        return _compiled_engine(system, columns) or ArrayEngine(system, columns)
    if vectors.backend is CUPY:
        from stepsizes.operators._engines.cuda.self_test import cuda_engine

        return cuda_engine(system, columns) or QueuedEngine(system, columns)
    return QueuedEngine(system, columns)


def _compiled_engine(system: System, columns: int) -> Engine | None:
    from stepsizes.operators._engines.jax.engine import compiled_engine

    return compiled_engine(system, columns)


def precompiled(operator: BoundOperator, vectors: Vectors) -> BoundOperator:
    """The operator with a `program`, if its library traces and compiles."""
    if vectors.backend is not JAX or vectors.ranks.count > 1:
        return operator
    from stepsizes.operators._engines.jax.engine import with_program

    return with_program(operator, vectors)


def tracing_engine() -> Any:
    """The module that runs whole solves under a transformation. Only JAX traces."""
    from stepsizes.operators._engines.jax import traced

    return traced


def level_matrix_for(
    matrix: Sparse, space: Space, workers: int, layout: "Layout | None" = None
) -> LevelMatrix:
    """A matrix of the host, for a cycle in `space`."""
    if space.backend is NUMPY and not min(matrix.shape):  # as on a rank that a level leaves idle
        return LevelMatrix(lambda _: np.zeros(matrix.shape[0], space.dtype), space)
    if space.backend is not NUMPY:
        placed = space.backend.matrix_from_host(matrix, space)
        if _has_cuda_kernels(space):
            from stepsizes.operators._engines.cuda.cycle import CudaLevelMatrix

            if fused := CudaLevelMatrix.of(placed, space):
                return fused
        return LevelMatrix(space.backend.multiplier(placed), space)
    from stepsizes.operators._engines.cpu.level_matrix import FusedLevelMatrix

    return FusedLevelMatrix(matrix, space, workers, layout)


def rounding_for(vectors: Vectors) -> Rounding:
    """The way from these vectors into single precision, and back."""
    if not (vectors.size and _has_cuda_kernels(vectors.space)):
        return HostRounding(vectors) if vectors.on_host else Rounding(vectors)
    from stepsizes.operators._engines.cuda.cycle import CudaRounding

    return CudaRounding(vectors)


def _has_cuda_kernels(space: Space) -> bool:
    if space.backend is not CUPY:
        return False
    from stepsizes.operators._engines.cuda.self_test import kernels_work

    return kernels_work(space)


def _suits_fused_kernel(system: System) -> bool:
    A, M, vectors = system.A, system.M, system.vectors
    # A function may have the layout of a matrix that only approximates it.
    if A.borrow or (system.is_ill_conditioned and system.conjugate and M is None):
        return False
    return bool(A.layout and vectors.ranks.count == 1 and (not M or _is_positive_diagonal(M)))


def _is_positive_diagonal(M: BoundOperator) -> bool:
    if not M.is_diagonal:
        return False
    diagonal = M.diagonal()
    is_real = not (diagonal.dtype.kind == "c" and diagonal.imag.any())
    return bool(is_real and diagonal.real.min() > 0)
