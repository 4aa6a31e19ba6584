"""Assemble entries into a matrix, with the mirror images that its symmetry implies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_ROUNDING = 1e-12


class SymmetryError(Exception):
    """The entry with this number, counted from 0, contradicts the declared symmetry."""

    def __init__(self, entry: int) -> None:
        self.entry = entry


@np.errstate(all="ignore")
def assemble_sparse(
    shape: tuple[int, int],
    symmetry: str,
    values: NDArray[Any],
    rows: NDArray[Any],
    columns: NDArray[Any],
) -> sparse.csr_array:
    """Sum entries counted from 0, and add the mirror images that `symmetry` implies."""
    if symmetry == "general":
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    if symmetry == "skew-symmetric":
        diagonal = np.flatnonzero(rows == columns)
        check_close(values[diagonal], np.zeros(diagonal.size), 0.0, diagonal)
    if (rows < columns).any() and (rows > columns).any():
        keep = ~_find_repeats_above_diagonal(rows, columns, values, shape, symmetry)
        rows, columns, values = rows[keep], columns[keep], values[keep]
    mirror = rows != columns
    # With the mirror images last, a lower triangle in order gives rows that need no sorting.
    mirrored = reflect(values[mirror], symmetry), columns[mirror], rows[mirror]
    parts = [(values, rows, columns), mirrored]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _find_repeats_above_diagonal(
    rows: NDArray[Any],
    columns: NDArray[Any],
    values: NDArray[Any],
    shape: tuple[int, int],
    symmetry: str,
) -> NDArray[np.bool]:
    """Mark the entries above the diagonal that only repeat what is stored below it."""
    stored = sparse.csr_array((values, (rows, columns)), shape=shape)
    is_stored = sparse.csr_array((np.ones(values.size, bool), (rows, columns)), shape=shape)
    is_repeat = (rows < columns) & is_stored[columns, rows]
    if is_repeat.any():
        i, j = rows[is_repeat], columns[is_repeat]
        scale = np.sqrt(abs(stored.diagonal()))
        expected = reflect(stored[j, i], symmetry)
        check_close(stored[i, j], expected, scale[i] * scale[j], np.flatnonzero(is_repeat))
    return np.asarray(is_repeat)


def reflect(values: NDArray[Any], symmetry: str) -> NDArray[Any]:
    """The values of the mirror images."""
    if symmetry == "hermitian":
        return values.conj()
    return -values if symmetry == "skew-symmetric" else values


def check_close(
    found: NDArray[Any],
    expected: NDArray[Any],
    scale: NDArray[Any] | float,
    entry_numbers: NDArray[Any] | range,
) -> None:
    """Allow for rounding, relative to the diagonal's `scale` where an entry has cancelled."""
    tolerance = _ROUNDING * np.nan_to_num(scale, posinf=0.0)
    is_close = np.isclose(found, expected, rtol=_ROUNDING, atol=tolerance, equal_nan=True)
    if not is_close.all():
        raise SymmetryError(int(entry_numbers[int(is_close.argmin())]))
