"""The entries of a sparse matrix of unknown pattern, from a number of matvecs that hardly grows.

Each round colours the open unknowns at random. One probe of a colour has random weights, and the
others multiply those by a digit of each unknown's place in the colour. Where a row meets a colour
in a single entry, the ratios of the responses spell that entry's column. Symmetry then takes the
entry out of its mirror row, which may leave a single one there. This is how an invertible Bloom
lookup table is peeled (Goodrich and Mitzenmacher 2011). The next round probes what is still
unexplained, so it also undoes a wrong reading.

All probes have entries between 0 and 1, so a difference can keep within bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse

# A response is no noise beyond so many deviations, and a digit is read if its error is this small.
_DEVIATIONS, _CLEAR = 6, 0.05
# The base of the digits is this over the noise, so that entries of 2% of their row can be read. A
# function that leaves a smaller base than the next number is too noisy, or not linear.
_RESOLUTION, _LEAST_BASE = 1e-4, 3
# A row is explained to within so many times its noise, or this fraction of its size.
_EXPLAINED, _EXACT = 300, 1e-11
# A colour that is unexplained in a row holds about so many entries after a round.
_ENTRIES_LEFT = 2.3
# The unknowns of an element have this fraction of their neighbours in common, and a hub has so
# many times the mean number.
_IN_COMMON, _HUB = 0.3, 5
# A round is slow if it leaves this fraction of its rows open, and reads fewer entries than that.
# Below the next fraction of all rows, noisy peeling ends.
_SLOW, _WIDENED = 0.6, 0.005
_MOST_ROUNDS, _FEWEST_COLOURS = 12, 6


class Peeled(NamedTuple):
    """What peeling has read."""

    matrix: Sparse
    is_open: Array
    """Which rows it does not explain."""
    is_exact: bool
    """Whether it explains all to the rounding of double precision."""

    def structure(self) -> Sparse:
        """With guesses at the entries that noise has hidden, since one may spoil a preconditioner.

        Open rows get their neighbours' neighbours, and other rows those with many in common.
        """
        known = abs(self.matrix) + abs(self.matrix.T) + sparse.eye_array(len(self.is_open))
        known = sparse.csr_array(known != 0, dtype=np.float32)
        lengths = np.diff(known.indptr)
        is_usual = lengths < _HUB * lengths.mean()
        common = (known @ sparse.diags_array(is_usual, dtype=np.float32) @ known).tocoo()
        i, j = common.row, common.col
        is_close = common.data > _IN_COMMON * np.minimum(lengths[i], lengths[j])
        common.data = is_usual[i] & is_usual[j] & (is_close | self.is_open[i] | self.is_open[j])
        return known + common


def peel(
    product: Callable[[Array], Array], n: int, row_length: float, eps: float, is_symmetric: bool
) -> Peeled | None:
    """None unless the product is linear, and Hermitian if it `is_symmetric`."""
    rng = np.random.default_rng(0)
    checks = rng.random((2, n)) / 2
    images = np.array([product(v) for v in (*checks, checks.sum(axis=0))])
    defects, sizes = abs(images[2] - images[0] - images[1]), abs(images).sum(axis=0)
    noise = max(np.quantile(defects / np.where(sizes > 0, sizes, 1), 0.9), eps)
    if not _RESOLUTION / noise >= _LEAST_BASE:
        return None
    skew = np.vdot(checks[0], images[1]) - np.vdot(images[0], checks[1])
    has_mirrors = abs(skew) <= _EXPLAINED * np.linalg.norm(defects + noise * sizes)
    if is_symmetric and not has_mirrors:
        return None

    matrix, is_open = sparse.csr_array((n, n), dtype=images.dtype), np.ones(n, bool)
    enough, base, is_slow = max(_EXPLAINED * noise, _EXACT), _RESOLUTION / noise, False
    for number in range(_MOST_ROUNDS):
        # An entry may be lost in the noise of its mirror's row, or have no mirror.
        unknowns = np.flatnonzero(is_open | (is_slow or not has_mirrors))
        table = _Table(unknowns.size, row_length, base, rng)
        table.fill(product, matrix[unknowns], unknowns)
        sizes = sizes if number else np.linalg.norm(table.responses[0], axis=1)
        deviations = np.maximum(noise * sizes, defects)
        rows, columns, values = table.read(deviations[unknowns], has_mirrors)
        found = sparse.csr_array((values, (unknowns[rows], unknowns[columns])), (n, n))
        matrix = matrix + (found + found.conj().T if has_mirrors else found)
        allowed = np.maximum(enough * sizes, _DEVIATIONS * deviations)
        before = is_open.sum()
        is_open = (abs(images[:2].T - matrix @ checks.T) > allowed[:, None]).any(axis=1)
        busy = np.count_nonzero(abs(table.responses[0]) > allowed[unknowns, None])
        row_length = _ENTRIES_LEFT * busy / max(is_open.sum(), 1)
        # What a round hardly shrinks is small entries, which a smaller base can read. Noise leaves
        # some rows open for good, and widening a few is cheaper than a round.
        is_slow = is_open.sum() > _SLOW * before > rows.size and number > 0
        is_done = is_open.sum() <= _WIDENED * n * (noise > max(_DEVIATIONS * eps, _EXACT))
        if is_done or (is_slow and base <= _LEAST_BASE):
            break
        base = max(min(base, table.base) ** 0.5, _LEAST_BASE) if is_slow else base
    matrix.data[abs(matrix.data) <= np.repeat(enough * sizes, np.diff(matrix.indptr)) / 10] = 0
    matrix.eliminate_zeros()
    is_exact = enough == _EXACT and not is_open.any()
    return Peeled(matrix, is_open, is_exact) if is_open.sum() < n / 2 else None


class _Table:
    """The responses of one round, by probe, row and colour."""

    def __init__(self, m: int, row_length: float, most: float, rng: np.random.Generator) -> None:
        self.count = min(m, max(_FEWEST_COLOURS, round(row_length)))
        self.members = rng.permutation(m)
        """The unknown at each place in each colour, with the colours varying fastest."""
        order = np.empty(m, int)
        order[self.members] = np.arange(m)
        places, self.colours = np.divmod(order, self.count)
        digits = max(math.ceil(math.log(places.max() + 1, most)), 1)
        self.base = math.ceil((places.max() + 1) ** (1 / digits) + 1e-9)
        self.powers = self.base ** np.arange(digits)
        codes = (places // self.powers[:, None] % self.base + 0.5) / self.base
        self.weights = np.vstack([np.ones(m), codes]) * rng.uniform(0.5, 1, m)

    def fill(self, product: Callable[[Array], Array], known: Sparse, unknowns: Array) -> None:
        """Probe for what the `known` rows leave unexplained."""
        self.responses = np.empty((len(self.weights), unknowns.size, self.count), known.dtype)
        for colour in range(self.count):
            members = self.members[colour :: self.count]
            for responses, weights in zip(self.responses, self.weights, strict=True):
                v = np.zeros(known.shape[1])
                v[unknowns[members]] = weights[members]
                responses[:, colour] = product(v)[unknowns] - known @ v

    def read(self, deviations: Array, has_mirrors: bool) -> list[Array]:
        """Rows, columns and values, which leave the table. With mirrors, add their adjoint."""
        table, count = self.responses.reshape(len(self.weights), -1), self.count
        variances, found = np.repeat(deviations**2, count), list[tuple[Array, ...]]()
        cells = np.flatnonzero(table[0])
        while not found or cells.size:
            first = table[0, cells]
            errors = _DEVIATIONS * np.sqrt(2 * variances[cells]) / abs(first) * self.base
            spelled = table[1:, cells] / first * self.base - 0.5
            digits = np.rint(spelled.real)
            are_digits = (abs(spelled - digits) <= errors) & (digits >= 0) & (digits < self.base)
            slots = (
                self.powers @ np.where(are_digits, digits, 0).astype(int) * count + cells % count
            )
            is_single = (errors < _CLEAR) & are_digits.all(axis=0) & (slots < self.members.size)
            cells, columns = cells[is_single], self.members[slots[is_single]]
            rows, values = cells // count, first[is_single] / self.weights[0, columns]
            table[:, cells] = 0
            mirrors = columns * count + self.colours[rows]
            # An entry whose mirror was read at the same time counts half.
            is_new = has_mirrors & (table[0, mirrors] != 0)
            found.append((rows, columns, np.where(is_new | (not has_mirrors), values, values / 2)))
            cells, rows, columns, mirrors = (own[is_new] for own in (cells, rows, columns, mirrors))
            for responses, weights in zip(table, self.weights, strict=True):
                np.subtract.at(responses, mirrors, values[is_new].conj() * weights[rows])
            np.add.at(variances, mirrors, variances[cells])
            cells = np.sort(mirrors)
            cells = cells[(np.diff(cells, prepend=-1) > 0) & (table[0, cells] != 0)]
        return [np.concatenate(own) for own in zip(*found, strict=True)]
