"""Take the matrix or the right-hand side out of a tar archive, in memory."""

import io
import tarfile
from pathlib import PurePosixPath
from typing import IO

from stepsizes.problems.files.errors import AbsenceError, quote_all
from stepsizes.problems.files.streams import reporting_damage

_NOTE_SUFFIXES = (".log", ".err", ".md", ".rst", ".html", ".pdf", ".png", ".m", ".py", ".sh")
_DATA_SUFFIXES = (".mtx", ".rb", ".rsa", ".rua", ".hb", ".npy")
_NOTE_STEMS = ("readme", "license", "licence")


def is_tar(head: bytes) -> bool:
    """Whether a file that begins so is a tar archive."""
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def open_member(stream: IO[bytes], *, is_matrix: bool) -> tuple[str, IO[bytes]]:
    """The name and content of the file that holds the matrix, or else the right-hand side."""
    # Unlike a file, a buffer reserves nothing for a read of whatever length a header claims.
    with reporting_damage("tar"):
        archive = tarfile.TarFile(fileobj=io.BytesIO(stream.read()))
        members = {PurePosixPath(own.name): own for own in archive if own.isfile()}
    path = _choose([own for own in members if own.name[:1] != "."], is_matrix)  # macOS hides some
    with reporting_damage("tar"):
        if members[path].issparse() or not (member := archive.extractfile(members[path])):
            raise ValueError(f"it does not store {str(path)!r} whole")
        return str(path), io.BytesIO(member.read())


def _choose(paths: list[PurePosixPath], is_matrix: bool) -> PurePosixPath:
    """The SuiteSparse collection keeps name/name.mtx beside name/name_b.mtx and others."""
    data = [path for path in paths if not _is_note(path, paths)] or paths
    vectors = [path for path in data if path.stem == "b" or path.stem.endswith("_b")]
    owners = {path.stem.removesuffix("_b") for path in vectors} - {"b"}
    matrices = [path for path in data if path.stem in ("A", path.parent.name, *owners)]
    wanted, others = (matrices, vectors) if is_matrix else (vectors, matrices)
    found = wanted or ([] if others else data)
    # A lone table of text may be notes on the matrix beside it.
    is_lone_text = [own.suffix for own in found] == [".txt"]
    if is_matrix and is_lone_text and found[0].stem not in ("A", *owners):
        found = [path for path in data if path not in vectors]
    if len(found) != 1:
        role = "matrix, NAME/NAME.mtx" if is_matrix else "right-hand side, NAME_b.mtx"
        raise (ValueError if wanted else AbsenceError)(
            f"the archive holds {quote_all(map(str, paths))} but no single {role}; "
            "unpack it, and name the file to read"
        )
    return found[0]


def _is_note(path: PurePosixPath, paths: list[PurePosixPath]) -> bool:
    """A log can hold a table of numbers, so only its name gives it away."""
    if path.suffix == ".txt" and any(path.with_suffix(own) in paths for own in _DATA_SUFFIXES):
        return True
    return path.suffix.lower() in _NOTE_SUFFIXES or path.stem.lower() in _NOTE_STEMS
