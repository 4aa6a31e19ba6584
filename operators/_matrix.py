"""Dense and sparse matrices of every backend."""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import (
    NUMPY,
    Array,
    Backend,
    Space,
    Vectors,
    backend_of,
    numbers,
    together,
    tracking_derivatives,
    type_name,
    worth_waking,
)
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout, Refill

# A layout may store half of a matrix whose asymmetry is within this many roundings.
_SYMMETRIC_EPS = 32
# A diagonal that varies by less than this factor need not be scaled away.
_EVEN_DIAGONAL = 4


class AsymmetryError(ValueError):
    """A matrix differs from its transpose."""


def allowed_asymmetry(eps: float) -> float:
    """A matrix may once have been held in single precision, or printed with six digits."""
    return max(math.sqrt(eps), 1e-5)


def relative_asymmetry(direct: Array, mirrored: Array, diagonal: Any, vectors: Vectors) -> Any:
    """How far A^H u, which is given up, is from A u, for the size of A; NaN unless finite."""
    mirrored -= direct
    gap, size = vectors.reduce([vectors.largest(mirrored), vectors.largest(direct)], 2)
    control = vectors.control
    return control.where(gap + size < math.inf, gap / control.maximum(size, diagonal), math.nan)


def have_same_pattern(A: Any, B: Any) -> bool:
    """Whether two matrices are SciPy's CSR, with their entries in the same places and order."""
    if not all(sparse.issparse(own) and own.format == "csr" for own in (A, B)):
        return False
    pairs = (A.indptr, B.indptr), (A.indices[: A.nnz], B.indices[: B.nnz])
    return A.shape == B.shape and all(np.array_equal(*pair) for pair in pairs)


class Matrix(BaseOperator):
    """A matrix. It is checked and laid out once for each floating type that it meets."""

    def __init__(self, matrix: Any, name: str, copy: bool = False) -> None:
        self._is_list = isinstance(matrix, list | tuple)
        self._hold(matrix, valid_matrix(matrix, name))
        matrix = self._array
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"{name} must be square, but has shape {tuple(matrix.shape)}. For least squares, "
                "use stepsizes.operators.NormalEquations."
            )
        if copy:
            with tracking_derivatives():
                self._array = self._backend.prepare(matrix, matrix.dtype, copy=True)
        self.shape, self.dtype = (matrix.shape[0], matrix.shape[1]), matrix.dtype

    @property
    def _backend(self) -> Backend:
        return backend_of(self._array) or NUMPY

    def _on_host(self, space: Space) -> BaseOperator | None:
        if self._is_list:
            return self
        is_new = ("on host", space.type_name) not in self._cache
        twin = super()._on_host(space)
        if is_new and twin:
            valid_matrix(twin._array, "A")  # our kernels trust the indices
        return twin

    def _inherit(self, earlier: BaseOperator) -> None:
        """Take over the layouts of a matrix with the same pattern, to fill with the new values."""
        if isinstance(earlier, Matrix) and have_same_pattern(self._array, earlier._array):
            for key, prepared in list(earlier._cache.items()):
                if isinstance(prepared, _Prepared) and prepared.layout:
                    self._cache["refill", key] = prepared.layout.refill

    def diagonal(self) -> Array:
        """Return the diagonal."""
        backend = self._backend
        with backend.selecting(backend.device(self._array)):
            return 1 * backend.diagonal(backend.prepare(self._array, self.dtype, copy=False))

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        # The scans are of this rank's matrix alone.
        local = vectors.alone()
        prepared = self._prepared(vectors, name)
        if check:
            with vectors.ranks.agreeing():
                self._refuse_unfit(prepared, local, name)
        return prepared.bound(local, check)

    def _prepared(self, vectors: Vectors, name: str) -> "_Prepared":
        key = vectors.space.type_name
        if key not in self._cache:
            matrix = vectors.space.convert(self._array, name) if self._is_list else self._array
            matrix = vectors.backend.prepare(matrix, vectors.dtype, copy=False)
            self._cache[key] = _Prepared(matrix, self._cache.get(("refill", key)))
        return self._cache[key]  # type: ignore[no-any-return]

    def _refuse_unfit(self, prepared: "_Prepared", vectors: Vectors, name: str) -> None:
        asymmetry = prepared.asymmetry(vectors)
        xp, entries = vectors.xp, vectors.backend.entries(prepared.matrix)
        if not math.isfinite(asymmetry) and not bool(xp.all(xp.isfinite(entries))):
            raise ValueError(f"{name} is not finite: it holds NaN or infinity.")
        single = type_name(self.dtype) in ("float32", "complex64")
        if asymmetry > allowed_asymmetry(
            float(np.finfo(np.float32).eps) if single else vectors.eps
        ):
            kind = "Hermitian (conjugate symmetric)" if vectors.is_complex else "symmetric"
            raise AsymmetryError(
                f"{name} is not {kind}: it differs from its transpose by about {asymmetry:.1g} "
                "of its size. If only one triangle is stored, add the other. Pass check=False to "
                "go on regardless, or use stepsizes.root, which needs no symmetry."
            )


class _Prepared:
    """A matrix in one floating type, and what has been learnt about it."""

    def __init__(self, matrix: Any, refill: "Refill | None") -> None:
        self.matrix, self._refill = matrix, refill
        self._asymmetry: float | None = None
        self.layout: Layout | None = None
        self.product = (backend_of(matrix) or NUMPY).multiplier(matrix)

    @cached_property
    def diagonal(self) -> Array:
        """The main diagonal, which costs a sparse matrix as much as a matvec."""
        return (backend_of(self.matrix) or NUMPY).diagonal(self.matrix)

    def adjoint_product(self, vectors: Vectors, x: Array) -> Array:
        """A^H x."""
        conj = vectors.xp.conj if vectors.is_complex else lambda v: v
        return conj(vectors.backend.transposed_product(self.matrix, conj(x)))

    def asymmetry(self, vectors: Vectors) -> float:
        """Compare A u with A^H u for a random u, in the scaling that makes the diagonal 1.

        Any entry that differs from its mirror shows in its row, at the cost of two matvecs.
        """
        if self._asymmetry is None:
            xp, matrix = vectors.xp, self.matrix
            u, scale = vectors.random(seed=0, may_repeat=True), None
            low, high = vectors.extremes(self.diagonal)
            if not high / _EVEN_DIAGONAL < low <= high < vectors.huge * vectors.eps:
                scale = xp.sqrt(xp.abs(self.diagonal))
                scale, high = xp.where(scale > 0, scale, xp.ones_like(scale)), 1.0
                u /= scale
            direct, mirrored = together(
                [lambda: self.product(u), lambda: self.adjoint_product(vectors, u)],
                worth_waking(vectors.workers, 4 * getattr(matrix, "nnz", 0) * vectors.on_host),
            )
            u = None
            if scale is not None:
                mirrored /= scale
                direct /= scale
            self._asymmetry = relative_asymmetry(direct, mirrored, high, vectors)
        return self._asymmetry

    def bound(self, vectors: Vectors, checked: bool) -> BoundOperator:
        """The fastest way to multiply these vectors."""
        matrix = self.matrix
        by_scipy = vectors.on_host and vectors.backend.is_sparse(matrix)
        apply = exact = vectors.backend.multiplier(matrix, vectors.workers)
        layout = None

        def may_be_halved() -> bool:
            return self.asymmetry(vectors) <= _SYMMETRIC_EPS * vectors.eps

        if by_scipy and vectors.has_kernels:
            from stepsizes.operators._engines.cpu.analysis import choose_layout

            layout = self.layout = self.layout or choose_layout(
                matrix, vectors.dtype, may_be_halved, vectors.workers, self._refill
            )
            apply = partial(layout.apply, workers=vectors.workers)
        elif vectors.on_host and not by_scipy and _suits_symv(matrix) and may_be_halved():
            from scipy.linalg import get_blas_funcs

            by_columns = matrix if matrix.flags.f_contiguous else matrix.T
            apply = partial(get_blas_funcs("symv", (matrix,)), 1.0, by_columns)
        return BoundOperator(
            apply,
            lambda: self.diagonal,
            reference=exact,
            apply_block=None if layout else matrix.__matmul__,
            matrix=partial(vectors.backend.matrix_to_host, matrix),
            layout=layout,
            stored=matrix if vectors.backend.is_sparse(matrix) else None,
            entries=matrix.nnz if by_scipy else 0,
            is_diagonal=vectors.backend.is_diagonal(matrix, lambda: self.diagonal),
            is_symmetric=checked and self.asymmetry(vectors) <= math.sqrt(vectors.eps),
        )


def _suits_symv(matrix: Array) -> bool:
    """Whether reading one triangle pays: the matrix outgrows the cache, and needs no copy."""
    return bool(matrix.shape[0] >= 2000 and matrix.dtype.kind == "f" and matrix.flags.forc)


def valid_matrix(matrix: Any, name: str) -> Any:
    """Return a 2-D dense or sparse array whose indices are safe to follow."""
    backend = backend_of(matrix) or NUMPY
    if backend is NUMPY and not backend.is_sparse(matrix):
        matrix = numbers(matrix, name)
    if len(matrix.shape) != 2:
        raise ValueError(
            f"{name} must be a matrix, an operator or a function, but is an array of shape "
            f"{tuple(matrix.shape)}. For a diagonal matrix, use stepsizes.operators.Diagonal."
        )
    if backend is NUMPY and backend.is_sparse(matrix) and not _indices_fit(matrix):
        raise ValueError(
            f"{name} is a damaged {matrix.format.upper()} matrix: its indices are out of range "
            f"for its shape {matrix.shape}, or do not match its values."
        )
    return backend.held(matrix)


def _indices_fit(matrix: Any) -> bool:
    """Whether SciPy's converters and our kernels, which trust indices, would stay in bounds."""

    def below(indices: Array, limit: int) -> bool:
        # Seen as unsigned, negative indices are huge, so one pass tests both ends.
        unsigned = indices.view(f"u{indices.itemsize}")
        return indices.dtype.kind in "iu" and (not indices.size or int(unsigned.max()) < limit)

    rows, columns = matrix.shape
    if matrix.format == "coo":
        same_length = matrix.row.shape == matrix.col.shape == matrix.data.shape
        return same_length and below(matrix.row, rows) and below(matrix.col, columns)
    if matrix.format == "lil":
        paired = list(map(len, matrix.rows)) == list(map(len, matrix.data))
        return paired and len(matrix.rows) == rows and _indices_fit(matrix.tocsr())
    if matrix.format == "dia":
        return bool(matrix.data.ndim == 2 and matrix.offsets.shape == matrix.data.shape[:1])
    if matrix.format == "bsr":
        rows, columns = rows // matrix.blocksize[0], columns // matrix.blocksize[1]
    elif matrix.format == "csc":
        rows, columns = columns, rows
    elif matrix.format != "csr":
        return True
    starts = matrix.indptr
    return bool(
        starts.shape == (rows + 1,)
        and starts[0] == 0
        and (starts[:-1] <= starts[1:]).all()
        and starts[-1] <= min(len(matrix.indices), len(matrix.data))
        and below(matrix.indices[: starts[-1]], columns)
    )
