"""Write vectors, and any other output, without ever leaving half a file."""

import errno
import gzip
import os
import secrets
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stepsizes.problems.files.index_columns import are_indices

_ROWS_PER_WRITE = 2**14


def write_vector(path: str | os.PathLike[str], x: ArrayLike) -> None:
    """Save a vector, or several as columns, atomically and at full precision.

    Parameters
    ----------
    path : str or path-like
        The suffix picks the format: ``.npy``, ``.mtx``, ``.mtx.gz``, ``.txt`` or ``.csv``.
    x : array_like, shape (n,) or (n, k)
        Real or complex values. ``.npy`` keeps their type; the others hold doubles.

    Raises
    ------
    ValueError
        If the suffix is unknown, or `x` is not a vector or table of numbers.
    OSError
        If the file cannot be written. An existing file is then left as it was.
    """
    write = _WRITERS[_match_suffix(path, VECTOR_SUFFIXES)]
    values = np.asarray(x)
    if values.ndim not in (1, 2) or values.dtype.kind not in "biufc":
        raise ValueError(
            f"x must hold numbers in shape (n,) or (n, k), not {values.dtype} in {values.shape}"
        )
    with atomic_write(path) as file:
        write(file, values)


def check_writable(path: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> None:
    """Raise now what writing to `path` would raise after a long computation.

    Parameters
    ----------
    path : str or path-like
        The file to be written. It is neither created nor changed.
    suffixes : collection of str, optional
        The lower-case endings allowed, such as `VECTOR_SUFFIXES`. By default, any.

    Raises
    ------
    ValueError
        If the name has none of the `suffixes`.
    OSError
        If the folder is missing, `path` is a folder, or writing is not permitted.
    """
    target = _resolve_target(path)
    if suffixes is not None:
        _match_suffix(path, suffixes)
    # Only a real attempt accounts for read-only mounts and access control lists.
    with _temporary_beside(target):
        pass


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only if the ``with`` block completes.

    Parameters
    ----------
    path : str or path-like
        A symbolic link is followed, and an existing file keeps its permissions.

    Yields
    ------
    file object
        Open for writing bytes. Any exception, Ctrl-C included, removes it.
    """
    target = _resolve_target(path)
    with _temporary_beside(target) as temporary:
        with temporary.open("wb") as file:
            with suppress(OSError):  # there is no old file, or the file system has no modes
                shutil.copymode(target, temporary)
            yield file
        with temporary.open("ab") as file:  # reopened, as a wrapper may have closed it
            os.fsync(file.fileno())
        temporary.replace(target)


def _match_suffix(path: str | os.PathLike[str], suffixes: Collection[str]) -> str:
    for suffix in suffixes:
        if os.fspath(path).lower().endswith(suffix):
            return suffix
    raise ValueError(f"{path}: unknown output format; end the name in {', '.join(suffixes)}")


def _resolve_target(path: str | os.PathLike[str]) -> Path:
    """Follow links to the file that would be replaced, and check that it may be."""
    name = os.fspath(path)
    target = Path(os.path.realpath(name))
    if target.is_dir() or not os.path.basename(name):
        raise IsADirectoryError(errno.EISDIR, "The output must be a file, not a folder", name)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The output's folder does not exist", name)
    if os.path.lexists(target):
        # Renaming over a device or a read-only file would succeed, and destroy it.
        if not target.is_file():
            raise OSError(errno.EINVAL, "The output is not a regular file", name)
        if not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "The output file is read-only", name)
    return target


@contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    # Not `tempfile`, whose files are private to their owner whatever the umask.
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(target)) from None
        yield temporary
    finally:
        with suppress(OSError):  # it has been renamed, or was never made
            temporary.unlink()


def _write_npy(file: IO[bytes], values: NDArray[Any]) -> None:
    np.save(file, values, allow_pickle=False)


def _write_rows(file: IO[bytes], values: NDArray[Any], separator: str) -> None:
    """Write each number in the shortest form that reads back as the same double."""
    is_complex = np.iscomplexobj(values)
    table = np.column_stack([values]).astype(complex if is_complex else float, copy=False)
    spell = ("{0.real}{0.imag:+}j" if is_complex else "{}").format
    for start in range(0, len(table), _ROWS_PER_WRITE):
        rows = table[start : start + _ROWS_PER_WRITE].tolist()
        file.write("".join(separator.join(map(spell, row)) + "\n" for row in rows).encode())


def _write_table(file: IO[bytes], values: NDArray[Any], separator: str) -> None:
    if values.size == 0:
        raise ValueError("a text table cannot record an empty x; use .npy or .mtx")
    if values.ndim == 2 and values.shape[1] > 1 and np.isrealobj(values):
        # A sign keeps a column such as 1, 2, 3 from being read back as row numbers.
        is_signed = are_indices(values).all(axis=0) & (values != values[0]).any(axis=0)
        first = map(format, values[0].astype(float).tolist(), np.where(is_signed, "+", ""))
        file.write(f"{separator.join(first)}\n".encode())
        values = values[1:]
    _write_rows(file, values, separator)


def _write_matrix_market(file: IO[bytes], values: NDArray[Any]) -> None:
    rows, columns = np.column_stack([values]).shape
    entries, field = values.ravel(order="F"), "real"
    if np.iscomplexobj(entries):
        entries, field = np.column_stack([entries.real, entries.imag]), "complex"
    file.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
    _write_rows(file, entries, " ")


def _write_gzipped_matrix_market(file: IO[bytes], values: NDArray[Any]) -> None:
    # The empty name keeps the temporary file's out of the gzip header.
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
        _write_matrix_market(cast(IO[bytes], packed), values)


_WRITERS: dict[str, Callable[[IO[bytes], NDArray[Any]], None]] = {
    ".npy": _write_npy,
    ".mtx": _write_matrix_market,
    ".mtx.gz": _write_gzipped_matrix_market,
    ".txt": lambda file, values: _write_table(file, values, " "),
    ".csv": lambda file, values: _write_table(file, values, ","),
}

VECTOR_SUFFIXES = tuple(_WRITERS)
"""The endings of a file name that `write_vector` accepts."""
