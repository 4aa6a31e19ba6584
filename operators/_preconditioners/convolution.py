"""The inverse of the convolution that an operator is at the centre of its grid."""

import math
from functools import partial
from typing import Any

import numpy as np

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator, tracing_engine
from stepsizes.operators._preconditioners.base import Hints, Preconditioner
from stepsizes.operators._preconditioners.costs import USUAL_ROW, Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo

# Wrapped edges suit Fourier's basis, mirrored ones cosines, and zeros sines.
_BASES = "fourier", "cosine", "sine"
# It is taken to leave so many iterations, of which it takes 1 to 60 on the benchmarks' operators.
_ITERATIONS = 10
# It is of use if its inverse misfits by less than the first multiples of the plain iteration, at a
# typical entry and in the mean, or if it is typically within the last of A, as away from an edge.
# That told the 19 of 24 blurs, masks and potentials which it helps from the others.
_USEFUL, _CLOSE = (0.75, 1.5), 0.1
# A symbol that varies by less cannot spare two iterations in three, and fits by chance.
_STEEP = 10
# On grids of 10⁴ to 10⁵ unknowns, the inverse takes as long as a stencil of so many entries would,
# and fitting it as long as so many inverses.
_ENTRIES, _FITTING = 40, 12
# The inverse takes at least this fraction of a matvec, however dense the function is.
_LEAST_SHARE = 0.25
# Unasked, it is tried if it might save so many iterations. If this is 7, a vain trial wastes a
# tenth of a short solve; if 10, the benchmarks' blurs take up to a third more matvecs.
_TRIED_FROM = 8
# Rounded, the inverse of a symbol that falls below so many epsilons of its peak is indefinite.
_FLOOR_EPS = 16


class Convolution(Preconditioner):
    """A preconditioner for an `A` that is nearly a convolution, to pass as ``M``.

    It suits blurs, stationary covariances and spectral derivatives. One matvec with an impulse
    gives the kernel (Strang 1986). A second shows whether the Fourier, cosine or sine transform
    suits the edges best. ``M="convolution"`` builds one too. It runs on the host.

    Parameters
    ----------
    A : matrix, operator or function
        Symmetric and positive definite.
    like : array, optional
        A vector that `A` acts on, in the shape of its grid. A plain function needs it.

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> from scipy.ndimage import gaussian_filter
    >>> A, b = lambda u: gaussian_filter(u, 2) + u / 1000, np.eye(40)
    >>> ss.solve(A, b, M=ss.operators.Convolution(A, like=b), rtol=1e-8).nit < 3
    True
    """

    _name, _needs = "convolution", "matvecs"
    _grid: tuple[int, ...]
    _kernel: Array = None
    """The response to the impulse, between the two stages."""
    _row_length = math.inf

    def __init__(self, A: Any, *, like: Any = None) -> None:
        operator = adapt_like(A, like)
        with outside_a_solve(operator, like, loads_kernels=False) as vectors:
            bound = operator._bind(vectors, "A", check=True)
            is_one = like is not None and math.prod(np.shape(like)) == vectors.size
            self._learn(bound, vectors, bound.grid or tuple(np.shape(like)) * is_one)

    def _set_up(self) -> dict[str, Any]:
        """What a pickle stores, since it has no `A`."""
        return {"basis": self._basis, "symbol": self._symbol}

    @classmethod
    def _of(cls, basis: str, symbol: Array) -> "Convolution":
        own = object.__new__(cls)
        own._take(basis, symbol)
        return own

    def _take(self, basis: str, symbol: Array) -> None:
        self._basis, self._symbol, self._grid = basis, symbol, symbol.shape
        self.shape = (symbol.size,) * 2

    @classmethod
    def _estimate(cls, info: MatrixInfo, table: CostTable) -> Cost | None:
        if not (info.is_opaque and info.may_factorise):
            return None
        cost = _cost_for(math.inf, info, table)
        return cost._replace(setup=_TRIED_FROM * table.plain_iteration(info))

    def _cost(self, info: MatrixInfo, table: CostTable) -> Cost:
        # Recovering a compiled function's matrix is so dear that the transforms are worth a try.
        return _cost_for(math.inf if info.is_compiled else self._row_length, info, table)

    def _analyze(self, A: BoundOperator, vectors: Vectors, hints: Hints) -> None:
        self._kernel, self._nmatvec = _response(A, vectors, _impulse(A.grid or (vectors.size,))), 1
        self._row_length = int(np.count_nonzero(self._kernel))

    def _update(self, A: BoundOperator, vectors: Vectors) -> None:
        self._learn(A, vectors, A.grid)

    def _learn(self, A: BoundOperator, vectors: Vectors, grid: tuple[int, ...] | None) -> None:
        kernel, self._kernel, grid = self._kernel, None, grid or (vectors.size,)
        self._nmatvec = 1 + (kernel is None)
        kernel = _response(A, vectors, _impulse(grid)) if kernel is None else kernel
        image = _response(A, vectors, _signs(grid))
        basis, symbol, is_useful = _fitted(kernel, image, vectors)
        self._take(_BASES[basis], symbol)
        self._is_useless = not is_useful

    def _bind(self, vectors: Vectors, name: str, check: bool) -> BoundOperator:
        solve, space = partial(_on_rows, self._basis, self._symbol, vectors.workers), vectors.space

        def apply(b: Array) -> Array:
            if not vectors.on_host and space.backend.is_traced(b):
                return tracing_engine().call_host(lambda _, rows: solve(rows), (), b, b)
            return space.convert(solve(space.backend.to_host(b)[None])[0], "x")

        return BoundOperator(apply, is_symmetric=True)

    def __repr__(self) -> str:
        return f"<Convolution on a grid of {self._grid}, in the {self._basis} basis>"


def traced_convolution(A: BoundOperator, vectors: Vectors, is_named: bool) -> BoundOperator:
    """Learnt within a program. Unless it `is_named`, it does nothing if it is of no use."""
    grid, call_host, xp = A.grid or (vectors.size,), tracing_engine().call_host, vectors.xp

    def fit(_: tuple[()], responses: tuple[Array, ...]) -> tuple[Array, ...]:
        each = map(partial(_fitted, vectors=vectors), *responses)
        return tuple(map(np.array, zip(*each, strict=True), ("i4", symbol_like.dtype, "i4")))

    def solve(given: tuple[Array, Array], rows: Array) -> Array:
        return _on_rows(_BASES[given[0]], given[1], vectors.workers, rows)

    probes = (xp.asarray(own(grid).ravel(), dtype=vectors.dtype) for own in (_impulse, _signs))
    responses = tuple(xp.reshape(A.apply(own), grid) for own in probes)
    symbol_like = xp.real(responses[0])
    basis, symbol, is_useful = call_host(fit, (), responses, (0, symbol_like, 0))

    def apply(b: Array) -> Array:
        solved = partial(call_host, solve, (basis, symbol), b, b)
        return tracing_engine().cond((is_useful > 0) | is_named, solved, lambda: b)

    return BoundOperator(apply, is_symmetric=True)


def _cost_for(row_length: float, info: MatrixInfo, table: CostTable) -> Cost:
    """The shorter its rows, the cheaper a function is taken to be beside the transforms."""
    plain = table.plain_iteration(info)
    inverse = plain * max(_ENTRIES / max(row_length, USUAL_ROW), _LEAST_SHARE)
    return Cost(setup := plain + _FITTING * inverse, setup, plain + inverse, _ITERATIONS)


def _impulse(grid: tuple[int, ...]) -> Array:
    impulse = np.zeros(grid)
    impulse[tuple(side // 2 for side in grid)] = 1
    return impulse


def _signs(grid: tuple[int, ...]) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], grid)


def _response(A: BoundOperator, vectors: Vectors, u: Array) -> Array:
    if vectors.ranks.count > 1:
        raise ValueError('M="convolution" does not run under MPI; try M="jacobi".')
    image = A.apply(vectors.space.convert(u.flatten(), "x"))
    return np.array(vectors.backend.to_host(image)).reshape(u.shape)


def _fitted(kernel: Array, image: Array, vectors: Vectors) -> tuple[int, Array, bool]:
    """From the responses to the probes: the best basis, its symbol, and whether that is of use."""
    from scipy import fft

    grid, axes, u = kernel.shape, range(kernel.ndim), _signs(kernel.shape)

    def symbol(periods: int) -> Array:
        values = kernel
        for axis, side in enumerate(grid):  # one at a time, so that only one is ever padded
            padded = np.pad(values, [(0, (periods - 1) * side * (k == axis)) for k in axes])
            values = fft.fft(np.roll(padded, -(side // 2), axis), axis=axis, overwrite_x=True)
            values = values[(slice(None),) * axis + (slice(side + 1),)]
        values = values.real
        # Negative values come from cutting the kernel off, and show the error of the others.
        least = max(-values.min(), _FLOOR_EPS * vectors.eps * values.max(), vectors.tiny)
        return np.nan_to_num(np.maximum(abs(values), least), nan=1.0)

    doubled = symbol(2)
    symbols = symbol(1), *(doubled[tuple(slice(k, k + side) for side in grid)] for k in (0, 1))
    solved = [_solved(*own, image) for own in zip(_BASES, symbols, strict=True)]
    best = int(np.argmin([np.linalg.norm(own - u) for own in solved]))
    gaps = abs(_solved(_BASES[best], 1 / symbols[best], u) - image)
    is_close = np.median(gaps) < _CLOSE * np.median(abs(image))
    is_better = (_misfits(solved[best], u) < _USEFUL * _misfits(image, u)).all()
    is_steep = symbols[best].max() > _STEEP * symbols[best].min()
    return best, symbols[best].copy(), bool(is_steep and (is_close or is_better))


def _on_rows(basis: str, symbol: Array, workers: int, rows: Array) -> Array:
    each = [_solved(basis, symbol, b.reshape(symbol.shape), workers).ravel() for b in rows]
    return np.array(each, rows.dtype)


def _solved(basis: str, symbol: Array, b: Array, workers: int = 1) -> Array:
    from scipy import fft

    with fft.set_workers(workers):
        if basis == "cosine":
            return fft.idctn(fft.dctn(b) / symbol)
        if basis == "sine":
            return fft.idstn(fft.dstn(b) / symbol)
        if np.iscomplexobj(b):
            return fft.ifftn(fft.fftn(b) / symbol)
        return fft.irfftn(fft.rfftn(b) / symbol[..., : b.shape[-1] // 2 + 1], b.shape)


def _misfits(found: Array, signs: Array) -> Array:
    """How far it is from a multiple of `signs`: in the median, and in the root mean square."""
    ratios = found * signs
    errors = abs(ratios / np.median(ratios.real) - 1)
    return np.array([np.median(errors), np.sqrt(np.mean(errors**2))])
