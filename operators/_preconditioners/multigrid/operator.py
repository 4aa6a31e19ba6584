"""Multigrid as a preconditioner."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import (
    CUPY,
    NUMPY,
    Array,
    DType,
    Ranks,
    Sparse,
    TracedError,
    Vectors,
    backend_of,
    common_space,
    default_workers,
    numbers,
    type_name,
)
from stepsizes.operators._distributed.halo import Halo
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._engines import BoundOperator, cpu, host_vectors, plain_vectors
from stepsizes.operators._matrix import have_same_pattern
from stepsizes.operators._preconditioners.base import (
    Hints,
    Preconditioner,
    entries_of,
    with_entries,
)
from stepsizes.operators._preconditioners.costs import Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo
from stepsizes.operators._preconditioners.multigrid import pytree
from stepsizes.operators._preconditioners.multigrid.cycle import Cycle
from stepsizes.operators._preconditioners.multigrid.levels import Levels

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout

# New values on the old transfer operators cost this fraction of a set-up.
_REFRESH = 0.5
# Costs are relative to the fused kernel, which an irregular mesh slows more than it does multigrid.
_IRREGULAR = 0.7
# The usual iterations on a diffusive matrix, and on a structural one of the SuiteSparse collection.
_FEW_ITERATIONS, _MANY_ITERATIONS = 13, 300
# With positive connections as large as the diagonal, six solids took this many more iterations in
# the mean. Thin cells and a nearly incompressible material have larger ones, and take hundreds.
# Edge elements, which are not diffusive, take thousands.
_RISK, _GREAT_RISK = 40, 2000
# The peak of the set-up for each entry: four times the bytes of CSR.
_BYTES_PER_ENTRY = 48
# The Python of all levels together costs as much as this many switches.
_LEVELS = 3


class Multigrid(Preconditioner):
    """One V-cycle of smoothed aggregation, to pass as ``M``. Printing it shows the levels.

    It is what ``M="amg"`` builds, kept for many solves, or for matrices near `A`. It may be
    an argument of a jitted function, if JAX was imported before it was built.

    Parameters
    ----------
    A : matrix, stencil, operator or function
        Symmetric and positive semidefinite. Its entries are copied, or recovered from matvecs.
        For a `DistributedMatrix`, all its ranks build and apply one hierarchy together.
    near_null : array, optional
        Of shape (n,) or (n, k): vectors that `A` nearly annihilates, such as rigid-body modes.
        The default is a constant in each component that the matrix is found to have.
    like : array, optional
        A vector that `A` acts on, such as ``b``. A plain function needs it.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> A = ss.operators.Laplacian((40, 40))
    >>> ss.solve(A, np.ones(1600), M=ss.operators.Multigrid(A)).nit < 20
    True
    """

    _name, _uses_kernels = "amg", True
    _matrix: Sparse
    _halo: Halo | None = None
    """That of the matrix's columns, if it is a rank's rows of a distributed one."""
    _traced_cycle: Any = None
    """All that is left of one that has passed through JAX as an argument."""

    def __init__(self, A: Any, near_null: Any = None, *, like: Any = None) -> None:
        with with_entries(A, like, "Multigrid") as (operator, bound, vectors):
            self._grid = operator._grid
            with vectors.ranks.agreeing():
                n = operator.shape[0]
                near_null = checked_near_null(near_null, n, vectors.dtype, vectors.ranks)
            self._near_null = near_null
            self._update(bound, vectors)
        pytree.register(type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        pytree.register(type(self))

    def update(self, A: Any, *, like: Any = None) -> None:
        """Take in a new matrix of the same shape.

        If its pattern is the same, the transfer operators are kept, which halves the set-up. That
        suits values that change gradually; after a great change, build a new `Multigrid`. If this
        raises, nothing has changed.

        Parameters
        ----------
        A, like
            As for the constructor.
        """
        if self._traced_cycle:
            raise TypeError("JAX has rebuilt this Multigrid from its arrays; update the original.")
        with with_entries(A, like, "Multigrid", self) as (_, bound, vectors):
            vars(self).update(vars(self._updated(bound, vectors)))

    @classmethod
    def _estimate(cls, info: MatrixInfo, table: CostTable) -> Cost | None:
        return cls._cost(info, table) if info.is_large and info.entries else None

    @staticmethod
    def _cost(info: MatrixInfo, table: CostTable) -> Cost:
        entries = (info.entries or info.size**2) * (1 if info.is_regular else _IRREGULAR)
        fixed, setup = _LEVELS * table.switch, table.multigrid_entry * entries
        risk = _RISK * info.positive * max(info.positive, 1)
        return Cost(
            setup=fixed + setup,
            refresh=fixed + _REFRESH * setup,
            iteration=table.cycle_call + table.cycle_entry * entries,
            iterations=_FEW_ITERATIONS if info.is_diffusive else _MANY_ITERATIONS,
            memory=_BYTES_PER_ENTRY * info.entries,
            risk=risk if info.is_diffusive else _GREAT_RISK,
        )

    def _analyze(self, A: BoundOperator, vectors: Vectors, hints: Hints) -> None:
        # Aggregates follow the strong connections, so the first values decide them.
        self._near_null = hints.near_null

    def _update_on_device(self, A: BoundOperator, vectors: Vectors) -> bool:
        """Whether the matrix allows that."""
        space = vectors.space
        is_scalar = self._near_null is None and not vectors.is_complex and vectors.ranks.count == 1
        if not (is_scalar and A.entries and space.backend.shares_with_cupy(space.device)):
            return False
        from stepsizes.operators._preconditioners.multigrid import on_device

        if not backend_of(stored := A.stored):
            stored = space.backend.matrix_from_host(entries_of(A, 'M="amg"'), space)
        matrix, earlier = space.backend.to_cupy(stored), vars(self).get("_hierarchy")
        with CUPY.device(matrix):
            if not on_device.suits(matrix):
                return False
            was_on_device = earlier and earlier.is_on_device
            is_kept = was_on_device and CUPY.have_same_pattern(matrix, self._matrix)
            self._hierarchy = on_device.DeviceHierarchy(matrix, earlier if is_kept else None)
        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        self._is_indefinite = self._hierarchy.is_indefinite
        return True

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        if self._update_on_device(A, vectors):
            return
        with vectors.ranks.agreeing():
            rows = A.row_block() if A.row_block else None
            rows = rows or RowBlock.alone(sparse.csr_array(entries_of(A, 'M="amg"')))
        with vectors.ranks.agreeing(), rows.ranks.agreeing():
            is_kept = "_hierarchy" in vars(self) and have_same_pattern(rows.matrix, self._matrix)
            is_kept = is_kept and np.array_equal(rows.halo.indices, self._rows.halo.indices)
            earlier = self._hierarchy if all(rows.ranks.gather(is_kept)) else None
            self._matrix, self._halo = rows.matrix, rows.halo if A.row_block else None
            self.shape, self.dtype = (rows.size,) * 2, rows.matrix.dtype
            is_for_gpu = vectors.backend.is_gpu(vectors.space.device)
            self._hierarchy = self._levels(host_vectors(vectors).workers, earlier, is_for_gpu)
        self._is_indefinite = any(vectors.ranks.gather(self._hierarchy.is_indefinite))
        self._spare_layouts = {vectors.space.key: A.layout}

    @property
    def _rows(self) -> RowBlock:
        """On the host."""
        matrix = (backend_of(self._matrix) or NUMPY).matrix_to_host(self._matrix)
        return RowBlock(matrix, self._halo) if self._halo else RowBlock.alone(matrix)

    def _levels(self, workers: int, earlier: Levels | None, is_for_gpu: bool = False) -> Levels:
        if not cpu.numba_works():
            raise ImportError("Multigrid is set up by Numba, which cannot compile here.")
        from stepsizes.operators._preconditioners.multigrid.hierarchy import Hierarchy

        with np.errstate(all="ignore"):
            return Hierarchy(self._rows, self._near_null, workers, earlier, is_for_gpu)

    @cached_property
    def _hierarchy(self) -> Levels:
        """An old pickle holds the matrix alone, from which this is built again."""
        return self._levels(default_workers(), None)

    @cached_property
    def _spare_layouts(self) -> "dict[Any, Layout | None]":
        """The layout that the matrix has already, until a cycle takes it."""
        return {}

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        if self._traced_cycle:
            return pytree.bind_traced(self._traced_cycle, vectors)
        key = vectors.space.key, vectors.workers
        if key not in self._cache:
            self._cache[key] = self._cycle(vectors)
        return self._cache[key]  # type: ignore[no-any-return]

    def _cycle(self, vectors: Vectors) -> BoundOperator:
        hierarchy, backend, device = self._hierarchy, vectors.backend, vectors.space.device
        is_gpu = backend.is_gpu(device)
        if hierarchy.is_on_device and backend.shares_with_cupy(device):
            like = backend.to_cupy(vectors.template)
            if (there := CUPY.device(like)) == CUPY.device(self._matrix):
                with there:
                    on_cupy = plain_vectors(common_space({"x": like}), like, Ranks(), 1)
                    cycle = Cycle(hierarchy, on_cupy, None)
                apply = backend.through_cupy(cycle)
                return BoundOperator(apply, is_rounded=cycle.is_rounded, is_symmetric=True)
        if hierarchy.is_on_device or (is_gpu and not hierarchy.is_for_gpu):
            reusable = None if hierarchy.is_on_device else hierarchy
            hierarchy = self._levels(default_workers(), reusable, is_gpu)
        cycle = Cycle(hierarchy, vectors, self._spare_layouts.pop(vectors.space.key, None))
        return BoundOperator(cycle, is_rounded=cycle.is_rounded, is_symmetric=True)

    def __repr__(self) -> str:
        if self._traced_cycle:
            return super().__repr__()
        precision = "single" if self._hierarchy.is_single else "double"
        lines = [f"Multigrid in {precision} precision", f"level {'unknowns':>12} {'entries':>13}"]
        for depth, level in enumerate(self._hierarchy.levels):
            lines.append(f"{depth:5} {level.A.halo.total:12,} {level.entries:13,}")
        return "\n".join(lines)


def checked_near_null(near_null: Any, n: int, dtype: DType, ranks: Ranks) -> Array:
    """The user's near-null vectors, or this rank's rows of them, as a new array or None."""
    ranks.require_same(near_null=near_null is None)
    if near_null is None:
        return None
    backend = backend_of(near_null)
    try:
        columns = numbers(backend.to_host(near_null) if backend else near_null, "near_null")
    except TracedError:
        raise TypeError("near_null is traced; compute it outside the transformation.") from None
    if columns.ndim not in (1, 2) or len(columns) != n or (n and not columns.size):
        raise ValueError(f"near_null has shape {columns.shape}, not ({n},) or ({n}, k).")
    if columns.dtype.kind == "c" and dtype is not None and "complex" not in type_name(dtype):
        raise TypeError("near_null is complex, but A is real.")
    columns = columns if columns.ndim == 2 else columns[:, None]
    ranks.require_same(near_null=(columns.shape[1], columns.dtype.kind == "c"))
    are_used = np.any(ranks.gather(columns.any(axis=0)), axis=0)
    if not (np.isfinite(columns).all() and (are_used.all() or not any(ranks.gather(n)))):
        raise ValueError("near_null must be finite, and have no column of zeros.")
    return columns.astype(np.result_type(columns.dtype, float))
