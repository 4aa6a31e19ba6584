"""The entries of a sparse matrix of unknown pattern, from a number of matvecs that hardly grows.

Each round colours the open unknowns at random, probes them, and reads single entries from the
table of responses. The next round probes what is still unexplained, so it also undoes a wrong
reading. Its entries leave the earlier rounds' tables too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stepsizes.operators._arrays import Array, Sparse
from stepsizes.operators._lookup_table import DEVIATIONS, LookupTable, joined, read_together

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
# A variance that had underflowed to zero could not grow.
_TINY = np.finfo(float).tiny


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

    known, is_open = list[list[Array]](), np.ones(n, bool)
    tables, colours = list[LookupTable](), _FIRST_COLOURS * row_length
    enough, base, is_slow = max(_EXPLAINED * noise, _EXACT), _RESOLUTION / noise, False
    for number in range(_MOST_ROUNDS):
        # An entry may be lost in the noise of its mirror's row, or have no mirror.
        unknowns = rng.permutation(np.flatnonzero(is_open | (is_slow or not has_mirrors)))
        # Unknowns that still hide each other have shared all their colours, so those are dealt out.
        for earlier in tables:
            unknowns = unknowns[earlier.colours_of(unknowns).argsort(kind="stable")]
        # After a slow round few entries are left to collide, and each colour needs many digits.
        colours = max(colours / 2, 1) if is_slow else max(colours, _FEWEST_COLOURS)
        table = LookupTable(unknowns, n, round(colours), base, rng)
        table.fill(product, known, images.dtype)
        sizes = sizes if number else np.linalg.norm(table.responses[0], axis=1)[table.slots]
        deviations = np.maximum(noise * sizes, defects)
        table.variances = np.repeat(deviations[table.members] ** 2 + _TINY, table.count)
        tables = [table] if is_slow else [table, *tables]
        known.append(read_together(tables, has_mirrors))
        found = _matrix_of(known[-1], n)
        # A row's terms may have cancelled by chance, but their rounding errors do not.
        np.maximum.at(sizes, found.row, abs(found.data))
        images[:2] -= [found @ own for own in checks]
        allowed = np.maximum(enough * sizes, DEVIATIONS * deviations)
        before = is_open.sum()
        gaps = abs(images[:2]).max(axis=0)
        is_open = gaps > allowed
        busy = np.count_nonzero(abs(table.responses[0]) > allowed[table.members, None])
        colours = _LATER_COLOURS * busy / max(is_open.sum(), 1)
        # What a round hardly shrinks is small entries, which a smaller base can read. Noise leaves
        # some rows open for good, and widening a few is cheaper than a round.
        is_slow = is_open.sum() > _SLOW * before > found.nnz and number > 0
        is_open &= gaps > is_slow * _INHERITED * sizes
        is_done = is_open.sum() <= _WIDENED * n * (noise > max(DEVIATIONS * eps, _EXACT))
        if is_done or (is_slow and base <= _LEAST_BASE):
            break
        base = max(min(base, n / table.count) ** 0.5, _LEAST_BASE) if is_slow else base
    del tables, table  # they take more memory than the matrix
    matrix = _matrix_of(joined(known), n).tocsr()
    if has_mirrors:
        matrix.data /= 2
        matrix += matrix.conj(copy=False).T
    matrix.data[abs(matrix.data) <= np.repeat(enough * sizes, np.diff(matrix.indptr)) / 10] = 0
    matrix.eliminate_zeros()
    is_exact = enough == _EXACT and not is_open.any()
    return Peeled(matrix, is_open, is_exact) if is_open.sum() < n / 2 else None


def _matrix_of(entries: list[Array], n: int) -> Sparse:
    return sparse.coo_array((entries[2], (entries[0], entries[1])), (n, n))
