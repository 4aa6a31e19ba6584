"""Take the matrix or the right-hand side out of a tar archive, in memory."""

import io
import tarfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO

from stepsizes.problems.files.errors import quote_all
from stepsizes.problems.files.streams import reporting_damage

_NOTE_SUFFIXES = (".log", ".err", ".md", ".rst", ".html", ".pdf", ".png", ".m", ".py", ".sh")
_NOTE_STEMS = ("readme", "license", "licence")


def is_tar(head: bytes) -> bool:
    """Whether a file that begins so is a tar archive."""
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def open_member(
    stream: IO[bytes], declares_format: Callable[[IO[bytes]], bool], *, is_matrix: bool
) -> tuple[str, IO[bytes]]:
    """The name and content of the file that holds the matrix, or else the right-hand side.

    `declares_format` tells a file that says what it holds from text that could be anything.
    """
    # Unlike a file, a buffer reserves nothing for a read of whatever length a header claims.
    content = stream.read()
    files = {}
    with reporting_damage("tar"), tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        for member in archive:
            if member.issparse() or member.size < 0:
                raise ValueError(f"it does not store {member.name!r} whole")
            path = PurePosixPath(member.name)
            if member.isfile() and not path.name.startswith("."):  # macOS adds hidden files
                files[path] = slice(member.offset_data, member.offset_data + member.size)
    chosen = _choose(
        list(files), lambda path: declares_format(io.BytesIO(content[files[path]])), is_matrix
    )
    return str(chosen), io.BytesIO(content[files[chosen]])


def _choose(
    paths: list[PurePosixPath], declares_format: Callable[[PurePosixPath], bool], is_matrix: bool
) -> PurePosixPath:
    """The SuiteSparse collection keeps name/name.mtx beside name/name_b.mtx and others."""
    data = [path for path in paths if not _is_note(path)] or paths
    vectors = [path for path in data if path.stem == "b" or path.stem.endswith("_b")]
    matrices = [path for path in data if path.stem in ("A", path.parent.name)]
    owners = {path.stem.removesuffix("_b") for path in vectors} - {"b"}
    matrices = matrices or [path for path in data if path.stem in owners]
    wanted, others = (matrices, vectors) if is_matrix else (vectors, matrices)
    found = wanted or ([] if others else data)
    if is_matrix and matrices:
        if declared := list(filter(declares_format, matrices)):
            found = declared
        elif not any(path.stem in ("A", *owners) for path in matrices):
            # Text that only has its folder's name may be notes on a matrix beside it.
            found = found + [path for path in data if path not in vectors and declares_format(path)]
    if len(found) != 1:
        role = "matrix, NAME/NAME.mtx" if is_matrix else "right-hand side, NAME_b.mtx"
        raise ValueError(
            f"the archive holds {quote_all(map(str, paths))} but no single {role}; "
            "unpack it, and name the file to read"
        )
    return found[0]


def _is_note(path: PurePosixPath) -> bool:
    """A log can hold a table of numbers, so only its name gives it away."""
    return path.suffix.lower() in _NOTE_SUFFIXES or path.stem.lower() in _NOTE_STEMS
