"""The entries of a sparse matrix of unknown pattern, from a number of matvecs that hardly grows.

Each round colours the open unknowns at random. One probe of a colour has random weights, and the
others multiply those by a digit of each unknown's place in the colour. Where a row meets a colour
in a single entry, the ratios of the responses spell that entry's column. Symmetry then takes the
entry out of its mirror row, which may leave a single one there. This is how an invertible Bloom
lookup table is peeled (Goodrich and Mitzenmacher 2011). The next round probes what is still
unexplained, so it also undoes a wrong reading. Its entries leave the earlier rounds' tables too.

All probes have entries between 0 and 1, so a difference can keep within bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, DType, Sparse

# A response is no noise beyond so many deviations, and a digit is read if its error is this small.
_DEVIATIONS, _CLEAR = 6, 0.05
# The base of the digits is this over the noise, so that entries of 2% of their row can be read. A
# function that leaves a smaller base than the next number is too noisy, or not linear.
_RESOLUTION, _LEAST_BASE = 1e-4, 3
# A row is explained to within so many times its noise, or this fraction of its size.
_EXPLAINED, _EXACT = 300, 1e-11
# A small row inherits the errors of large mirror rows, up to this fraction. No round removes those.
_INHERITED = 1e-7
# The first round has so many colours for each entry of a row, and a later one so many for each
# colour that is unexplained in a row. On the benchmarks' meshes, the optimum is flat.
_FIRST_COLOURS, _LATER_COLOURS = 0.6, 2
# The unknowns of an element have this fraction of their neighbours in common, and a hub has so
# many times the mean number.
_IN_COMMON, _HUB = 0.3, 5
# A round is slow if it leaves this fraction of its rows open, and reads fewer entries than that.
# Below the next fraction of all rows, noisy peeling ends.
_SLOW, _WIDENED = 0.6, 0.005
_MOST_ROUNDS, _FEWEST_COLOURS = 14, 4

_Entries = list[Array]
"""Rows, columns and values. Those in one place add up."""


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

    known, is_open = list[_Entries](), np.ones(n, bool)
    tables, colours = list[_Table](), _FIRST_COLOURS * row_length
    enough, base, is_slow = max(_EXPLAINED * noise, _EXACT), _RESOLUTION / noise, False
    for number in range(_MOST_ROUNDS):
        # An entry may be lost in the noise of its mirror's row, or have no mirror.
        unknowns = rng.permutation(np.flatnonzero(is_open | (is_slow or not has_mirrors)))
        # Unknowns that still hide each other have shared all their colours, so those are dealt out.
        for earlier in tables:
            unknowns = unknowns[earlier.colours(unknowns).argsort(kind="stable")]
        # After a slow round few entries are left to collide, and each colour needs many digits.
        colours = max(colours / 2, 1) if is_slow else max(colours, _FEWEST_COLOURS)
        table = _Table(unknowns, n, round(colours), base, rng)
        table.fill(product, known, images.dtype)
        sizes = sizes if number else np.linalg.norm(table.responses[0], axis=1)[table.slots]
        deviations = np.maximum(noise * sizes, defects)
        table.variances = np.repeat(deviations[table.members] ** 2, table.count)
        tables = [table] if is_slow else [table, *tables]
        known.append(_read_together(tables, has_mirrors))
        found = _matrix_of(known[-1], n)
        images[:2] -= [found @ own for own in checks]
        allowed = np.maximum(enough * sizes, _DEVIATIONS * deviations)
        before = is_open.sum()
        gaps = abs(images[:2]).max(axis=0)
        is_open = gaps > allowed
        busy = np.count_nonzero(abs(table.responses[0]) > allowed[table.members, None])
        colours = _LATER_COLOURS * busy / max(is_open.sum(), 1)
        # What a round hardly shrinks is small entries, which a smaller base can read. Noise leaves
        # some rows open for good, and widening a few is cheaper than a round.
        is_slow = is_open.sum() > _SLOW * before > found.nnz and number > 0
        is_open &= gaps > is_slow * _INHERITED * sizes
        is_done = is_open.sum() <= _WIDENED * n * (noise > max(_DEVIATIONS * eps, _EXACT))
        if is_done or (is_slow and base <= _LEAST_BASE):
            break
        base = max(min(base, n / table.count) ** 0.5, _LEAST_BASE) if is_slow else base
    del tables, table  # they take more memory than the matrix
    matrix = _matrix_of(_joined(known), n).tocsr()
    matrix = (matrix + matrix.conj().T) / 2 if has_mirrors else matrix
    matrix.data[abs(matrix.data) <= np.repeat(enough * sizes, np.diff(matrix.indptr)) / 10] = 0
    matrix.eliminate_zeros()
    is_exact = enough == _EXACT and not is_open.any()
    return Peeled(matrix, is_open, is_exact) if is_open.sum() < n / 2 else None


def _matrix_of(entries: _Entries, n: int) -> Sparse:
    return sparse.coo_array((entries[2], (entries[0], entries[1])), (n, n))


def _joined(parts: list[_Entries]) -> _Entries:
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _read_together(tables: "list[_Table]", has_mirrors: bool) -> _Entries:
    """What is read leaves all tables. The growing variances end any cycle."""
    found: list[_Entries] = []
    while (source := max(tables, key=lambda own: own.waiting.size)).waiting.size or not found:
        found.append(source.read(has_mirrors))
        for table in tables:
            if table is not source:
                table.subtract(*found[-1])
    return _joined(found)


class _Table:
    """The responses of one round, by probe, row and colour. Its rows are those of the `members`."""

    variances: Array

    def __init__(
        self, members: Array, n: int, count: int, most: float, rng: np.random.Generator
    ) -> None:
        self.members, m = members, members.size
        """The unknown at each place in each colour, with the colours varying fastest."""
        # A few unknowns get a colour each, which needs no digit and hides nothing.
        self.count, self.slots = count if m > 4 * count else m, np.full(n, -1)
        self.slots[members] = np.arange(m)
        places = np.arange(m) // self.count
        digits = math.ceil(math.log(places[-1] + 1, most))
        self.base = math.ceil((places[-1] + 1) ** (1 / max(digits, 1)) + 1e-9)
        self.powers = self.base ** np.arange(digits)
        codes = (places // self.powers[:, None] % self.base + 0.5) / self.base
        self.weights = np.vstack([np.ones(m), codes]) * rng.uniform(0.5, 1, m)

    def colours(self, unknowns: Array) -> Array:
        """In 16 bits, which NumPy sorts in linear time."""
        return (self.slots[unknowns] % self.count).astype(np.uint16)

    def fill(self, product: Callable[[Array], Array], known: list[_Entries], dtype: DType) -> None:
        """Probe for what the `known` entries leave unexplained."""
        self.responses = np.empty((*self.weights.shape, self.count), dtype)
        for colour in range(self.count):
            for responses, weights in zip(self.responses, self.weights, strict=True):
                v = np.zeros(self.slots.size)
                v[self.members[colour :: self.count]] = weights[colour :: self.count]
                responses[:, colour] = product(v)[self.members]
        for entries in known:
            self._subtract(*self._inside(*entries))
        self.waiting = np.flatnonzero(self.responses[0])
        """The cells that have changed since they were last read."""

    def subtract(self, rows: Array, columns: Array, values: Array) -> None:
        """Take out entries that another table has read."""
        cells = self._subtract(*self._inside(rows, columns, values))
        self._note_change(cells, self.variances[cells])

    def _inside(self, rows: Array, columns: Array, values: Array) -> _Entries:
        """Those between members, by their places."""
        rows, columns = self.slots[rows], self.slots[columns]
        here = np.flatnonzero((rows | columns) >= 0)
        return [rows[here], columns[here], values[here]]

    def _subtract(self, rows: Array, columns: Array, values: Array) -> Array:
        cells = rows * self.count + columns % self.count
        for responses, weights in zip(self.responses, self.weights, strict=True):
            np.subtract.at(responses.reshape(-1), cells, values * weights[columns])
        return cells

    def _note_change(self, cells: Array, variances: Array) -> None:
        np.add.at(self.variances, cells, variances)
        self.waiting = np.append(self.waiting, cells)

    def read(self, has_mirrors: bool) -> _Entries:
        """The entries of the waiting cells that hold a single one, which leave this table."""
        table, count = self.responses.reshape(len(self.weights), -1), self.count
        cells, self.waiting = np.sort(self.waiting), self.waiting[:0]
        cells = cells.compress((np.diff(cells, prepend=-1) > 0) & (table[0][cells] != 0))
        first, rows = table[0][cells], cells // count
        errors = _DEVIATIONS * self.base * np.sqrt(2 * self.variances[cells]) / abs(first)
        is_single, columns = errors < _CLEAR, cells - rows * count
        for responses, power in zip(table[1:], self.powers, strict=True):
            spelled = responses[cells] / first * self.base - 0.5
            digits = np.rint(spelled.real).clip(0, self.base - 1)
            is_single &= abs(spelled - digits) <= errors
            columns += power * count * digits.astype(int)
        single = np.flatnonzero(is_single & (columns < self.members.size))
        cells, rows, columns = cells[single], rows[single], columns[single]
        values, table[:, cells] = first[single] / self.weights[0][columns], 0
        if has_mirrors:  # unless they were read at the same time
            new = np.flatnonzero(table[0][columns * count + rows % count])
            mirrors = columns[new], rows[new], values[new].conj()
            self._note_change(self._subtract(*mirrors), self.variances[cells[new]])
            rows, columns, values = map(np.append, (rows, columns, values), mirrors)
        return [self.members[rows], self.members[columns], values]
