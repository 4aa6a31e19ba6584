"""A low-rank preconditioner for kernel and ridge systems (Frangella, Tropp and Udell 2023)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners.base import Hints, Preconditioner
from stepsizes.operators._preconditioners.costs import Cost, CostTable, table_for
from stepsizes.operators._preconditioners.info import MatrixInfo

# On the kernel matrices of the benchmarks, this rank leaves about so many iterations.
_RANK, _ITERATIONS = 200, 20
# Directions weaker than the strongest by this many roundings are noise.
_NOISE_EPS = 200
# Lanczos takes this many matvecs between decisions. Of the first Ritz values, kernel matrices have
# four or five among their largest eigenvalues, and Laplacians or random sparse data at most two.
_BATCH, _LEAST_LEADING = 6, 3
# A Ritz pair has converged if its residual is below the first fraction of its value. Lanczos stops
# if fewer than the second do so for each matvec: its basis would then cost more time than it saves.
_CONVERGED, _LEAST_YIELD = 0.1, 0.3
# So many matvecs need yield none. With 6, one kernel in 36 stopped early, and was far slower.
_SLOW_START = 18
# A function may be cheap, so its basis is kept to a size that takes about a millisecond to apply.
_MOST_BASIS_ENTRIES = 2_000_000
# Unasked, it is tried if it might save so many iterations, of which a vain trial wastes a tenth.
_TRIED_FROM = 60
_NOT_FINITE = "A is not finite: it returns NaN or infinity."


class Nystrom(Preconditioner):
    """A preconditioner that flattens the largest eigenvalues of `A`, to pass as ``M``.

    It suits an `A` whose eigenvalues decay quickly to a floor, such as a kernel matrix plus a
    multiple of the identity. The floor need not be known. ``M="nystrom"`` builds one too, but
    chooses the rank, which is 0 where none would help.

    Parameters
    ----------
    A : matrix, operator or function
        Symmetric and positive definite. Its ``matmat`` is used, if it has one.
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
    >>> ss.solve(A, np.sin(t), M=ss.operators.Nystrom(A, 50), rtol=1e-8).nit < 10
    True
    """

    _name, _needs = "nystrom", "matvecs"
    _rank: int | None = None
    """The rank that the user asked for."""
    _hints = Hints()

    def __init__(self, A: Any, rank: int = _RANK, *, like: Any = None) -> None:
        if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or rank < 1:
            raise ValueError(f"rank must be a positive integer, but got {rank!r}.")
        operator = adapt_like(A, like)
        self._rank, self._grid = int(rank), operator._grid
        with outside_a_solve(operator, like) as vectors:
            self._update(operator._bind(vectors, "A", check=True), vectors)

    def _set_up(self) -> dict[str, Any]:
        """What a pickle stores, since it has no `A`."""
        return {"basis": self._array, "gains": self._gains}

    @classmethod
    def _of(cls, basis: Array, gains: Array) -> "Nystrom":
        own = object.__new__(cls)
        own._array, own._gains = basis, gains
        own.shape, own.dtype = (basis.shape[1],) * 2, basis.dtype
        return own

    @classmethod
    def _estimate(cls, info: MatrixInfo, table: CostTable) -> Cost | None:
        if not (info.is_opaque and info.may_factorise):
            return None
        # Its few first matvecs are the risk. The others take the place of CG's own.
        iteration = table.plain_iteration(info)
        return Cost(_TRIED_FROM * iteration, _TRIED_FROM * iteration, iteration, _ITERATIONS)

    def _cost(self, info: MatrixInfo, table: CostTable) -> Cost:
        if not self._nmatvec and (estimate := self._estimate(info, table)):
            return estimate
        rank = self._array.shape[0] if self._nmatvec else _RANK
        iteration = table.plain_iteration(info) + 2 * rank * info.size * table.dense_entry
        setup = (self._nmatvec or 2 * rank) * iteration  # its matvecs are orthogonalised too
        return Cost(setup, setup, iteration, _ITERATIONS)

    def _analyze(self, A: BoundOperator, vectors: Vectors, hints: Hints) -> None:
        self._hints = hints

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        if vectors.ranks.count > 1:
            raise ValueError('The Nyström preconditioner does not run under MPI; try M="jacobi".')
        lanczos, times = _Lanczos(A, vectors), BlockProduct(A, vectors)
        if self._rank:
            basis, eigenvalues = _sketch(times, self._rank, vectors, _whitened)
        elif not lanczos.finds_leading_eigenvalues(rank := _affordable_rank(A, vectors)):
            basis = vectors.space.convert(np.empty((vectors.size, 0)), "M")
            eigenvalues = np.empty(0)
        elif has_fast_blocks(A):
            basis, eigenvalues = _sketch(times, rank, vectors, _whitened)
        else:
            basis, eigenvalues = lanczos.ritz_pairs(rank, self._hints.residual, self._hints.rtol)
        self._hints = Hints()  # the solver goes on to overwrite its residual
        self._array = _adjoint(basis, vectors)
        self._gains = eigenvalues.min(initial=math.inf) / eigenvalues - 1
        self.shape, self.dtype = (vectors.size,) * 2, basis.dtype
        self._nmatvec, self._is_useless = lanczos.nmatvec + times.nmatvec, not eigenvalues.size

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        if not self._gains.size:
            return BoundOperator(vectors.copy, is_symmetric=True)
        convert = vectors.space.convert
        return _flattening(convert(self._array, "M"), convert(self._gains, "M"), vectors)

    def __repr__(self) -> str:
        return f"<Nystrom of shape {self.shape} and rank {self._array.shape[0]}>"


def _adjoint(block: Array, vectors: Vectors) -> Array:
    return vectors.xp.conj(block).T if vectors.is_complex else block.T


def _flattening(adjoint: Array, gains: Array, vectors: Vectors) -> BoundOperator:
    columns = _adjoint(adjoint, vectors)
    return BoundOperator(lambda x: x + columns @ (gains * (adjoint @ x)), is_symmetric=True)


def traced_nystrom(times: Callable[[Array], Array], vectors: Vectors) -> BoundOperator:
    """The preconditioner of the usual rank, set up within a program from its block product.

    There no shape may depend on a value, so a direction that is noise becomes a column of zeros.
    """
    xp = vectors.xp

    def whitened(block: Array, other: Array, vectors: Vectors) -> tuple[Array, Array]:
        values, axes = xp.linalg.eigh(_adjoint(other, vectors) @ block)
        is_sound = values > _NOISE_EPS * vectors.eps * xp.max(xp.abs(values))
        values = xp.where(is_sound, values, math.inf)
        return block @ (axes / xp.sqrt(values)), values

    basis, eigenvalues = _sketch(times, _RANK, vectors, whitened)
    gains = xp.where(eigenvalues < math.inf, xp.min(eigenvalues) / eigenvalues - 1, 0)
    return _flattening(_adjoint(basis, vectors), gains, vectors)


def _affordable_rank(A: BoundOperator, vectors: Vectors) -> int:
    """At most that whose basis makes an iteration half as expensive again."""
    rank, table = min(_RANK, vectors.size), table_for(vectors)
    if entries := A.sparse_entries_read or A.entries:
        iteration = table.call + table.entry * entries
        return min(rank, int(iteration / 2 / (2 * table.dense_entry * vectors.size)))
    return rank if has_fast_blocks(A) else min(rank, _MOST_BASIS_ENTRIES // max(vectors.size, 1))


def has_fast_blocks(A: BoundOperator) -> bool:
    """Whether many columns at once cost far less than one after another, as when A is dense."""
    return bool(A.apply_block or A.offered_block) and not (A.sparse_entries_read or A.entries)


class _Lanczos:
    """With full reorthogonalisation. It shows the spectrum, and finds eigenvectors one by one."""

    def __init__(self, A: BoundOperator, vectors: Vectors) -> None:
        self._A, self._vectors, self.nmatvec = A, vectors, 0

    def finds_leading_eigenvalues(self, rank: int) -> bool:
        """Whether CG would spend its first iterations on the `rank` largest eigenvalues."""
        if rank < _BATCH:
            return False
        values, axes = self._start(self._vectors.random(0) - 1.5)
        # By Gauss quadrature, about so many eigenvalues lie at each Ritz value or above it.
        counts = self._vectors.size * np.cumsum(axes[0] ** 2)
        return bool(values[-1] > 0 and np.count_nonzero(counts <= rank) >= _LEAST_LEADING)

    def ritz_pairs(self, most: int, g: Array, rtol: float) -> tuple[Array, Array]:
        """Those of a Krylov space, which grows while they converge quickly enough.

        Without `g`, only the leading converged ones are returned. Given CG's residual `g`, a new
        space starts there, ends once it holds the solution, and gives all its pairs. CG's next
        iteration then finds the best x in that space (Gratton, Sartenaer and Tshimanga 2011), so
        its matvecs do the work of the solve.
        """
        vectors = self._vectors
        has_g = g is not None and vectors.tiny < vectors.peak(g) < vectors.huge * vectors.eps
        values, axes = self._start(g) if has_g and not self._is_exhausted else self._eigenpairs()
        while True:
            is_sound = values > _NOISE_EPS * vectors.eps * abs(values[0])
            residuals = self._beside[-1] * axes[-1] / np.where(is_sound, values, math.inf)
            is_converged = is_sound & (abs(residuals) < _CONVERGED)
            is_solved = abs(residuals @ axes[0]) < max(rtol, vectors.eps) or self._is_exhausted
            is_slow = is_converged.sum() < _LEAST_YIELD * (values.size - _SLOW_START)
            if is_solved or is_slow or values.size + _BATCH > most:
                break
            values, axes = self._extend()
        count = (is_sound if has_g else np.cumprod(is_converged)).sum()
        # Stored as rows, a few long vectors are applied faster.
        coordinates = vectors.space.convert(axes[:, :count].T.copy(), "a small matrix")
        return (coordinates @ vectors.xp.stack(self._basis[: values.size])).T, values[:count]

    def _start(self, first: Array) -> tuple[Array, Array]:
        self._basis = [first / self._vectors.safe_norm(first)]
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        return self._extend()

    def _extend(self) -> tuple[Array, Array]:
        vectors, xp = self._vectors, self._vectors.xp

        def with_adjoint(rows: list[Array]) -> tuple[Array, Array]:
            return (basis := xp.stack(rows)), _adjoint(basis, vectors)

        earlier = with_adjoint(self._basis)  # once for a batch: copying takes longer than its use
        for count in range(1, _BATCH + 1):
            image, latest = self._A.apply(vectors.copy(self._basis[-1])), self._basis[-count:]
            self.nmatvec += 1
            if not math.isfinite(length := vectors.norm(image)):
                raise ValueError(_NOT_FINITE)
            self._diagonal += vectors.reduce([vectors.dot(self._basis[-1], image)])
            # Once is not enough after cancellation.
            for basis, adjoint in 2 * (earlier, with_adjoint(latest)):
                image = image - (image @ adjoint) @ basis
            self._beside.append(vectors.norm(image))
            self._is_exhausted = self._beside[-1] <= _NOISE_EPS * vectors.eps * length
            if self._is_exhausted:
                break
            self._basis.append(image / self._beside[-1])
        return self._eigenpairs()

    def _eigenpairs(self) -> tuple[Array, Array]:
        """The Ritz values from the largest down, and their vectors' coordinates in the basis."""
        values, axes = np.linalg.eigh(np.diag(self._diagonal) + np.diag(self._beside[:-1], -1))
        return values[::-1], axes[:, ::-1]


def _sketch(
    times: Callable[[Array], Array],
    rank: int,
    vectors: Vectors,
    whitened: Callable[..., tuple[Array, Array]],
) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of Nyström's approximation, up to a common factor."""
    shape = vectors.size, min(rank, vectors.size)
    tests = np.random.default_rng(0).random(shape, np.float32) - 0.5
    image = times(vectors.space.convert(tests, "a random block"))
    scale = 1 / (vectors.largest(image[:, 0]) + vectors.tiny)
    # A second pass sharpens the basis, which the floor of the spectrum blurs in the first.
    tests, _ = whitened(image := scale * image, image, vectors)
    image = scale * times(tests)
    root, _ = whitened(image, tests, vectors)  # A is nearly root root^H
    return whitened(root, root, vectors)


class BlockProduct:
    """Multiplies the columns of a block in the fastest way that works, and counts them."""

    def __init__(self, A: BoundOperator, vectors: Vectors) -> None:
        self._A, self._vectors, self._offered, self.nmatvec = A, vectors, A.offered_block, 0
        self._is_tried = False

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
        if self._is_tried and image.shape == block.shape:
            return image
        self.nmatvec, self._is_tried = self.nmatvec + 1, True
        first = self._A.apply(vectors.copy(block[:, 0]))
        if image.shape != block.shape:
            return None
        is_same = vectors.norm(image[:, 0] - first) <= math.sqrt(vectors.eps) * vectors.norm(first)
        return image if is_same else None


def _whitened(block: Array, other: Array, vectors: Vectors) -> tuple[Array, Array]:
    """`block` times the inverse root of ``other^H block``, and that matrix's eigenvalues."""
    small = vectors.backend.to_host(_adjoint(other, vectors) @ block)
    if not np.isfinite(small).all():
        raise ValueError(_NOT_FINITE)
    values, axes = np.linalg.eigh(small.astype(np.result_type(small.dtype, float)))
    is_sound = values > _NOISE_EPS * vectors.eps * abs(values).max(initial=0)
    values, axes = values[is_sound], axes[:, is_sound]
    return block @ vectors.space.convert(axes / np.sqrt(values), "a small matrix"), values
