"""Read a matrix or right-hand side from a file of any supported format."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files import limits
from stepsizes.problems.files.archives import is_tar, open_member
from stepsizes.problems.files.errors import AbsenceError
from stepsizes.problems.files.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from stepsizes.problems.files.market import read_market
from stepsizes.problems.files.market_header import read_header
from stepsizes.problems.files.matlab import is_matlab, read_matlab
from stepsizes.problems.files.numpy_formats import read_npy, read_npz
from stepsizes.problems.files.streams import as_text, open_unpacked, peek
from stepsizes.problems.files.tables import read_table

_NPY_MAGIC = b"\x93NUMPY"


def read_matrix(path: str | os.PathLike[str]) -> sparse.csr_array | NDArray[Any]:
    """Read a matrix, which need not be square.

    Parameters
    ----------
    path : str or path-like
        Matrix Market, Harwell-Boeing, Rutherford-Boeing, ``.mat``, ``.npz``, ``.npy``, a text or
        CSV table, ``i j value`` lines, or a tar archive from the SuiteSparse collection, any of
        them gzipped or not. The content decides the format, not the name.

    Returns
    -------
    scipy.sparse.csr_array or numpy.ndarray
        Sparse if the file is. Text gives float64 or complex128, ``.mat`` keeps single precision,
        and NumPy's formats keep their type.

    Raises
    ------
    ValueError
        If the content is damaged, ambiguous or beyond the limits. The message names the file,
        the cause and, for text, the line.
    OSError
        If the file cannot be opened or read.

    See Also
    --------
    read_vector
    """
    with _opened(path) as source:
        return source.matrix()[0]


def read_vector(path: str | os.PathLike[str], *, rows: int | None = None) -> NDArray[Any]:
    """Read a vector, or several as the columns of a table.

    Parameters
    ----------
    path : str or path-like
        Any file that `read_matrix` takes except ``i j value`` lines, a Matrix Market ``vector``,
        or a 1-D array. Of a file that holds a whole system, the right-hand side is read.
    rows : int, optional
        The number of rows expected, if known. It is not enforced, and only settles doubts:
        whether a first line ``0`` is a value or the heading that pandas writes, and whether a
        single row is one vector or, for ``rows=1``, several.

    Returns
    -------
    numpy.ndarray
        Of shape (n,) for one column or one row, and otherwise (n, k).

    Raises
    ------
    ValueError
        If the content is damaged, ambiguous or beyond the limits. The message names the file,
        the cause and, for text, the line.
    OSError
        If the file cannot be opened or read.

    See Also
    --------
    write_vector
    """
    return find_vector(path, rows)[0]


def find_vector(path: str | os.PathLike[str], rows: int | None) -> tuple[NDArray[Any], str | None]:
    """What `read_vector` returns, and its name in a MATLAB file or an archive."""
    with _opened(path) as source:
        return source.vector(rows)


def find_system(path: str | os.PathLike[str], wants_b: bool) -> tuple[Any, str | None, Any, Any]:
    """The matrix and its name; and the same for its right-hand side, or None if it has none."""
    with _opened(path) as source:
        is_boeing = is_harwell_boeing(peek(source.stream))
        matrix, name = source.matrix()
        if wants_b and (name or is_boeing):
            with suppress(AbsenceError):
                return matrix, name, *source.vector(matrix.shape[0], taken=name)
        return matrix, name, None, None


class _Source(NamedTuple):
    """A file's content without any gzip around it, and its size with that."""

    stream: IO[bytes]
    packed: int

    def matrix(self) -> tuple[sparse.csr_array | NDArray[Any], str | None]:
        matrix, name = self.read(None, is_matrix=True)
        if matrix.ndim != 2:
            raise ValueError(f"it holds an array of shape {matrix.shape}, not a matrix")
        return matrix, name

    def vector(self, rows: int | None, taken: str | None = None) -> tuple[NDArray[Any], str | None]:
        found, name = self.read(rows, is_matrix=False)
        if taken and name == taken:
            raise AbsenceError
        if not isinstance(found, np.ndarray):
            limits.check_implied_size(found.shape[0] * found.shape[1], found.nnz, "values")
            found = found.toarray()
        values = np.atleast_1d(found)
        if values.ndim > 2:
            raise ValueError(f"it holds an array of shape {values.shape}, not a vector or table")
        is_one_vector = values.shape[-1] == 1 or (len(values) == 1 and rows != 1)
        return values.ravel() if is_one_vector else values, name

    def read(self, rows: int | None, is_matrix: bool) -> tuple[Any, str | None]:
        stream, packed = self
        stream.seek(0)
        head = peek(stream)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return read_npz(stream, packed), None
        if not head.startswith(_NPY_MAGIC):  # its values could spell the other signatures
            if is_tar(head):
                name, member = open_member(stream, is_matrix=is_matrix)
                with _naming_file(name):
                    return _read_uncompressed(member, rows, is_matrix), name
            if is_matlab(head):
                return read_matlab(stream, packed, is_matrix=is_matrix)
        return _read_uncompressed(stream, rows, is_matrix), None


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[_Source]:
    with _naming_file(path), open_unpacked(path) as (stream, packed):
        yield _Source(stream, packed)


def _read_uncompressed(
    stream: IO[bytes], rows: int | None, is_matrix: bool
) -> sparse.csr_array | NDArray[Any]:
    """The formats that may lie in an archive, where more packing would multiply the limit."""
    if peek(stream).startswith(_NPY_MAGIC):
        return read_npy(stream)
    text = as_text(stream)
    if is_harwell_boeing(peek(text)):
        return read_harwell_boeing(text, is_matrix=is_matrix)
    if header := read_header(text):
        return read_market(text, header)
    return read_table(text, rows=rows, is_matrix=is_matrix)


@contextmanager
def _naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error.__cause__
    except MemoryError:
        raise ValueError(f"{os.fspath(path)}: the content does not fit in memory") from None
