"""Assemble the entries of a Matrix Market file into a matrix, whatever its symmetry."""

from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files.market_entries import line_of_entry, read_entries
from stepsizes.problems.files.market_header import Header
from stepsizes.problems.files.numerals import line_error

_ROUNDING = 1e-12


class SymmetryError(Exception):
    """The entry with this number, counted from 0, contradicts the declared symmetry."""

    def __init__(self, entry: int) -> None:
        self.entry = entry


def read_market(stream: IO[bytes], header: Header) -> sparse.csr_array | NDArray[Any]:
    """Read the matrix that follows `header` in `stream`."""
    entries = read_entries(stream, header)
    try:
        with np.errstate(all="ignore"):  # infinities and NaNs are read as they are
            if header.indices_per_entry:
                return assemble_sparse(header.shape, header.symmetry, *entries)
            return _assemble_dense(header, entries[0])
    except SymmetryError as error:
        raise line_error(
            line_of_entry(stream, header, error.entry),
            f"this entry and its mirror image are not {header.symmetry}; "
            "correct them, or change the banner's symmetry to 'general'",
        ) from None


def _assemble_dense(header: Header, values: NDArray[Any]) -> NDArray[Any]:
    if header.symmetry == "general":
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))

    # The file runs down the columns of the lower triangle: along the rows of the transpose.
    is_skew = header.symmetry == "skew-symmetric"
    is_listed = np.tri(header.shape[0], k=-is_skew, dtype=bool).T
    has_both_triangles = values.size > header.entries
    listed = values[is_listed.ravel()] if has_both_triangles else values
    matrix = np.zeros(header.shape, values.dtype)
    matrix[is_listed] = _reflect(listed, header.symmetry)
    matrix.T[is_listed] = listed
    if has_both_triangles:
        scale = np.sqrt(abs(matrix.diagonal()))
        _check_close(values, matrix.T.ravel(), np.outer(scale, scale).ravel(), range(values.size))
    return matrix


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
        _check_close(values[diagonal], np.zeros(diagonal.size), 0.0, diagonal)
    if (rows < columns).any() and (rows > columns).any():
        keep = ~_find_repeats_above_diagonal(rows, columns, values, shape, symmetry)
        rows, columns, values = rows[keep], columns[keep], values[keep]
    mirror = rows != columns
    # With the mirror images last, a lower triangle in order gives rows that need no sorting.
    parts = [
        (values, rows, columns),
        (_reflect(values[mirror], symmetry), columns[mirror], rows[mirror]),
    ]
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
        expected = _reflect(stored[j, i], symmetry)
        _check_close(stored[i, j], expected, scale[i] * scale[j], np.flatnonzero(is_repeat))
    return np.asarray(is_repeat)


def _reflect(values: NDArray[Any], symmetry: str) -> NDArray[Any]:
    if symmetry == "hermitian":
        return values.conj()
    return -values if symmetry == "skew-symmetric" else values


def _check_close(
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
