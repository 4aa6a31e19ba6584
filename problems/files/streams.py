"""Undo compression, text encodings and line ends, so that the parsers see one form."""

import errno
import gzip
import inspect
import io
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from stepsizes.problems.files import limits
from stepsizes.problems.files.foreign import check_not_foreign

_HEAD_BYTES = 4096
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")


@contextmanager
def open_unpacked(path: str | os.PathLike[str]) -> Iterator[tuple[IO[bytes], int]]:
    """A file, a pipe or the content of a gzip file as a seekable stream, and its packed size."""
    with open(path, "rb") as file:
        stream = file if file.seekable() else io.BytesIO(file.read())
        packed = size_of(stream)
        yield _gunzip(stream, packed) if peek(stream).startswith(b"\x1f\x8b") else stream, packed


def peek(stream: IO[bytes]) -> bytes:
    """The next few thousand bytes, which are left unread."""
    head = stream.read(_HEAD_BYTES)
    stream.seek(-len(head), os.SEEK_CUR)
    return head


def size_of(stream: IO[bytes]) -> int:
    """The length of `stream`, which is left at its start."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn whatever another library's decoder raises on bad content into a ValueError."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        # A damaged offset shows as an invalid seek; other numbered errors are the system's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"not a usable {kind} file: {error}") from error


def loader_options(load: Callable[..., object]) -> dict[str, bool]:
    """Ask a reader of SciPy's for sparse arrays: new in 1.15, and on its way to being required."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(load).parameters else {}


def as_text(stream: IO[bytes]) -> IO[bytes]:
    """A stream of the same text in UTF-8, in which each line ends in a line feed."""
    check_not_foreign(head := peek(stream), stream)
    if (encoding := json.detect_encoding(head)) != "utf-8" or b"\r" in head or b"\n" not in head:
        text = io.TextIOWrapper(io.BytesIO(stream.read()), encoding, "surrogateescape").read()
        stream = io.BytesIO(text.encode(errors="surrogateescape"))
    if _CONTROL_CHARACTER.search(peek(stream)):
        raise ValueError(
            "the file is binary data of an unknown kind; "
            "save it as Matrix Market, .npy, .npz, .mat or a text table"
        )
    return stream


def decode_line(line: bytes) -> str:
    """Without what word processors and DOS leave. Numbers are ASCII in every code page."""
    text = line.decode(errors="surrogateescape").replace("\udca0", "\xa0")  # their no-break space
    return text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").rstrip("\r\n\x1a")


def _gunzip(file: IO[bytes], packed: int) -> IO[bytes]:
    with reporting_damage("gzip"), gzip.open(file) as stream:
        size = stream.seek(limits.unpacked_limit(packed) + 1)  # which keeps nothing
    limits.check_unpacked_size(size, packed)
    file.seek(0)
    return io.BytesIO(gzip.decompress(file.read()))
