"""A lookup table of a matrix's responses to coloured probes, and the entries that it shows.

One probe of a colour has random weights, and the others multiply those by a digit of each unknown's
place in the colour. Where a row meets a colour in a single entry, the ratios of the responses spell
that entry's column. Symmetry then takes the entry out of its mirror row, which may leave a single
one there. This is how an invertible Bloom lookup table is peeled (Goodrich and Mitzenmacher 2011).

All probes have entries between 0 and 1, so a difference can keep within bounds.
"""

import math
from collections.abc import Callable

import numpy as np

from stepsizes.operators._arrays import Array, DType

# A response is no noise beyond so many deviations, and a digit is read if its error is this small.
DEVIATIONS, _CLEAR = 6, 0.05
# A minor is divided by at least this, so that the error stays below what counts as explained.
_LEAST_FACTOR = 0.03

Entries = list[Array]
"""Rows, columns and values. Those in one place add up."""


def joined(parts: list[Entries]) -> Entries:
    """All their entries."""
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def read_together(tables: "list[LookupTable]", has_mirrors: bool) -> Entries:
    """What is read leaves all tables. The growing variances end any cycle."""
    found, unpaired = list[Entries](), tables.copy() if has_mirrors else []
    while (source := max(tables, key=lambda own: own.changes)).changes or unpaired:
        if source.changes:
            found.append(source.read(has_mirrors))
        else:
            source = unpaired.pop()
            found.append(source.read_pairs())
        for table in tables:
            if table is not source:
                table.subtract(*found[-1])
    return joined(found)


class LookupTable:
    """The responses of one round, by probe, row and colour. Its rows are those of the `members`."""

    variances: Array

    def __init__(
        self, members: Array, n: int, count: int, most: float, rng: np.random.Generator
    ) -> None:
        self.members, m = members.astype(np.int32 if n < 2**31 else np.int64), members.size
        """The unknown at each place in each colour, with the colours varying fastest."""
        # A few unknowns get a colour each, which needs no digit and hides nothing.
        self.count, self.slots = count if m > 4 * count else m, np.full(n, -1)
        self.slots[members] = np.arange(m)
        places, self.colours = np.divmod(np.arange(m), self.count)
        digits = math.ceil(math.log(places[-1] + 1, most))
        self.base = math.ceil((places[-1] + 1) ** (1 / max(digits, 1)) + 1e-9)
        self.powers = self.base ** np.arange(digits)
        codes = (places // self.powers[:, None] % self.base + 0.5) / self.base
        self.weights = np.vstack([np.ones(m), codes]) * rng.uniform(0.5, 1, m)

    def colours_of(self, unknowns: Array) -> Array:
        """In 16 bits, which NumPy sorts in linear time."""
        return self.colours[self.slots[unknowns]].astype(np.uint16)

    def fill(self, product: Callable[[Array], Array], known: list[Entries], dtype: DType) -> None:
        """Probe for what the `known` entries leave unexplained."""
        self.responses = np.empty((*self.weights.shape, self.count), dtype)
        for colour in range(self.count):
            for responses, weights in zip(self.responses, self.weights, strict=True):
                v = np.zeros(self.slots.size)
                v[self.members[colour :: self.count]] = weights[colour :: self.count]
                responses[:, colour] = product(v)[self.members]
        for entries in known:
            self._subtract(*self._inside(*entries))
        self.is_waiting = np.ones(self.responses[0].size, bool)
        """Which cells have changed since they were last read."""
        self.changes = self.is_waiting.size

    def subtract(self, rows: Array, columns: Array, values: Array) -> None:
        """Take out entries that another table has read."""
        cells = self._subtract(*self._inside(rows, columns, values))
        self._note_change(cells, self.variances[cells])

    def _inside(self, rows: Array, columns: Array, values: Array) -> Entries:
        """Those between members, by their places."""
        rows, columns = self.slots[rows], self.slots[columns]
        here = np.flatnonzero((rows | columns) >= 0)
        return [rows[here], columns[here], values[here]]

    def _subtract(self, rows: Array, columns: Array, values: Array) -> Array:
        cells = rows * self.count + self.colours[columns]
        for responses, weights in zip(self.responses, self.weights, strict=True):
            np.subtract.at(responses.reshape(-1), cells, values * weights[columns])
        return cells

    def _note_change(self, cells: Array, variances: Array) -> None:
        np.add.at(self.variances, cells, variances)
        self.is_waiting[cells] = True
        self.changes += cells.size

    def read(self, has_mirrors: bool) -> Entries:
        """The entries of the waiting cells that hold a single one, which leave this table."""
        table, count = self.responses.reshape(len(self.weights), -1), self.count
        cells = np.flatnonzero(self.is_waiting)
        self.is_waiting[:], self.changes = False, 0
        cells = cells.compress(table[0][cells] != 0)
        first, rows = table[0][cells], cells // count
        errors = DEVIATIONS * self.base * np.sqrt(2 * self.variances[cells]) / abs(first)
        is_single, columns = errors < _CLEAR, cells - rows * count
        for responses, power in zip(table[1:], self.powers, strict=True):
            spelled = responses[cells] / first * self.base - 0.5
            digits = np.rint(spelled.real).clip(0, self.base - 1)
            is_single &= abs(spelled - digits) <= errors
            columns += power * count * digits.astype(int)
        single = np.flatnonzero(is_single & (columns < self.members.size))
        cells, rows, columns = cells[single], rows[single], columns[single]
        values = first[single] / self.weights[0][columns]
        # The cells briefly hold their columns. That shows which mirrors were read at the same time.
        table[0][cells] = columns + 1
        new = np.flatnonzero(table[0][columns * count + self.colours[rows]] != rows + 1)
        for responses in table:
            responses[cells] = 0
        if has_mirrors:
            mirrors = columns[new], rows[new], values[new].conj()
            self._note_change(self._subtract(*mirrors), self.variances[cells[new]])
            rows, columns, values = map(np.append, (rows, columns, values), mirrors)
        return [self.members[rows], self.members[columns], values]

    def read_pairs(self) -> Entries:
        """The entries that only the diagonal hides, in both their rows. They leave this table.

        With weights u and v, the minor u_i (Av)_i - v_i (Au)_i has no term of the diagonal. It is
        a_ij (u_i v_j - v_i u_j), and row j has minus its conjugate, so sorting shows the pairs.
        """
        cells = np.arange(self.members.size) * self.count + self.colours
        u, v = self.weights[0], self.weights[-1]
        minors = u * self.responses[-1].ravel()[cells] - v * self.responses[0].ravel()[cells]
        sizes, errors = abs(minors), DEVIATIONS * np.sqrt(2 * self.variances[cells])
        rivals = np.count_nonzero(sizes > errors) / self.count  # which may agree by chance
        clear = np.flatnonzero(errors * max(rivals, 1) < _CLEAR * sizes)
        clear = clear[sizes[clear].argsort()]
        clear = clear[self.colours[clear].astype(np.uint16).argsort(kind="stable")]
        i, j = clear[:-1], clear[1:]
        factors = u[i] * v[j] - v[i] * u[j]
        is_pair = abs(minors[i] + minors[j].conj()) <= errors[i] + errors[j]
        is_pair &= abs(factors) > _LEAST_FACTOR
        i, j, factors = i[is_pair], j[is_pair], factors[is_pair]
        rows, columns = np.append(i, j), np.append(j, i)
        factors = np.append(factors, -factors)
        values = minors[rows] / factors
        cells = self._subtract(rows, columns, values)
        self._note_change(cells, self.variances[cells] / factors**2)
        return [self.members[rows], self.members[columns], values]
