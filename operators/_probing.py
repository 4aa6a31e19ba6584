"""The matrix of a sparse linear map, from matvecs alone.

On a grid its entries lie on a few diagonals, which impulses show. If no two offsets agree modulo p,
then unknown i gets the colour i mod p, and one probe for each colour gives every entry. Any other
pattern is found by peeling, which takes about ten times the matvecs.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Sparse, fits_in_memory
from stepsizes.operators._offsets import from_offsets
from stepsizes.operators._pattern import Pattern, colour_count
from stepsizes.operators._peeling import Peeled, peel

_MOST_OFFSETS = 160
# The probe has an impulse for this many unknowns, so that few of their responses overlap.
_PROBE_SPACING = 400
# In a local operator, each new impulse leaves at most this fraction of the probe unexplained.
_SHRINKING = 0.9
# Offsets that only a corner has escape the probe. Each further round looks at a few wrong rows.
_ROUNDS, _WRONG_ROWS = 3, 4
# A row's product may differ from the operator's by this many roundings of its terms.
_AGREEMENT_EPS = 64
# A peeled matrix may lack entries that were lost in the noise. Within the first fraction it is a
# preconditioner, and within the second it can stand in for the function.
ROUGH_AGREEMENT, _CLOSE_AGREEMENT = 0.03, 1e-9
# So many impulses show the mean length of a row, if they lie at least so far apart.
_IMPULSES, _IMPULSE_SPACING = 32, 1000
# Peeling takes about so many matvecs for each entry of a row, and so many more, on the
# benchmarks' meshes and graphs. Beyond the third number, it would cost more than most solves.
_MATVECS_PER_ENTRY, _MORE_MATVECS, _LONGEST_ROW = 2, 40, 400
# At its peak it holds so many numbers for each entry, and it may take half of the free memory.
_NUMBERS_PER_ENTRY = 2 * 22


def wrong_rows(matrix: Sparse, u: Array, image: Array, within: float, size: Array = 1.0) -> Array:
    """Where the product with `u`, whose entries have this `size`, clearly differs from `image`."""
    gap, size = abs(matrix @ u - image), np.broadcast_to(size, u.shape)
    rounding = max(within, _AGREEMENT_EPS * float(np.finfo(image.dtype).eps))
    doubtful = np.flatnonzero(~(gap <= rounding * size * abs(matrix.diagonal())))
    return doubtful[~(gap[doubtful] <= rounding * (abs(matrix[doubtful]) @ size))]


class Probing:
    """Probes a function of NumPy's vectors, and counts the matvecs."""

    def __init__(self, product: Callable[[Array], Array], n: int, dtype: DType) -> None:
        self._function, self._n, self._dtype = product, n, np.dtype(dtype)
        self.offsets = np.zeros(1, np.int64)
        self.nmatvec, self.is_peeled, self.is_exact = 0, False, True
        self.cost = 0.0
        """The matvecs that peeling takes, once the function has proved sparse."""

    @property
    def needed(self) -> float:
        """Those that another try would take, if only their limit has stopped this one."""
        return self.cost if self.cost and not self.is_peeled else math.inf

    def matrix(self, most_products: float = math.inf) -> Sparse | None:
        """None unless the function is sparse and linear, and that many matvecs suffice."""
        if self.find_offsets() and (matrix := self._on_diagonals(most_products)) is not None:
            return matrix
        length = self.row_length(most_products)
        if not (length and (found := self.peeled(length, is_symmetric=True))):
            return None
        if found.is_exact:
            matrix = self._with_row_sums(found.matrix, self._response(slice(None)))
            if matrix is not None:
                return matrix
        pattern: Pattern | None = Pattern.of(found.structure())
        while pattern and (matrix := self.refilled(pattern)) is None:
            pattern = pattern.completed(self._wrong, self._in_double)
        return matrix

    def row_length(self, most_products: float) -> float:
        """The mean, which one matvec shows; 0 unless peeling is possible with so many."""
        n, dtype = self._n, np.result_type(self._dtype, float)
        count = min(n // _IMPULSE_SPACING + 1, _IMPULSES)
        reached = np.count_nonzero(self._response(np.random.default_rng(2).choice(n, count, False)))
        length = reached / count
        is_sparse = length <= _LONGEST_ROW and reached < n / 2
        if not (is_sparse and fits_in_memory(_NUMBERS_PER_ENTRY * dtype.itemsize * n * length)):
            return 0.0
        self.cost = _MATVECS_PER_ENTRY * length + _MORE_MATVECS
        return length * (self.cost <= most_products)

    def peeled(self, row_length: float, is_symmetric: bool) -> Peeled | None:
        """None unless the function is linear, and as symmetric as asked."""
        self.is_peeled, eps = True, float(np.finfo(self._dtype).eps)
        return peel(self._in_double, self._n, row_length, eps, is_symmetric)

    def refilled(self, pattern: Pattern) -> Sparse | None:
        """None unless the pattern holds all large entries."""
        responses = pattern.responses(self._in_double)
        values, self.is_peeled = pattern.values(responses), True
        # A row errs in proportion to its size, so the smaller of an entry's two rows counts more.
        sizes = abs(responses).max(axis=0) + np.finfo(float).tiny
        others = sizes[pattern.columns]
        values *= (others / np.hypot(others, sizes[pattern.rows])) ** 2
        matrix = pattern.matrix(values + values[pattern.mirrors].conj()).copy()
        matrix.eliminate_zeros()
        return self._with_row_sums(matrix, responses.sum(axis=0))

    def _with_row_sums(self, matrix: Sparse, sums: Array) -> Sparse | None:
        """The least eigenvalues hang on those. None unless the result roughly passes two tests."""
        matrix = matrix + sparse.diags_array((sums - matrix.sum(axis=1)).real)
        matrix = sparse.csr_array(matrix, dtype=self._dtype)
        # Noise from large rows can swamp small ones, which only shows in units of the diagonal.
        diagonal = abs(matrix.diagonal())
        u = (scale := np.where(diagonal > 0, diagonal, 1) ** -0.5) * self.test[0]
        image = self._product(u.copy()).copy()

        def wrong(within: float) -> Array:
            scaled = wrong_rows(matrix, u, image, within, scale)
            return np.union1d(scaled, wrong_rows(matrix, *self.test, within))

        self.is_exact = not wrong(_CLOSE_AGREEMENT).size
        if self.is_exact:
            return matrix
        self._wrong = wrong(ROUGH_AGREEMENT)
        return None if self._wrong.size else matrix

    def _on_diagonals(self, most_products: float) -> Sparse | None:
        for _ in range(_ROUNDS):
            colours = colour_count(self.offsets, self._n)
            nbytes = self._n * self.offsets.size * 2 * (self._dtype.itemsize + 4)
            if self.nmatvec + colours > most_products or not fits_in_memory(nbytes):
                return None
            matrix = from_offsets(self._table(colours), self.offsets)
            wrong, known = wrong_rows(matrix, *self.test, 0.0), self.offsets.size
            if not wrong.size:
                return matrix
            places = np.unique(wrong[np.linspace(0, wrong.size - 1, _WRONG_ROWS).astype(int)])
            if not all(map(self._learn_from, places)) or self.offsets.size == known:
                break
        return None

    def _table(self, colours: int) -> Array:
        """The entries by row and offset."""
        n, table = self._n, np.zeros((self._n, self.offsets.size), self._dtype)
        for colour in range(colours):
            response = self._response(slice(colour, None, colours))
            for k, offset in enumerate(self.offsets.tolist()):
                first = max(-offset, 0)
                first += (colour - offset - first) % colours
                rows = slice(first, min(n, n - offset), colours)
                table[rows, k] = response[rows]
        return table

    @cached_property
    def test(self) -> tuple[Array, Array]:
        """A random vector on which to compare the function with a matrix, and its image."""
        u = np.random.default_rng(1).uniform(-1, 1, self._n).astype(self._dtype)
        if self._dtype.kind == "c":  # a function that conjugates is not linear
            u = u + 1j * u[::-1]
        return u, self._product(u.copy()).copy()

    def _product(self, x: Array) -> Array:
        self.nmatvec += 1
        return self._function(x)

    def _in_double(self, x: Array) -> Array:
        return self._product(x.astype(self._dtype)).astype(np.result_type(self._dtype, float))

    def _response(self, places: Array) -> Array:
        impulses = np.zeros(self._n, self._dtype)
        impulses[places] = 1
        return self._product(impulses)

    def _learn_from(self, place: int) -> bool:
        """Add the offsets of one column and their mirrors, and return whether they are few."""
        offsets = np.flatnonzero(self._response(place) != 0) - place
        if offsets.size > _MOST_OFFSETS:
            return False
        self.offsets = np.unique(np.concatenate([self.offsets, offsets, -offsets]))
        return bool(self.offsets.size <= _MOST_OFFSETS)

    def find_offsets(self) -> bool:
        """Add impulses until they explain the response to a scattered probe."""
        n = self._n
        if not self._learn_from(0):
            return False
        probe = np.random.default_rng(0).integers(n, size=n // _PROBE_SPACING + 4)
        is_stray, before = self._response(probe) != 0, math.inf
        while True:
            reached = np.add.outer(probe, self.offsets)
            is_stray[reached[(reached >= 0) & (reached < n)]] = False
            strays = np.flatnonzero(is_stray)
            if not strays.size:
                return True
            if strays.size > _SHRINKING * before or not self._learn_from(strays[strays.size // 2]):
                return False
            before = strays.size
