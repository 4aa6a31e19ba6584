"""The CUDA kernels are used on a device only if they agree there with the array-API engine."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Ranks, Space, Vectors
from stepsizes.operators._engines.array_api import ArrayEngine
from stepsizes.operators._engines.bound import BoundOperator, StencilParts, scaling
from stepsizes.operators._engines.cuda.engine import CudaEngine
from stepsizes.operators._engines.interface import Engine, System, Thresholds

# It fills more than one block, and the last one only in part.
_GRID = (4, 7, 11)
_AGREEMENT_EPS = 1000
_HAS_PASSED: dict[tuple[int, str], bool] = {}


def cuda_engine(system: System, columns: int) -> CudaEngine | None:
    """None where the kernels have nothing to offer, or do not work."""
    A, M, space = system.A, system.M, system.vectors.space
    has_block_matvec = columns > 1 and A.apply_block and A.stored is None
    if (
        has_block_matvec
        or not system.vectors.size
        or (M and not (M.is_diagonal and M.is_symmetric))
    ):
        return None
    if (key := (space.device.id, space.type_name)) not in _HAS_PASSED:
        _HAS_PASSED[key] = _kernels_work(space)
    return CudaEngine(system, columns) if _HAS_PASSED[key] else None


def _kernels_work(space: Space) -> bool:
    try:
        for system, g in _examples(space):
            ours, expected = (_run(kind(system, 1), g) for kind in (CudaEngine, ArrayEngine))
            for own, other in zip(ours, expected, strict=True):
                if (
                    not abs(own - other).max()
                    <= _AGREEMENT_EPS * system.vectors.eps * abs(other).max()
                ):
                    raise ArithmeticError("they differ from CuPy's own arithmetic")
    except Exception as error:
        warnings.warn(
            f"The CUDA kernels failed their self-test for {space.type_name} on {space.device} "
            f"({error}), so stepsizes uses its slower array-API path.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _examples(space: Space) -> Iterator[tuple[System, Array]]:
    """A Laplacian with a varying diagonal in each form, under CG and a rule, with M and without."""
    lines = (
        sparse.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(n, n)) for n in _GRID[::-1]
    )
    laplacian = reduce(sparse.kronsum, lines)
    added, *parts = 1 + np.random.default_rng(0).random((3, laplacian.shape[0]))
    unit = 1j if "complex" in space.type_name else 0
    g = space.convert(parts[0] + unit * parts[1], "g")
    symmetric = laplacian + sparse.diags_array(added)
    hermitian = symmetric + unit / 9 * (sparse.triu(laplacian) - sparse.tril(laplacian))
    real, full = (
        space.backend.matrix_from_host(own.tocsr(), space) for own in (symmetric, hermitian)
    )
    shifts = np.concatenate([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    stencil = StencilParts(_GRID, shifts, np.array([6.0] + [-1.0] * 6), space.convert(added, "A"))
    plain, vectors = BoundOperator(full.__matmul__), Vectors(space, g, Ranks(), 1)
    forms = plain, replace(plain, stored=full), BoundOperator(real.__matmul__, stored=stencil)
    for k, (A, conjugate) in enumerate(product(forms, (True, False))):
        M = scaling(space.convert(1 / added, "M")) if k % 4 in (0, 3) else None
        yield System(A, M, vectors, conjugate), g


def _run(engine: Engine, g: Array) -> tuple[Array, Array]:
    """The iterate and all inner products after two iterations."""
    vectors = engine.system.vectors
    engine.restart(0, g, vectors.copy(g))
    products = engine.collect(0)
    if engine.system.conjugate:
        engine.iterate({0: Thresholds(0.0, 0.0)}, 2)
    else:
        engine.advance({0: 0.1})
        engine.advance({0: 0.2})
    return vectors.backend.to_host(engine.x(0)), np.array(products + engine.collect(0))
