"""Assemble the entries of a Matrix Market file into a matrix, whatever its symmetry."""

from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files.errors import line_error
from stepsizes.problems.files.market_entries import line_of_entry, read_entries
from stepsizes.problems.files.market_header import Header
from stepsizes.problems.files.symmetry import SymmetryError, assemble_sparse, check_close, reflect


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
    matrix[is_listed] = reflect(listed, header.symmetry)
    matrix.T[is_listed] = listed
    if has_both_triangles:
        scale = np.sqrt(abs(matrix.diagonal()))
        check_close(values, matrix.T.ravel(), np.outer(scale, scale).ravel(), range(values.size))
    return matrix
