"""A known pattern, refilled from one matvec for each colour (Curtis, Powell and Reid 1974)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._engines import cpu
from stepsizes.operators._offsets import from_offsets

# Python takes about as long for so many steps of the colouring as loading Numba does.
_WORTH_COMPILING = 2_000_000
# Peeling leaves up to some thirty rows that lack an entry. If more seem to, the cause is noise.
_MOST_INCOMPLETE = 50


class Pattern:
    """It is symmetric and holds the diagonal. No row meets a colour twice, except that of a hub.

    A hub has a colour of its own, and its row is read from its column.
    """

    def __init__(self, structure: Sparse, colours: Array, is_hub: Array = None) -> None:
        structure.sort_indices()
        self.starts, self.columns, self.colours = structure.indptr, structure.indices, colours
        self.size, self.count = colours.size, int(colours.max()) + 1
        self.rows = np.arange(self.size, dtype=self.columns.dtype).repeat(np.diff(self.starts))
        self._is_hub, self.is_irregular = is_hub, is_hub is not None

    @classmethod
    def of_offsets(cls, offsets: Array, n: int) -> Self:
        """Whole diagonals, on which unknown i has the colour i mod p."""
        columns = np.add.outer(np.arange(n), offsets)
        structure = from_offsets((columns >= 0) & (columns < n), offsets)
        return cls(structure, np.arange(n) % colour_count(offsets, n))

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """That of any square matrix and its transpose, coloured greedily."""
        structure = sparse.csr_array(matrix != 0)
        structure = structure + structure.T + sparse.eye_array(n := matrix.shape[0], dtype=bool)
        lengths = np.diff((structure := sparse.csr_array(structure)).indptr)
        # The k longest rows as hubs cost k colours, and the longest of the others about its length.
        longest = np.sort(lengths)[::-1]
        is_hub = lengths > longest[np.argmin(np.arange(n) + longest)]
        colours, taken = np.full(n, -1), np.full(n + 1, -1)
        colour: Callable[..., None] = _colour_greedily
        if (lengths[~is_hub].astype(float) ** 2).sum() > _WORTH_COMPILING and cpu.numba_works():
            colour = cpu.compiled(_colour_greedily)
        colour(structure.indptr, structure.indices, is_hub, colours, taken)
        colours[is_hub] = colours.max() + 1 + np.arange(is_hub.sum())
        return cls(structure, colours, is_hub)

    def completed(self, rows: Array, product: Callable[[Array], Array]) -> Self | None:
        """With all entries of a few rows, by an impulse at each; None unless that adds any."""
        if not 0 < rows.size <= _MOST_INCOMPLETE:
            return None
        reached = [np.flatnonzero(product(np.eye(1, self.size, row)[0])) for row in rows]
        i = np.append(self.rows, rows.repeat([own.size for own in reached]))
        j = np.concatenate([self.columns, *reached])
        more = self.of(sparse.csr_array((np.ones(i.size), (i, j)), (self.size,) * 2))
        return more if more.columns.size > self.columns.size else None

    @cached_property
    def mirrors(self) -> Array:
        """For each entry, the place of its mirror image."""
        return self.matrix(np.arange(self.columns.size, dtype=self.columns.dtype)).tocsc().data

    def matrix(self, values: Array) -> Sparse:
        """With these entries."""
        return sparse.csr_array((values, self.columns, self.starts), (self.size,) * 2)

    def values(self, responses: Array, steps: Array = None) -> Array:
        """The entries, from the products with each colour's indicator, or that times `steps`."""
        values = responses[self.colours[self.columns], self.rows]
        if steps is not None:
            values *= np.divide(1, steps, np.zeros(self.size), where=steps != 0)[self.columns]
        if self.is_irregular and self._is_hub.any():
            is_unread = self._is_hub[self.rows] & ~self._is_hub[self.columns]
            values[is_unread] = values[self.mirrors[is_unread]].conj()
        return values

    def responses(self, product: Callable[[Array], Array]) -> Array:
        """The products with each colour's indicator."""
        return np.array([product(1.0 * (self.colours == colour)) for colour in range(self.count)])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern):
            return False
        return all(map(np.array_equal, (self.starts, self.columns), (other.starts, other.columns)))

    def __hash__(self) -> int:
        return hash((self.size, self.columns.size))


def colour_count(offsets: Array, n: int) -> int:
    """The least p modulo which no two offsets agree."""
    each = list(map(int, offsets))
    return next((p for p in range(len(each), n) if len({k % p for k in each}) == len(each)), n)


def _colour_greedily(
    starts: Array, columns: Array, is_hub: Array, colours: Array, taken: Array
) -> None:
    for j in range(colours.size):
        if not is_hub[j]:
            for i in columns[starts[j] : starts[j + 1]]:
                if not is_hub[i]:
                    for k in columns[starts[i] : starts[i + 1]]:
                        taken[colours[k] + 1] = j
            colours[j] = 0
            while taken[colours[j] + 1] == j:
                colours[j] += 1
