"""The CUDA kernels are used on a device only if they agree there with the array-API engine."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import product, repeat

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Ranks, Space, Vectors
from stepsizes.operators._engines.array_api import ArrayEngine
from stepsizes.operators._engines.bound import BoundOperator, StencilParts, scaling
from stepsizes.operators._engines.cuda.cycle import CudaLevelMatrix, CudaRounding
from stepsizes.operators._engines.cuda.engine import CudaEngine
from stepsizes.operators._engines.interface import Engine, System
from stepsizes.operators._engines.level_matrix import LevelMatrix

# It fills more than one block, and the last one only in part.
_GRID = (4, 7, 11)
_AGREEMENT_EPS, _SINGLE_EPS = 1000, 2.0**-23
_HAS_PASSED: dict[tuple[int, str], bool] = {}


def cuda_engine(system: System, columns: int) -> CudaEngine | None:
    """None where the kernels have nothing to offer, or do not work."""
    A, M, space = system.A, system.M, system.vectors.space
    has_block_matvec = columns > 1 and A.apply_block and A.stored is None
    suits_M = not M or system.conjugate or (M.is_diagonal and M.is_symmetric)
    is_suited = suits_M and system.vectors.size and not has_block_matvec
    return CudaEngine(system, columns) if is_suited and kernels_work(space) else None


def kernels_work(space: Space) -> bool:
    """Whether they have passed the test for this device and type, which runs once."""
    if (key := (space.device.id, space.type_name)) not in _HAS_PASSED:
        _HAS_PASSED[key] = _passes(space)
    return _HAS_PASSED[key]


def _passes(space: Space) -> bool:
    try:
        for ours, expected, eps in _outcomes(space):
            if not abs(ours - expected).max() <= _AGREEMENT_EPS * eps * abs(expected).max():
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


def _outcomes(space: Space) -> Iterator[tuple[Array, Array, float]]:
    """What the kernels give, what the array API does, and the precision of both."""
    examples, to_host = list(_examples(space)), space.backend.to_host
    for system, g in examples:
        ours, expected = (_run(kind(system, 1), g) for kind in (CudaEngine, ArrayEngine))
        yield from zip(ours, expected, repeat(system.vectors.eps))
    vectors, matrix = system.vectors, examples[2][0].A.stored
    levels = CudaLevelMatrix.of(matrix, space), LevelMatrix(matrix.__matmul__, space)
    ours_cycled, cycled = (to_host(_cycled(own, g)) for own in levels)
    yield ours_cycled, cycled, vectors.eps
    rounding = CudaRounding(vectors)
    yield to_host(rounding.widened(*rounding.narrowed(g))), to_host(g), _SINGLE_EPS / 100


def _cycled(level: LevelMatrix | None, b: Array) -> Array:
    """Each operation of a cycle in turn."""
    assert level is not None
    weights = level.weights(np.linspace(0.05, 0.1, b.size))
    x = level.relax(level.relax(None, 0.5, weights, b), 1.5, weights, b)
    x = level.add_product(x, 0.01 * level.residual(b, x))
    return level.product(level.relax(x, 0.5, weights, b))


def _examples(space: Space) -> Iterator[tuple[System, Array]]:
    """A Laplacian with a varying diagonal in each form, under CG and a rule, with M and without."""
    weights, offsets = [-1.0, 2.0, -1.0], (-1, 0, 1)
    lines = (sparse.diags_array(weights, offsets=offsets, shape=(n, n)) for n in _GRID[::-1])
    laplacian = reduce(sparse.kronsum, lines)
    added, *parts = 1 + np.random.default_rng(0).random((3, laplacian.shape[0]))
    unit = 1j if "complex" in space.type_name else 0
    g = space.convert(parts[0] + unit * parts[1], "g")
    symmetric = laplacian + sparse.diags_array(added)
    hermitian = symmetric + unit / 9 * (sparse.triu(laplacian) - sparse.tril(laplacian))
    real = space.backend.matrix_from_host(symmetric.tocsr(), space)
    full = space.backend.matrix_from_host(hermitian.tocsr(), space)
    shifts = np.concatenate([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    stencil = StencilParts(_GRID, shifts, np.array([6.0] + [-1.0] * 6), space.convert(added, "A"))
    plain, vectors = BoundOperator(full.__matmul__), Vectors(space, g, Ranks(), 1)
    forms = plain, replace(plain, stored=full), BoundOperator(real.__matmul__, stored=stencil)
    for k, (A, conjugate) in enumerate(product(forms, (True, False))):
        M = scaling(space.convert(1 / added, "M")) if k % 4 in (0, 3) else None
        yield System(A, M, vectors, conjugate), g
    yield System(forms[1], BoundOperator(real.__matmul__), vectors, conjugate=True), g


def _run(engine: Engine, g: Array) -> tuple[Array, Array]:
    """The iterate and all inner products after two iterations."""
    vectors = engine.system.vectors
    engine.restart(0, g, vectors.copy(g))
    products = engine.collect(0)
    if engine.system.conjugate:
        engine.iterate({0: 0.0}, 2)
    else:
        engine.advance({0: 0.1})
        engine.advance({0: 0.2})
    return vectors.backend.to_host(engine.vector("x", 0)), np.array(products + engine.collect(0))
