"""Compiling the kernels, and their arguments.

CuPy passes an array as its address and a NumPy scalar as its bytes, and checks neither against
the kernel. So every number here has an explicit type, and every array is contiguous. None is never
passed, since CuPy 13 gives it no address at all.
"""

from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import cupy
import numpy as np

from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines.bound import StencilParts

_THREADS, _WARP = 256, 32
# Enough to fill any GPU, and few enough for one block to add their sums quickly.
_MOST_BLOCKS = 1024
STATE_SIZE = 6 + 2 * _MOST_BLOCKS
"""The scalars of one right-hand side, and two partial sums for each block."""
_LARGEST_INDEX = 2**30
# A thread reads this many entries of a row in about the time that CuPy takes to call cuSPARSE. It
# is an estimate from the latency of a GPU's memory, and has not been measured.
_MOST_ENTRIES_PER_THREAD = 256


def source(type_name: str) -> str:
    """The CUDA source for one floating type."""
    real = "float" if np.finfo(type_name).bits == 32 else "double"
    macros = {"REAL": real, "PARTS": 1 + ("complex" in type_name), "THREADS": _THREADS}
    head = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    return head + files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")


@cache
def _module(type_name: str) -> Any:
    return cupy.RawModule(code=source(type_name))


class Launch(NamedTuple):
    """A kernel on its grid, with the last of its arguments."""

    kernel: Any
    blocks: int
    threads: int
    last: tuple[Any, ...]

    @classmethod
    def of(
        cls, name: str, vectors: Vectors, lanes: int = 1, last: tuple[Any, ...] = ()
    ) -> "Launch":
        """For this many threads to each entry of a vector."""
        wanted = max(lanes * vectors.size, _WARP)
        threads = min(1 << (wanted - 1).bit_length(), _THREADS)
        kernel = _module(vectors.space.type_name).get_function(name)
        return cls(kernel, min(-(-wanted // threads), _MOST_BLOCKS), threads, last)

    def __call__(self, *first: Any) -> None:
        self.kernel((self.blocks,), (self.threads,), (*first, *self.last))


def optional(array: Array, vectors: Vectors) -> tuple[Array, Any]:
    """An array that may be None, as an address that is never null, and a flag."""
    if array is None:
        return vectors.template, np.int32(0)
    is_fit = array.dtype == vectors.dtype and array.flags.c_contiguous
    return array if is_fit else cupy.ascontiguousarray(array, vectors.dtype), np.int32(1)


def fused_matvec(stored: Any, vectors: Vectors) -> Launch | None:
    """The matvec kernel for a stencil, or for CSR with 32-bit indices and no very long row."""
    if stored is None or vectors.size > _LARGEST_INDEX:
        return None
    if isinstance(stored, StencilParts):
        missing = 3 - len(stored.grid)
        lengths = map(np.int32, (1,) * missing + stored.grid)
        shifts = cupy.asarray(np.pad(stored.shifts, ((0, 0), (missing, 0))).ravel(), np.int32)
        values = cupy.asarray(stored.weights, vectors.real_type)
        last = *lengths, shifts, values, np.int32(values.size), *optional(stored.added, vectors)
        return Launch.of("stencil_matvec", vectors, last=last)
    return csr_kernel("csr_matvec", stored, vectors)


def csr_kernel(name: str, stored: Any, vectors: Vectors) -> Launch | None:
    """A kernel that multiplies such a CSR matrix, which has a row for each entry of `vectors`."""
    if not vectors.size or not stored.indptr.dtype == stored.indices.dtype == np.int32:
        return None
    # Each lane takes two to four entries of an average row.
    lanes = min(1 << max(stored.data.size // (4 * vectors.size), 0).bit_length(), _WARP)
    # All wait for the lanes of the longest row, whereas cuSPARSE divides the entries evenly.
    longest_row = int((stored.indptr[1:] - stored.indptr[:-1]).max())
    share = stored.data.size / (_MOST_BLOCKS * _THREADS)
    if longest_row / lanes > max(_MOST_ENTRIES_PER_THREAD, share):
        return None
    arrays = map(cupy.ascontiguousarray, (stored.indptr, stored.indices, stored.data))
    return Launch.of(name, vectors, lanes, (*arrays, np.int32(lanes)))
