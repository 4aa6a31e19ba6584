"""Cholesky's factorisation as a preconditioner, and as an operator that the user keeps."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import (
    Array,
    Space,
    Vectors,
    backend_of,
    common_space,
    default_workers,
    uncompiled,
)
from stepsizes.operators._engines import (
    BoundOperator,
    host_vectors,
    is_large,
    numba_works,
    tracing_engine,
)
from stepsizes.operators._matrix import Matrix, have_same_pattern
from stepsizes.operators._preconditioners.base import (
    Hints,
    Preconditioner,
    entries_of,
    with_entries,
)
from stepsizes.operators._preconditioners.cholesky.band import (
    Band,
    BandFactor,
    natural_width,
    require_room,
)
from stepsizes.operators._preconditioners.cholesky.costs import (
    NARROW,
    band_cost,
    cost_before_analysis,
    sparse_cost,
)
from stepsizes.operators._preconditioners.cholesky.refinement import refined
from stepsizes.operators._preconditioners.cholesky.selection import selected_inverse
from stepsizes.operators._preconditioners.costs import LOADING_KERNELS, Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo
from stepsizes.operators._validation import require_square

if TYPE_CHECKING:
    from stepsizes.operators._preconditioners.cholesky.analysis import Outline
    from stepsizes.operators._preconditioners.cholesky.factor import Factor

# An asymmetry of up to this many epsilons does no more harm than the factorisation's own rounding.
_SYMMETRIC_EPS = 32


class Cholesky(Preconditioner):
    """The Cholesky factorisation of `A`. Multiplying by it solves ``A x = b``.

    It is what ``M="cholesky"`` builds, kept for many right-hand sides or as ``M`` for matrices
    near `A`. The factor is computed in double precision, on the host, and is as accurate as
    LAPACK's. If `A` is singular or not quite symmetric, ``@`` refines and checks its answer.

    Parameters
    ----------
    A : matrix, stencil, operator or function
        Symmetric or Hermitian, and positive semidefinite. Its entries are copied, or recovered
        from matvecs. If it is singular, ``@`` gives one solution for each ``b`` in its range,
        and raises ValueError for any other.
    like : array, optional
        A vector that `A` acts on, such as ``b``. A plain function needs it.

    Raises
    ------
    ValueError
        If `A` is not symmetric, or is indefinite.
    MemoryError
        If the factor would not fit. That is known before any arithmetic.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> factor = ss.operators.Cholesky(np.diag([1.0, 4.0]))
    >>> (factor @ np.ones(2)).round(9), round(factor.logdet, 6)
    (array([1.  , 0.25]), 1.386294)
    """

    _name, _is_direct = "cholesky", True
    _matrix: Any
    _asymmetric: Any = None
    """The user's matrix, if only its symmetric part is factorised."""
    _source: Any = None
    """The operator that A was given as, if it may have derivatives."""
    _traced: Any = None
    """A itself, if it has no values yet."""

    def __init__(self, A: Any, *, like: Any = None) -> None:
        self._take(A, like, None)

    def update(self, A: Any, *, like: Any = None) -> None:
        """Factorise a new matrix of the same shape.

        If its pattern is the same, the analysis is not repeated. If this raises, nothing has
        changed.

        Parameters
        ----------
        A, like
            As for the constructor.
        """
        self._take(A, like, self)

    @uncompiled
    def _take(self, A: Any, like: Any, earlier: "Cholesky | None") -> None:
        if (backend := backend_of(A)) and backend.is_traced(A):
            require_square(A.shape, "A")
            self._traced, self.shape, self.dtype, self._cache = A, A.shape, A.dtype, {}
            return
        if backend and backend.is_transformed(A):
            raise TypeError(
                "Cholesky does not work under torch.func or in forward mode. Use backward for the "
                "gradient of logdet, or stepsizes.solve for a solution."
            )
        with with_entries(A, like, "Cholesky", earlier) as (operator, bound, vectors):
            if bound.set_dirichlet or vectors.ranks.count > 1:
                raise ValueError(
                    "Cholesky takes a symmetric matrix in one process. For a distributed one, or "
                    'for boundary rows that break the symmetry, pass M="cholesky" to solve.'
                )
            given, asymmetric = entries_of(bound, "Cholesky"), None
            if sparse.issparse(given):
                given.sum_duplicates()
            if bound.asymmetry > _SYMMETRIC_EPS * vectors.eps:
                asymmetric, part = given, (given + given.conj().T) / 2
                bound = replace(bound, matrix=lambda: part)
            other = self._updated(bound, vectors)
        other._refuse_indefinite()
        vars(self).update(vars(other), _grid=operator._grid, _asymmetric=asymmetric)
        self._source, self._traced = operator if operator._live is not None else None, None

    @property
    def logdet(self) -> Any:
        """The natural logarithm of the determinant of `A`; minus infinity if `A` is singular.

        For a matrix that requires a gradient in PyTorch, or that JAX traces, it is an array with
        first derivatives. A singular `A` then raises ValueError, or gives NaN under ``jit``.
        """
        if self._traced is not None:
            from stepsizes.operators._preconditioners.cholesky.logdet import traced_logdet

            return traced_logdet(self._traced, Cholesky)
        if not isinstance(self._source, Matrix):
            self._refuse_derivatives(None)
        elif (backend := self._source._backend).requires_grad(live := self._source._live):
            self._refuse_singular()
            gradient = partial(selected_inverse, self._matrix, self._factor)
            return backend.with_gradient(self._factor.logdet, live, gradient)
        return self._factor.logdet

    def sample(self, z: Any) -> Array:
        """Turn standard normal numbers into draws whose covariance is the inverse of `A`.

        Parameters
        ----------
        z : array
            Shaped like a right-hand side: one vector, or a column for each draw.

        Returns
        -------
        array
            Shaped like `z`, and of its library. The mean is zero.

        Raises
        ------
        ValueError
            If `A` is singular.
        """
        self._refuse_derivatives(z)
        self._refuse_singular()
        draw = partial(self._factor.solve, workers=default_workers(), is_half=True)
        with (space := common_space({"z": z}, (self.dtype,))).selected():
            return self._on_columns(draw, space, z, "z", "The factor")

    def selected_inverse(self) -> Any:
        """The entries of the inverse where `A` stores one, by Takahashi's recursion.

        Its diagonal holds the variances of `sample`. It costs about one more factorisation.

        Returns
        -------
        scipy.sparse.csr_array
            In double precision, and without derivatives.

        Raises
        ------
        ValueError
            If `A` is singular.
        """
        if self._traced is not None:
            self._refuse_derivatives(None)
        self._refuse_singular()
        return selected_inverse(self._matrix, self._factor)

    @classmethod
    def _estimate(cls, info: MatrixInfo, table: CostTable) -> Cost | None:
        return cost_before_analysis(info, table)

    def _cost(self, info: MatrixInfo, table: CostTable) -> Cost:
        analysis = self._analysis
        if isinstance(analysis, Band):
            cost = band_cost(info, analysis.width, table)
            return cost._replace(setup=cost.setup + LOADING_KERNELS * analysis.is_wasteful)
        if hasattr(analysis, "graph"):
            entries, flops = analysis.size
            return sparse_cost(info, entries, flops, table)
        cost = sparse_cost(info, analysis.entries, analysis.flops, table)
        return cost._replace(memory=2 * analysis.peak_bytes(self._precision))

    def _analyze(self, A: BoundOperator, vectors: Vectors, hints: Hints) -> None:
        self._matrix = entries_of(A, 'M="cholesky"')
        self._analysis = _outlined(self._matrix, vectors.has_kernels)

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        with vectors.ranks.agreeing():
            matrix, known = entries_of(A, 'M="cholesky"'), vars(self).get("_matrix")
            if not (matrix is known or have_same_pattern(matrix, known)):
                self._analyze(A, vectors, Hints())
            self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
            self._factor = self._factorised(host_vectors(vectors).workers)
        self._is_indefinite = self._factor.is_indefinite

    @property
    def _precision(self) -> Any:
        return np.result_type(self._matrix.dtype, float)

    def _factorised(self, workers: int) -> "BandFactor | Factor":
        if isinstance(self._analysis, Band) and self._analysis.is_wasteful:
            self._analysis = _outlined(self._matrix, has_kernels=True)
        if hasattr(self._analysis, "graph"):
            from stepsizes.operators._preconditioners.cholesky.analysis import Analysis

            self._analysis = Analysis(self._matrix, workers, self._analysis)
        factor = self._factorised_in(self._precision, workers)
        if factor.is_indefinite and self._matrix.dtype != self._precision:
            # Rounded to single precision, a singular matrix may be indefinite by that much.
            return self._factorised_in(self._matrix.dtype, workers)
        return factor

    def _factorised_in(self, dtype: Any, workers: int) -> "BandFactor | Factor":
        analysis = self._analysis
        require_room(analysis.peak_bytes(dtype))
        if isinstance(analysis, Band):
            return BandFactor(analysis, self._matrix, dtype)
        from stepsizes.operators._preconditioners.cholesky.factor import Factor

        return Factor(analysis, self._matrix, workers, dtype)

    # An old pickle holds the matrix alone, from which these two are made again.

    @cached_property
    def _analysis(self) -> Any:
        """A `Band`, an `Outline`, or the `Analysis` that the first values make of that."""
        return _outlined(self._matrix, False)

    @cached_property
    def _factor(self) -> "BandFactor | Factor":
        return self._factorised(default_workers())

    def _refuse_indefinite(self) -> None:
        if self._is_indefinite:
            raise ValueError("A is not positive definite, so it has no Cholesky factor.")

    def _refuse_singular(self) -> None:
        if self._factor.logdet == -math.inf:
            raise ValueError("A is singular, so it has no inverse. Add a small shift to it.")

    def _refuse_derivatives(self, b: Array) -> None:
        backend = backend_of(b)
        is_tracked = backend and (backend.is_parameter(b) or backend.is_traced(b))
        if self._source or self._traced is not None or is_tracked:
            raise TypeError(
                "A Cholesky factor works on the host, so only a matrix's logdet can be "
                "differentiated or traced. Detach its arguments, or use stepsizes.solve."
            )

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        if self._traced is not None:
            self._refuse_derivatives(None)
        self._refuse_indefinite()
        space, workers = vectors.space, vectors.workers
        substitution = _Substitution(self._factor, workers)

        def apply(b: Array) -> Array:
            if not vectors.on_host and space.backend.is_traced(b):
                return tracing_engine().call_host(substitution, (), b, b)
            return space.convert(self._factor.solve(space.backend.to_host(b), workers), "x")

        return BoundOperator(apply, apply_block=apply, is_symmetric=True)

    def _multiply(self, space: Space, x: Any, name: str) -> Array:
        self._refuse_derivatives(x)
        solve = partial(self._factor.solve, workers=default_workers())
        is_singular = self._factor.logdet == -math.inf
        if is_singular or self._asymmetric is not None:
            A = self._matrix if self._asymmetric is None else self._asymmetric
            solve = partial(refined, solve, A, is_singular=is_singular)
        return self._on_columns(solve, space, x, "the vector", name)

    def _on_columns(self, solve: Any, space: Space, x: Any, name: str, own_name: str) -> Array:
        x = space.convert(x, name)
        columns = self._count_columns(tuple(x.shape), name, own_name)
        b = space.backend.to_host(x if columns else space.xp.reshape(x, (-1,)))
        return space.xp.reshape(space.convert(solve(b), name), tuple(x.shape))


class _Substitution(NamedTuple):
    """The callback of a traced solve that has the factor as M."""

    factor: "BandFactor | Factor"
    workers: int

    def __call__(self, _: tuple[()], rows: Array) -> Array:
        return self.factor.solve(rows.T, self.workers).T.astype(rows.dtype)


def _outlined(matrix: Any, has_kernels: bool) -> "Band | Outline":
    """A band needs no Numba. A small matrix tries one first, and a dense or narrow one keeps it."""
    if not (sparse.issparse(matrix) and (has_kernels or is_large(matrix.shape[0]))):
        return Band(matrix, reorders=True)
    if natural_width(matrix, NARROW) <= NARROW or not numba_works():
        return Band(matrix, reorders=False)
    from stepsizes.operators._preconditioners.cholesky.analysis import Outline

    return Outline(matrix)
