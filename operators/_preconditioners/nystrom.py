"""A low-rank preconditioner for kernel and ridge systems (Frangella, Tropp and Udell 2023)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners.base import Preconditioner
from stepsizes.operators._preconditioners.costs import Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo

# On the kernel matrices of the benchmarks, this rank leaves about so many iterations.
_RANK, _ITERATIONS = 200, 20
# Directions weaker than the strongest by this many roundings are noise.
_NOISE_EPS = 200


class Nystrom(Preconditioner):
    """A preconditioner that flattens the largest eigenvalues of `A`, to pass as ``M``.

    It is what ``M="nystrom"`` builds. It suits an `A` whose eigenvalues fall quickly to a floor,
    such as a kernel matrix plus a multiple of the identity. The floor need not be known.

    Parameters
    ----------
    A : matrix, operator or function
        Symmetric and positive definite. If it has ``matmat``, that takes the matvecs.
    rank : int
        How many eigenvalues to flatten. Each costs two matvecs, and a stored vector.
    like : array, optional
        A vector that `A` acts on, such as ``b``. A plain function needs it, and so does an
        operator of another library than NumPy.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> t = np.linspace(0, 9, 500)
    >>> A = np.exp(-np.subtract.outer(t, t) ** 2) + 0.01 * np.eye(500)
    >>> ss.solve(A, np.sin(t), M=ss.operators.Nystrom(A, 50)).nit < 10
    True
    """

    _name, _needs = "nystrom", "matvecs"
    _rank = _RANK

    def __init__(self, A: Any, rank: int = _RANK, *, like: Any = None) -> None:
        if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or rank < 1:
            raise ValueError(f"rank must be a positive integer, but got {rank!r}.")
        operator = adapt_like(A, like)
        self._rank, self._grid = int(rank), operator._grid
        with outside_a_solve(operator, like) as vectors:
            self._update(operator._bind(vectors, "A", check=True), vectors)

    def _cost(self, info: MatrixInfo, table: CostTable) -> Cost:
        matvec, basis = table.plain_iteration(info), self._rank * info.size * table.dense_entry
        setup = 2 * self._rank * matvec
        return Cost(setup, setup, matvec + 2 * basis, _ITERATIONS)

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        if vectors.ranks.count > 1:
            raise ValueError('The Nyström preconditioner does not run under MPI; try M="jacobi".')
        xp, n, times = vectors.xp, vectors.size, _BlockProduct(A, vectors)
        tests = np.random.default_rng(0).random((n, min(self._rank, n)), np.float32) - 0.5
        image = times(vectors.space.convert(tests, "a random block"))
        scale = vectors.normaliser(vectors.peak(image[:, 0]))
        # A second pass sharpens the basis, which the floor of the spectrum blurs in the first.
        tests, _ = _whitened(image := scale * image, image, vectors)
        image = scale * times(tests)
        root, _ = _whitened(image, tests, vectors)  # A is nearly root root^H
        basis, eigenvalues = _whitened(root, root, vectors)
        self._array = xp.conj(basis).T if vectors.is_complex else basis.T
        self._gains = eigenvalues.min(initial=math.inf) / eigenvalues - 1
        self.shape, self.dtype, self._nmatvec = (n, n), basis.dtype, times.nmatvec

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        xp, convert = vectors.xp, vectors.space.convert
        adjoint, gains = convert(self._array, "M"), convert(self._gains, "M")
        columns = xp.conj(adjoint).T if vectors.is_complex else adjoint.T
        return BoundOperator(lambda x: x + columns @ (gains * (adjoint @ x)), is_symmetric=True)

    def __repr__(self) -> str:
        return f"<Nystrom of shape {self.shape} and rank {self._array.shape[0]}>"


class _BlockProduct:
    """Multiplies the columns of a block in the fastest way that works, and counts them."""

    def __init__(self, A: BoundOperator, vectors: Vectors) -> None:
        self._A, self._vectors, self._offered, self.nmatvec = A, vectors, A.offered_block, 0

    def __call__(self, block: Array) -> Array:
        A, vectors = self._A, self._vectors
        self.nmatvec += block.shape[1]
        if A.apply_block:
            return A.apply_block(block)
        if self._offered and (image := self._tried(self._offered, block)) is not None:
            return image
        self._offered, columns = None, range(block.shape[1])
        return vectors.xp.stack([A.apply(vectors.copy(block[:, k])) for k in columns], axis=1)

    def _tried(self, matmat: Callable[[Array], Array], block: Array) -> Array:
        """SciPy gives every operator a ``matmat``, which hands its function columns."""
        vectors = self._vectors
        try:
            image = vectors.space.convert(matmat(vectors.copy(block)), "A.matmat")
        except Exception:
            return None
        self.nmatvec += 1
        first = self._A.apply(vectors.copy(block[:, 0]))
        if image.shape != block.shape:
            return None
        is_same = vectors.norm(image[:, 0] - first) <= math.sqrt(vectors.eps) * vectors.norm(first)
        return image if is_same else None


def _whitened(block: Array, other: Array, vectors: Vectors) -> tuple[Array, Array]:
    """`block` times the inverse root of ``other^H block``, and that matrix's eigenvalues."""
    adjoint = vectors.xp.conj(other).T if vectors.is_complex else other.T
    small = vectors.backend.to_host(adjoint @ block)
    if not np.isfinite(small).all():
        raise ValueError("A is not finite: it returns NaN or infinity.")
    values, axes = np.linalg.eigh(small.astype(np.result_type(small.dtype, float)))
    is_sound = values > _NOISE_EPS * vectors.eps * abs(values).max(initial=0)
    values, axes = values[is_sound], axes[:, is_sound]
    return block @ vectors.space.convert(axes / np.sqrt(values), "a small matrix"), values
