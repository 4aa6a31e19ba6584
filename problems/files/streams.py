"""Undo compression, text encodings and line ends, so that the parsers see one form."""

import codecs
import errno
import gzip
import inspect
import io
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from stepsizes.problems.files import limits
from stepsizes.problems.files.foreign import check_not_foreign

_HEAD_BYTES = 4096
_PIECE_BYTES = 2**20
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")
_LONE_CARRIAGE_RETURN = re.compile(rb"\r[^\r\n]")

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = {
    "utf-32": re.compile(rb"\xff\xfe\0\0|\0\0\xfe\xff"),
    "utf-16": re.compile(rb"\xff\xfe|\xfe\xff"),
    "utf-16-le": re.compile(rb"[\t-~]\0[\t-~]\0"),
    "utf-16-be": re.compile(rb"\0[\t-~]\0[\t-~]"),
}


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
    """A stream of the same text in which ASCII is ASCII and each line ends in a line feed."""
    head = peek(stream)
    check_not_foreign(head, stream)
    for encoding, signature in _WIDE_ENCODINGS.items():
        if signature.match(head):
            stream = io.BytesIO(stream.read().decode(encoding, "replace").encode())
            head = peek(stream)
            break
    if _CONTROL_CHARACTER.search(head):
        raise ValueError(
            "the file is binary data of an unknown kind; "
            "save it as Matrix Market, .npy, .npz, .mat or a text table"
        )
    if head.startswith(codecs.BOM_UTF8):
        stream.seek(len(codecs.BOM_UTF8))
    if _LONE_CARRIAGE_RETURN.search(head) or b"\n" not in head:
        return io.BytesIO(stream.read().replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    return stream


def decode_line(line: bytes) -> str:
    """Decode one line and tidy what word processors and DOS leave in it."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        # Numbers are ASCII in every code page, so a wrong guess only garbles comments.
        text = line.decode("cp1252", "replace")
    if not text.isascii():
        text = text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
    return text.rstrip("\r\n\x1a")


def _gunzip(file: IO[bytes], packed: int) -> IO[bytes]:
    content = io.BytesIO()
    with reporting_damage("gzip"), gzip.GzipFile(fileobj=file, mode="rb") as stream:
        while content.tell() <= limits.MAX_PACKING_RATIO * file.tell():
            if not content.write(stream.read(_PIECE_BYTES)):
                break
        # Anything left is packed suspiciously well, so measure it before keeping it.
        limits.check_unpacked_size(stream.seek(limits.unpacked_limit(packed) + 1), packed)
        stream.seek(content.tell())
        shutil.copyfileobj(stream, content)
    content.seek(0)
    return content
