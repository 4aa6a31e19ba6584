"""Read a table whose lines are ``i j value``, or ``i j real imaginary``, as a sparse matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files import limits
from stepsizes.problems.files.errors import line_error
from stepsizes.problems.files.index_columns import Columns, are_distinct, are_indices, are_sorted

_EITHER_WAY = "head the columns 'i j value' if so, and save a dense matrix as .npy or .mtx"


def assemble_triplets(columns: Columns) -> sparse.csr_array:
    """Sum the entries, which count from 0 if any index is 0 and from 1 if none is."""
    table = columns.table
    is_valid = are_indices(table[:, :2]).all(axis=1)
    if not is_valid.all():
        raise columns.error("the indices must be whole numbers from 0 or 1", int(is_valid.argmin()))
    indices = table[:, :2].real - min(1, table[:, :2].real.min())
    shape = tuple(int(largest) + 1 for largest in indices.max(axis=0))
    limits.check_implied_size(max(shape), len(table), "rows or columns")
    values = table[:, 2]
    if table.shape[1] == 4:
        values = np.ascontiguousarray(table[:, 2:].real).view(complex).ravel()
    places = tuple(indices.T.astype(limits.index_type(max(shape))))
    return sparse.csr_array((values, places), shape=shape)


def lists_entries(columns: Columns) -> bool:
    """Whether a table with no telling heading lists entries. In doubt, raise."""
    table = columns.table
    height, width = table.shape
    if width == 5 and _is_abaqus(columns):
        raise columns.error(
            "this is Abaqus's 'node, dof, node, dof, value'; "
            "export it with *MATRIX OUTPUT, FORMAT=COORDINATE, which numbers the equations"
        )
    if width not in (3, 4) or height == 1 or not are_indices(table[:, :2]).all():
        return False
    if height == width and np.allclose(table, table.conj().T):
        return False

    pairs = table[:, :2].real
    largest, size = pairs.max(axis=0), pairs.max() + (pairs.min() == 0)
    is_diagonal = pairs[:, 0] == pairs[:, 1]
    has_diagonal = np.unique(pairs[is_diagonal, 0]).size == size
    stands_out = columns.stand_out([0, 1])
    is_ordered = height > 4 and are_sorted(pairs)
    # MATLAB's spconvert takes the size from a line whose value is zero.
    is_sized = (pairs[-1] == largest).all() and not table[-1, 2:].any()
    if largest[0] != largest[1] and not (is_sized and stands_out):
        if stands_out and is_ordered:
            raise columns.error(f"this may list a matrix that is not square; {_EITHER_WAY}")
        return False
    if not (stands_out or is_ordered or (has_diagonal and _is_plausible(columns, pairs))):
        return False
    if height == width:
        if has_diagonal or (pairs[0] == largest).all():
            raise columns.error(f"these {height} lines may each be one entry; {_EITHER_WAY}")
        return False
    may_be_sizes = (pairs[0] == largest).all() and size > 1 and table[0, 2].real >= size - 1
    if (may_be_sizes and columns.first[2].isdigit()) or columns.first[:3] == ["0", "1", "2"]:
        raise columns.error(
            "this may be an entry, or a size line or heading; "
            "head the columns 'i j value', and delete the line if it is no entry"
        )
    return True


def check_no_size_line(table: NDArray[Any], line: int, first: list[str]) -> None:
    """Refuse Matrix Market coordinates that have lost their banner."""
    height, width = table.shape
    if width == 3 and height > 3 and first[2] == str(height - 1):
        indices, shape = table[1:, :2].real, table[0, :2].real
        if (are_indices(indices) & (indices >= 1) & (indices <= shape)).all():
            raise line_error(
                line,
                "this looks like a Matrix Market size line; put a banner such as "
                "'%%MatrixMarket matrix coordinate real general' above it",
            )


def _is_plausible(columns: Columns, pairs: NDArray[Any]) -> bool:
    """Entries repeat in an assembly of elements, but then add up to a symmetric whole or half."""
    if are_distinct(pairs):
        return True
    if pairs.max() < 2:  # a table of zeros and ones does that by chance
        return False
    matrix = assemble_triplets(columns)
    sides = np.sign(pairs[:, 0] - pairs[:, 1])
    is_half = bool(np.ptp(sides) < 2)
    return is_half or any((matrix != image).nnz == 0 for image in (matrix.T, matrix.conj().T))


def _is_abaqus(columns: Columns) -> bool:
    first, dofs = columns.first, columns.table[:, 1:4:2]
    is_spelled_so = first[:2] == first[2:4] and first[1].isdigit() and "." in first[4]
    return is_spelled_so and bool((are_indices(dofs) & (dofs != 0)).all())
