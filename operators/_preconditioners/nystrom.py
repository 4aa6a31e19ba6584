"""A low-rank preconditioner for kernel and ridge systems (Frangella, Tropp and Udell 2023)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners.base import Preconditioner

_RANK = 200
# Directions weaker than the strongest by this many roundings are noise.
_NOISE_EPS = 200


class Nystrom(BaseOperator):
    """A preconditioner that flattens the largest eigenvalues of `A`, to pass as ``M``.

    It is what ``M="nystrom"`` builds. It suits an `A` whose eigenvalues fall quickly to a floor,
    such as a kernel matrix plus a multiple of the identity. The floor need not be known.

    Parameters
    ----------
    A : matrix, operator or function
        Symmetric and positive definite. If it has ``matmat``, that takes the products.
    rank : int
        How many eigenvalues to flatten. Each costs two products, and a stored vector.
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

    def __init__(self, A: Any, rank: int = _RANK, *, like: Any = None) -> None:
        if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or rank < 1:
            raise ValueError(f"rank must be a positive integer, but got {rank!r}.")
        operator = adapt_like(A, like)
        with outside_a_solve(operator, like) as vectors:
            sketch = Sketch(operator._bind(vectors, "A", check=True), vectors, int(rank))
        self._array, self._gains = sketch.basis, sketch.gains
        self.shape, self.dtype, self._grid = operator.shape, sketch.basis.dtype, operator._grid

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        return _flattening(self._array, self._gains, vectors)

    def __repr__(self) -> str:
        return f"<Nystrom of shape {self.shape} and rank {self._array.shape[0]}>"


class Sketch(Preconditioner):
    """The leading eigenvectors, as the rows of `basis`, and by how much M changes each."""

    name = "nystrom"

    def __init__(self, A: BoundOperator, vectors: Vectors, rank: int = _RANK) -> None:
        if vectors.ranks.count > 1:
            raise ValueError('The Nyström preconditioner does not run under MPI; try M="jacobi".')
        self._A, self._vectors, self._offered = A, vectors, A.offered_block
        xp, n = vectors.xp, vectors.size
        tests = np.random.default_rng(0).random((n, min(rank, n)), np.float32) - 0.5
        image = self._times(vectors.space.convert(tests, "a random block"))
        scale = vectors.normaliser(vectors.peak(image[:, 0]))
        # A second pass sharpens the basis, which the floor of the spectrum blurs in the first.
        tests, _ = self._whitened(image := scale * image, image)
        image = scale * self._times(tests)
        root, _ = self._whitened(image, tests)  # A is nearly root root^H
        basis, eigenvalues = self._whitened(root, root)
        self.basis = xp.conj(basis).T if vectors.is_complex else basis.T
        self.gains = eigenvalues.min(initial=math.inf) / eigenvalues - 1
        del self._A, self._vectors, self._offered

    def action(self, A: BoundOperator, vectors: Vectors) -> BoundOperator:
        return _flattening(self.basis, self.gains, vectors)

    def _times(self, block: Array) -> Array:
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

    def _whitened(self, block: Array, other: Array) -> tuple[Array, Array]:
        """`block` times the inverse root of ``other^H block``, and that matrix's eigenvalues."""
        vectors = self._vectors
        adjoint = vectors.xp.conj(other).T if vectors.is_complex else other.T
        small = vectors.backend.to_host(adjoint @ block)
        if not np.isfinite(small).all():
            raise ValueError("A is not finite: it returns NaN or infinity.")
        values, axes = np.linalg.eigh(small.astype(np.result_type(small.dtype, float)))
        is_sound = values > _NOISE_EPS * vectors.eps * abs(values).max(initial=0)
        values, axes = values[is_sound], axes[:, is_sound]
        return block @ vectors.space.convert(axes / np.sqrt(values), "a small matrix"), values


def _flattening(basis: Array, gains: Array, vectors: Vectors) -> BoundOperator:
    xp = vectors.xp
    adjoint, gains = vectors.space.convert(basis, "M"), vectors.space.convert(gains, "M")
    columns = xp.conj(adjoint).T if vectors.is_complex else adjoint.T
    return BoundOperator(lambda x: x + columns @ (gains * (adjoint @ x)), is_symmetric=True)
