"""Read one array of a MATLAB file, versions 5 to 7.

`scipy.io.loadmat` trusts the types and sizes in a file, and can crash or exhaust memory on a
damaged one. So we find the array ourselves, check its parts, and show SciPy nothing else.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files import limits
from stepsizes.problems.files.errors import AbsenceError, quote_all
from stepsizes.problems.files.numpy_formats import assemble_compressed
from stepsizes.problems.files.streams import loader_options, reporting_damage

_HEADER_BYTES, _PIECE_BYTES = 128, 2**12
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
# The format's codes for the type of an element, and for the class and flags of an array.
_INT8, _INT32, _UINT32, _ARRAY, _COMPRESSED = 1, 5, 6, 14, 15
_BYTES_PER_NUMBER = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_STRUCT, _SPARSE, _SINGLE, _NUMERIC = 2, 5, 7, range(5, 16)
_COMPLEX_FLAG = 0x800

Element = tuple[int, memoryview]


class _Array(NamedTuple):
    flags: int
    shape: tuple[int, ...]
    parts: list[Element]

    @property
    def long_axes(self) -> int:
        """0 for a scalar, 1 for a vector and 2 for a matrix."""
        return sum(size > 1 for size in self.shape)

    @property
    def is_square(self) -> bool:
        return len(set(self.shape)) == 1


def is_matlab(head: bytes) -> bool:
    """Whether a file that begins so is one of these."""
    return head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS


def read_matlab(
    stream: IO[bytes], packed: int, *, is_matrix: bool
) -> tuple[sparse.csr_array | NDArray[Any], str]:
    """The matrix, or else the right-hand side, and its name. The file took `packed` bytes."""
    header = stream.read(_HEADER_BYTES)
    order = _BYTE_ORDERS[header[-4:]]
    with reporting_damage("MATLAB"):
        variables = _variables(memoryview(stream.read()), order, packed)
        arrays = dict(found for body in variables for found in _numeric_arrays(body, order))
    name = _choose(arrays, is_matrix)
    with reporting_damage("MATLAB"):
        _check_parts(arrays[name])
        return _load(arrays[name], header, order), name


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes are stored within the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(end, len(data)):
            raise ValueError(f"it declares {size:,} bytes that are not there; is it cut short?")
        yield kind, data[start : start + size]
        data = data[end:]


def _variables(data: memoryview, order: str, packed: int) -> Iterator[memoryview]:
    unpacked = 0
    for kind, body in _elements(data, order):
        for piece in _inflate(body) if kind == _COMPRESSED else ():  # measure before keeping
            unpacked += len(piece)
            limits.check_unpacked_size(unpacked, packed)
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
        if kind != _ARRAY:
            raise ValueError(f"a variable has the unknown type {kind}")
        yield body


def _inflate(body: memoryview) -> Iterator[bytes]:
    decoder = zlib.decompressobj()
    for start in range(0, len(body), _PIECE_BYTES):
        if not decoder.eof:
            yield decoder.decompress(body[start : start + _PIECE_BYTES])


def _numeric_arrays(body: memoryview, order: str, field: str = "") -> Iterator[tuple[str, _Array]]:
    """A variable with its name if it is numeric, or the numeric fields of a structure."""
    elements = _elements(body, order)
    flags = struct.unpack_from(order + "I", next(elements)[1])[0] if body else 0
    if flags & 0xFF not in (_STRUCT, *_NUMERIC):
        return
    (_, sizes), (_, label) = islice(elements, 2)
    shape = struct.unpack(f"{order}{min(len(sizes) // 4, 32)}I", sizes)
    name = field or str(label, "latin-1")
    if flags & 0xFF != _STRUCT:
        if name:  # MATLAB keeps the state of its objects in an array that has none
            yield name, _Array(flags, shape, list(islice(elements, 5)))
    elif not field and math.prod(shape) == 1:
        (_, size), (_, labels) = islice(elements, 2)
        (width,) = struct.unpack(order + "I", size)
        for start, (_, value) in zip(range(0, len(labels), width or 1), elements, strict=True):
            key = str(labels[start : start + width], "latin-1").partition("\0")[0]
            yield from _numeric_arrays(value, order, f"{name}.{key}")


def _choose(arrays: dict[str, _Array], is_matrix: bool) -> str:
    found = _matrices(arrays) if is_matrix else _right_hand_sides(arrays)
    if len(found) != 1:
        role, usual = ("matrix", "A") if is_matrix else ("right-hand side", "b")
        raise (ValueError if found else AbsenceError)(
            f"its numeric arrays are {quote_all(arrays)}, with no single {role}; "
            f"save one alone, or name it {usual}"
        )
    return found[0]


def _matrices(arrays: dict[str, _Array]) -> list[str]:
    """The candidates for A. A scalar of that name is an area or the like if there is a matrix."""
    matrices = [name for name, array in arrays.items() if array.long_axes == 2]
    if not matrices and len(arrays) == 1:
        return list(arrays)
    return _named(matrices or arrays, "A") or matrices


def _right_hand_sides(arrays: dict[str, _Array]) -> list[str]:
    """The candidates for b."""
    if "Problem.A" in arrays:  # the collection's other fields are never b
        return _named(arrays, "b")
    if len(arrays) == 1:
        return list(arrays)
    matrices = _matrices(arrays)
    others = [name for name in arrays if [name] != matrices]
    if len(matrices) == 1 and not arrays[matrices[0]].long_axes:
        return _named(others, "b")
    sized = [name for name in others if arrays[name].long_axes]
    if usual := _named(sized, "b"):
        return usual
    # A second square matrix is a mass matrix or a preconditioner, and x a solution or a guess.
    unfit = _named(sized, "x", "X", "x0", "X0")
    fit = [name for name in sized if name not in unfit and not arrays[name].is_square]
    return _named(fit, "B", "f", "F", "rhs", "RHS") or fit or _named(others, "b")


def _named(names: Iterable[str], *wanted: str) -> list[str]:
    """Those variables or fields of a structure that have one of the `wanted` names."""
    return [name for name in names if name.rpartition(".")[2] in wanted]


def _check_parts(array: _Array) -> None:
    is_sparse = array.flags & 0xFF == _SPARSE
    expected = 1 + 2 * is_sparse + bool(array.flags & _COMPLEX_FLAG)
    if len(array.parts) != expected or any(k not in _BYTES_PER_NUMBER for k, _ in array.parts):
        raise ValueError("the parts of the array are not those of its class")
    counts = [len(body) // _BYTES_PER_NUMBER[kind] for kind, body in array.parts]
    limits.check_implied_size(max(array.shape), counts[0], "rows or columns")
    if not is_sparse and set(counts) != {math.prod(array.shape)}:
        raise ValueError(f"{min(counts):,} values do not fill shape {array.shape}")
    if is_sparse and (counts[1:2] != [n + 1 for n in array.shape[1:]] or len(set(counts[2:])) > 1):
        raise ValueError(f"its column pointers or values do not fit shape {array.shape}")


def _load(array: _Array, header: bytes, order: str) -> sparse.csr_array | NDArray[Any]:
    from scipy.io import loadmat  # slow to import, and most programs read no file

    def element(kind: int, body: bytes | memoryview) -> bytes:
        return b"".join([struct.pack(order + "II", kind, len(body)), body, bytes(-len(body) % 8)])

    parts: list[tuple[int, bytes | memoryview]] = [
        (_UINT32, struct.pack(order + "II", array.flags, 0)),
        (_INT32, struct.pack(f"{order}{len(array.shape)}I", *array.shape)),
        (_INT8, b"x"),
        *array.parts,
    ]
    alone = io.BytesIO(header + element(_ARRAY, b"".join(element(*part) for part in parts)))
    with np.errstate(all="ignore"):  # infinities and NaNs are read as they are
        found = loadmat(alone, **loader_options(loadmat))["x"]
        # MATLAB stores whole numbers in the smallest type that holds them.
        dtype = np.result_type(found.dtype, "f" if array.flags & 0xFF == _SINGLE else "d")
        if not sparse.issparse(found):
            return np.ascontiguousarray(found, dtype)
        indices = {"indices": found.indices, "indptr": found.indptr}
        return assemble_compressed("csc", found.data.astype(dtype), indices, found.shape)
