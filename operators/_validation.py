"""Matrices as users pass them, made safe for routines that trust their indices."""

from typing import Any

import numpy as np

from stepsizes.operators._arrays import NUMPY, SCIPY_SPARSE, Array, backend_of, numbers


def valid_matrix(matrix: Any, name: str) -> Any:
    """Return a 2-D dense or sparse array whose indices are safe to follow."""
    if isinstance(matrix, SCIPY_SPARSE) and len(matrix.shape) == 2:
        return _valid_sparse(matrix, name)
    backend = backend_of(matrix) or NUMPY
    if backend is NUMPY and not backend.is_sparse(matrix):
        matrix = numbers(matrix, name)
    if len(matrix.shape) != 2:
        raise ValueError(
            f"{name} must be a matrix, an operator or a function, but is an array of shape "
            f"{tuple(matrix.shape)}. For a diagonal matrix, use stepsizes.operators.Diagonal."
        )
    return backend.held(matrix)


def checked_sides(n: Any) -> tuple[int, ...] | None:
    """The shape of a vector, from the user's length or shape `n`."""
    sides = np.ravel(() if n is None else n)
    if sides.dtype.kind not in "iuf" or not all(0 <= own == own // 1 for own in sides.tolist()):
        raise ValueError(f"n must be a whole number of at least 0, or a shape, but got {n!r}.")
    return tuple(map(int, sides)) or None


def require_size(n: Any, shape: tuple[int, ...]) -> None:
    """Refuse an `n` that disagrees with the shape of A."""
    if (sides := checked_sides(n)) and np.prod(sides) != shape[0]:
        raise ValueError(f"n is {n}, but A has shape {shape}.")


def require_square(shape: tuple[int, ...], name: str) -> None:
    """Refuse any other shape."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be square, but has shape {tuple(shape)}. For least squares, "
            "use stepsizes.operators.NormalEquations."
        )


def _valid_sparse(matrix: Any, name: str) -> Any:
    if not _indices_fit(matrix):
        raise ValueError(
            f"{name} is a damaged {matrix.format.upper()} matrix: its indices are out of range "
            f"for its shape {matrix.shape}, or do not match its values."
        )
    if matrix.format not in ("csr", "csc", "bsr"):
        return matrix
    # SciPy allows strided arrays and room to spare, but not all of its routines take them.
    values, indices, starts = matrix.data, matrix.indices, matrix.indptr
    is_contiguous = values.flags.forc and indices.flags.forc and starts.flags.forc
    if is_contiguous and len(values) == len(indices) == starts[-1]:
        return matrix
    parts = values[: starts[-1]], indices[: starts[-1]], starts
    return type(matrix)(tuple(map(np.ascontiguousarray, parts)), matrix.shape)


def _below(indices: Array, limit: int) -> bool:
    # Seen as unsigned, negative indices are huge, so one pass tests both ends.
    unsigned = indices.view(f"u{indices.itemsize}")
    return indices.dtype.kind in "iu" and (not indices.size or unsigned[unsigned.argmax()] < limit)


def _indices_fit(matrix: Any) -> bool:
    """Whether SciPy's converters and our kernels, which trust indices, would stay in bounds."""
    rows, columns = matrix.shape
    if matrix.format == "coo":
        same_length = matrix.row.shape == matrix.col.shape == matrix.data.shape
        return same_length and _below(matrix.row, rows) and _below(matrix.col, columns)
    if matrix.format == "lil":
        paired = list(map(len, matrix.rows)) == list(map(len, matrix.data))
        return paired and len(matrix.rows) == rows and _indices_fit(matrix.tocsr())
    if matrix.format == "dia":
        return bool(matrix.data.ndim == 2 and matrix.offsets.shape == matrix.data.shape[:1])
    if matrix.format == "bsr":
        rows, columns = rows // matrix.blocksize[0], columns // matrix.blocksize[1]
    elif matrix.format == "csc":
        rows, columns = columns, rows
    elif matrix.format != "csr":
        return True
    starts = matrix.indptr
    return bool(
        starts.shape == (rows + 1,)
        and starts[0] == 0
        and not np.count_nonzero(starts[:-1] > starts[1:])
        and starts[-1] <= min(len(matrix.indices), len(matrix.data))
        and _below(matrix.indices[: starts[-1]], columns)
    )
