"""Dense and sparse matrices of every backend."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import (
    NUMPY,
    SCIPY_SPARSE,
    Array,
    Backend,
    Space,
    Vectors,
    backend_of,
    together,
    tracking_derivatives,
    type_name,
)
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator, cpu
from stepsizes.operators._validation import require_square, valid_matrix

if TYPE_CHECKING:
    from stepsizes.operators._engines.cpu.layout import Layout, Refill

# A layout may store half of a matrix whose asymmetry is within this many roundings.
_SYMMETRIC_EPS = 32
# A diagonal that varies by less than this factor need not be scaled away.
_EVEN_DIAGONAL = 4
# A matvec with CSR reads a value and an index for each entry.
_BYTES_PER_ENTRY = 12
# With fewer entries, a second thread loses as often as it gains. Measured on time loops.
_ENTRIES_FOR_THREADS = 75_000
# That of a matrix that was once held in single precision, or printed with six digits.
SINGLE_ASYMMETRY = 1e-5


class AsymmetryError(ValueError):
    """A matrix differs from its transpose."""


def allowed_asymmetry(eps: float) -> float:
    """The relative asymmetry up to which a matrix counts as symmetric."""
    return max(math.sqrt(eps), SINGLE_ASYMMETRY)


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
        self._is_list, self._cache = isinstance(matrix, (list, tuple)), {}
        if isinstance(matrix, SCIPY_SPARSE):  # which has no derivatives
            self._array = valid_matrix(matrix, name)
        else:
            self._hold(matrix, valid_matrix(matrix, name))
        matrix = self._array
        require_square(matrix.shape, name)
        if copy:
            with tracking_derivatives():
                self._array = self._backend.prepare(matrix, matrix.dtype, copy=True)
        self.shape, self.dtype = (matrix.shape[0], matrix.shape[1]), matrix.dtype

    @property
    def _backend(self) -> Backend:
        return backend_of(self._array) or NUMPY

    def _given(self) -> Any:
        """A list stays one, since it goes with any library."""
        return self._array.tolist() if self._is_list else self._array

    def _on_host(self, space: Space) -> BaseOperator:
        if self._is_list:
            return self
        is_new = ("on host", space.type_name) not in self._cache
        twin = super()._on_host(space)
        if is_new:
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
        prepared, is_shared = self._prepared(vectors, name), vectors.ranks.count > 1
        local = vectors.alone() if is_shared else vectors  # the scans are of this rank's matrix
        if check:
            with vectors.ranks.agreeing():
                if not prepared.asymmetry(local) <= SINGLE_ASYMMETRY:
                    self._refuse_unfit(prepared, local, name)
        return prepared.bound(local, check)

    def _prepared(self, vectors: Vectors, name: str) -> "_Prepared":
        key = vectors.space.type_name
        if key not in self._cache:
            matrix = vectors.space.convert(self._array, name) if self._is_list else self._array
            matrix = vectors.backend.prepare(matrix, vectors.dtype, copy=False)
            self._cache[key] = _Prepared(matrix, vectors, self._cache.get(("refill", key)))
        return self._cache[key]  # type: ignore[no-any-return]

    def _refuse_unfit(self, prepared: "_Prepared", vectors: Vectors, name: str) -> None:
        asymmetry = prepared.asymmetry(vectors)
        xp, entries = vectors.xp, vectors.backend.entries(prepared.matrix)
        if not math.isfinite(asymmetry) and not bool(xp.all(xp.isfinite(entries))):
            raise ValueError(f"{name} is not finite: it holds NaN or infinity.")
        single = type_name(self.dtype) in ("float32", "complex64")
        eps = float(np.finfo(np.float32).eps) if single else vectors.eps
        if asymmetry > allowed_asymmetry(eps):
            kind = "Hermitian (conjugate symmetric)" if vectors.is_complex else "symmetric"
            raise AsymmetryError(
                f"{name} is not {kind}: it differs from its transpose by about {asymmetry:.1g} "
                "of its size. If only one triangle is stored, add the other. Pass check=False to "
                "go on regardless, or use stepsizes.root, which needs no symmetry."
            )


class _Prepared:
    """A matrix in one floating type, and what has been learnt about it."""

    def __init__(self, matrix: Any, vectors: Vectors, refill: "Refill | None") -> None:
        self.matrix, self._refill, self._backend = matrix, refill, vectors.backend
        self._is_sparse = vectors.backend.is_sparse(matrix)
        self._entries = math.prod(self._backend.entries(matrix).shape) if self._is_sparse else 0
        self._is_long = vectors.on_host and self._entries >= _ENTRIES_FOR_THREADS
        self._workers = vectors.workers
        self._diagonal: Array = None
        self._extremes: tuple[float, float] | None = None
        self._asymmetry: float | None = None
        self.layout: Layout | None = None
        self.product = vectors.backend.multiplier(matrix)

    def diagonal(self) -> Array:
        """The main diagonal, which costs a sparse matrix as much as a matvec."""
        if self._diagonal is None and self._is_long and cpu.is_loaded():
            from stepsizes.operators._engines.cpu.rows import diagonal_of

            self._diagonal = diagonal_of(self.matrix, self._workers)
        elif self._diagonal is None:
            self._diagonal = self._backend.diagonal(self.matrix)
        return self._diagonal

    def _is_diagonal(self, vectors: Vectors) -> bool:
        may_be = self._entries in (0, vectors.size)
        return may_be and self._backend.is_diagonal(self.matrix, self.diagonal)

    def adjoint_product(self, vectors: Vectors, x: Array) -> Array:
        """A^H x."""
        if not vectors.is_complex:
            return self._backend.transposed_product(self.matrix, x)
        return vectors.xp.conj(self._backend.transposed_product(self.matrix, vectors.xp.conj(x)))

    def asymmetry(self, vectors: Vectors) -> float:
        """Compare A u with A^H u for a random u, in the scaling that makes the diagonal 1.

        Any entry that differs from its mirror shows in its row, at the cost of two matvecs.
        """
        if self._asymmetry is None:
            self._asymmetry = self._probed_asymmetry(vectors)
        return self._asymmetry

    def _probed_asymmetry(self, vectors: Vectors) -> float:
        xp, u, scale = vectors.xp, vectors.random(seed=0, is_read_only=True), None
        low, high = self._extremes = vectors.extremes(self.diagonal())
        if not vectors.is_complex and high - low < math.inf and self._is_diagonal(vectors):
            return 0.0
        if not high / _EVEN_DIAGONAL < low <= high < vectors.huge * vectors.eps:
            scale = xp.sqrt(xp.abs(self.diagonal()))
            scale, high = xp.where(scale > 0, scale, xp.ones_like(scale)), 1.0
            u = u / scale
        products = partial(self.product, u), partial(self.adjoint_product, vectors, u)
        workers = vectors.workers_for(_BYTES_PER_ENTRY * self._entries) if vectors.on_host else 1
        direct, mirrored = together(products, workers)
        u = None
        if scale is not None:
            mirrored /= scale
            direct /= scale
        # With sorted indices, SciPy adds the same terms in the same order for both.
        is_exact = vectors.on_host and not np.count_nonzero(direct != mirrored)
        is_exact = is_exact and vectors.dot(direct, direct) < math.inf
        return 0.0 if is_exact else relative_asymmetry(direct, mirrored, high, vectors)

    def bound(self, vectors: Vectors, checked: bool) -> BoundOperator:
        """The fastest way to multiply these vectors."""
        matrix, backend, layout = self.matrix, self._backend, None
        by_scipy = vectors.on_host and self._is_sparse
        workers = vectors.workers_for(4 * self._entries) if by_scipy else 1
        apply = exact = self.product if workers == 1 else backend.multiplier(matrix, workers)
        if by_scipy and self._is_long and cpu.is_loaded():
            from stepsizes.operators._engines.cpu.in_order import product_in_order

            apply = exact = product_in_order(matrix, vectors) or exact

        def may_be_halved() -> bool:
            return self.asymmetry(vectors) <= _SYMMETRIC_EPS * vectors.eps

        if by_scipy and vectors.has_kernels:
            from stepsizes.operators._engines.cpu.analysis import choose_layout
            from stepsizes.operators._engines.cpu.product import Product

            settings = vectors.dtype, may_be_halved, vectors.workers, self._refill
            layout = self.layout = self.layout or choose_layout(matrix, *settings)
            apply = Product(layout, vectors)
        elif vectors.on_host and not by_scipy and _suits_symv(matrix) and may_be_halved():
            from scipy.linalg import get_blas_funcs

            by_columns = matrix if matrix.flags.f_contiguous else matrix.T
            apply = partial(get_blas_funcs("symv", (matrix,)), 1.0, by_columns)
        return BoundOperator(
            apply,
            self.diagonal,
            reference=exact,
            apply_block=None if layout else matrix.__matmul__,
            matrix=partial(backend.matrix_to_host, matrix),
            layout=layout,
            stored=matrix if self._is_sparse else None,
            entries=self._entries,
            diagonal_range=self._extremes,
            asymmetry=self.asymmetry(vectors) if checked else 0.0,
            is_diagonal=self._is_diagonal(vectors),
            is_symmetric=checked and self.asymmetry(vectors) <= math.sqrt(vectors.eps),
        )


def _suits_symv(matrix: Array) -> bool:
    """Whether reading one triangle pays: the matrix outgrows the cache, and needs no copy."""
    return bool(matrix.shape[0] >= 2000 and matrix.dtype.kind == "f" and matrix.flags.forc)
