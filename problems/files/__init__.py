"""Read matrices and right-hand sides as people really save them, and write solutions."""

from stepsizes.problems.files.reading import read_matrix, read_vector
from stepsizes.problems.files.writing import (
    VECTOR_SUFFIXES,
    atomic_write,
    check_writable,
    write_vector,
)

__all__ = [
    "VECTOR_SUFFIXES",
    "atomic_write",
    "check_writable",
    "read_matrix",
    "read_vector",
    "write_vector",
]
