"""Multigrid as a preconditioner that `solve` makes, and as an operator that the user keeps."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors, backend_of, default_workers, numbers
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._dirichlet import symmetric_form
from stepsizes.operators._engines import BoundOperator, cpu, host_vectors
from stepsizes.operators._preconditioners.base import Preconditioner, entries_of
from stepsizes.operators._preconditioners.multigrid.cycle import Cycle
from stepsizes.operators._recovery import Recovery


class Aggregation(Preconditioner):
    """A hierarchy, and its cycle for each kind of vector that it has met."""

    name = "amg"

    def __init__(self, matrix: Any, near_null: Array, workers: int) -> None:
        if not cpu.numba_works():
            raise ImportError("Multigrid is set up by Numba, which cannot compile here.")
        from stepsizes.operators._preconditioners.multigrid.hierarchy import Hierarchy

        matrix = matrix if sparse.issparse(matrix) else sparse.csr_array(matrix)
        with np.errstate(all="ignore"):
            self.hierarchy = Hierarchy(matrix, near_null, workers)
        self.is_indefinite = self.hierarchy.is_indefinite
        self._cycles: dict[Any, BoundOperator] = {}

    @classmethod
    def named(cls, A: BoundOperator, vectors: Vectors) -> "Aggregation":
        """Under MPI, each rank has the hierarchy of its own block."""
        return cls(entries_of(A, 'M="amg"'), None, host_vectors(vectors).workers)

    def action(self, A: BoundOperator | None, vectors: Vectors) -> BoundOperator:
        space = vectors.space
        key = space.backend.name, str(space.device), space.type_name, vectors.workers
        if key not in self._cycles:
            cycle = Cycle(self.hierarchy, vectors.alone(), A)
            self._cycles[key] = BoundOperator(cycle, is_rounded=cycle.is_rounded, is_symmetric=True)
        return self._cycles[key]


class Multigrid(BaseOperator):
    """One V-cycle of smoothed aggregation, to pass as ``M``. Printing it shows the levels.

    It is what ``M="amg"`` builds, kept for many solves, or for matrices near `A`.

    Parameters
    ----------
    A : matrix, stencil, operator or function
        Symmetric and positive semidefinite. Its entries are copied, or recovered from products.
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

    def __init__(self, A: Any, near_null: Any = None, *, like: Any = None) -> None:
        operator = adapt_like(A, like)
        with outside_a_solve(operator, like) as vectors:
            _, action = symmetric_form(operator, vectors, check=True)
            if not action.matrix and (recovered := Recovery(operator, action, vectors).recover()):
                action = recovered._bind(vectors, "A", check=False)
            self._matrix = sparse.csr_array(entries_of(action, "Multigrid"), copy=True)
        self.shape, self.dtype, self._grid = operator.shape, self._matrix.dtype, operator._grid
        self._near_null = None if near_null is None else self._checked(near_null)
        self._aggregation  # noqa: B018 (set-up belongs here, and not in the first solve)

    def _checked(self, near_null: Any) -> Array:
        backend, n = backend_of(near_null), self.shape[0]
        columns = numbers(backend.to_host(near_null) if backend else near_null, "near_null")
        if columns.ndim not in (1, 2) or len(columns) != n or not columns.size:
            raise ValueError(f"near_null has shape {columns.shape}, not ({n},) or ({n}, k).")
        if columns.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("near_null is complex, but A is real.")
        if not (np.isfinite(columns).all() and columns.any(axis=0).all()):
            raise ValueError("near_null must be finite, and have no column of zeros.")
        return columns.reshape(n, -1).astype(np.result_type(columns.dtype, float))

    @cached_property
    def _aggregation(self) -> Aggregation:
        return Aggregation(self._matrix, self._near_null, default_workers())

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        return self._aggregation.action(None, vectors)

    def __repr__(self) -> str:
        hierarchy = self._aggregation.hierarchy
        precision = "single" if hierarchy.is_single else "double"
        lines = [f"Multigrid in {precision} precision", f"level {'unknowns':>12} {'entries':>13}"]
        for depth, level in enumerate(hierarchy.levels):
            lines.append(f"{depth:5} {level.A.shape[0]:12,} {level.A.nnz:13,}")
        return "\n".join(lines)
