"""Read ``.npy`` and ``.npz`` files without trusting their sizes or indices, or unpickling."""

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from stepsizes.problems.files import limits
from stepsizes.problems.files.streams import reporting_damage, size_of

Arrays = dict[str, NDArray[Any]]


def read_npy(stream: IO[bytes]) -> NDArray[Any]:
    """Read what `numpy.save` wrote."""
    with reporting_damage(".npy"):
        return _numeric(_read_array(stream, size_of(stream)))


def read_npz(stream: IO[bytes], packed: int) -> sparse.csr_array | NDArray[Any]:
    """Read what `scipy.sparse.save_npz` wrote, or the one array that `numpy.savez` did."""
    with reporting_damage(".npz"):
        arrays = _read_archive(stream, packed)
        if "format" in arrays:
            try:
                return _assemble_sparse(arrays)
            except KeyError as error:
                raise ValueError(f"the sparse matrix lacks its {error} array") from None
        if len(arrays) != 1:
            raise ValueError(
                f"it holds {len(arrays)} arrays {list(arrays)}; "
                "save only one, or a sparse matrix with scipy.sparse.save_npz"
            )
        return _numeric(*arrays.values())


def _read_archive(stream: IO[bytes], packed: int) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        limits.check_unpacked_size(sum(member.file_size for member in members), packed)
        for member in members:
            if not member.filename.endswith(".npy"):
                raise ValueError(
                    f"it is a zip archive whose {member.filename!r} is not a NumPy array; "
                    "unpack it, or export a workbook as CSV"
                )
            # With the other methods `zipfile` unpacks without regard to the declared size.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is compressed by a method that NumPy does not use")
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _read_array(file, member.file_size)
    return arrays


def _read_array(file: IO[bytes], size: int) -> NDArray[Any]:
    is_version_1 = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which could run code and are never loaded; "
            "save a numeric array, or a sparse matrix with scipy.sparse.save_npz"
        )
    declared, stored = math.prod(shape) * dtype.itemsize, size - file.tell()
    if declared != stored:
        raise ValueError(f"shape {shape} of {dtype} takes {declared:,} bytes but {stored:,} follow")
    limits.check_implied_size(max(shape, default=0), stored, "rows or columns")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _numeric(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds values of type {array.dtype}, not numbers")
    return array


def _assemble_sparse(arrays: Arrays) -> sparse.csr_array:
    """Unlike `load_npz`, validate every index before compiled code follows it."""
    layout = arrays["format"].astype(str).item()
    data = _numeric(arrays["data"])
    shape = tuple(_integers(arrays, "shape").tolist())
    if len(shape) not in (1, 2):
        raise ValueError(f"its shape {shape} is not that of a vector or matrix")
    limits.check_implied_size(max(shape), data.size, "rows or columns")
    if len(shape) == 1:  # SciPy lays one out as a single row
        shape = (1, *shape)

    if layout == "coo":
        if "coords" in arrays:
            indices = list(_integers(arrays, "coords"))
        else:
            indices = [_integers(arrays, "row"), _integers(arrays, "col")]
        if len(indices) == 1:
            indices.insert(0, np.zeros_like(indices[0]))
        for axis, size in zip(indices, shape, strict=True):
            _check_range(axis, size)
        return sparse.csr_array((data, tuple(indices)), shape=shape)
    if layout == "dia":
        offsets = _integers(arrays, "offsets")
        inside = (-shape[0] < offsets) & (offsets < shape[1])  # others could overflow an index
        return sparse.dia_array((data[inside], offsets[inside]), shape=shape).tocsr()
    if layout in ("csr", "csc", "bsr"):
        return assemble_compressed(layout, data, arrays, shape)
    raise ValueError(f"unknown sparse format {layout!r}")


def assemble_compressed(
    layout: str, data: NDArray[Any], arrays: Arrays, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Build a CSR, CSC or BSR matrix from the ``indices`` and ``indptr`` in `arrays`."""
    indices, pointers = _integers(arrays, "indices"), _integers(arrays, "indptr")
    _check_range(pointers, indices.size + 1)
    if (pointers[1:] < pointers[:-1]).any():
        raise ValueError("its index pointers decrease")
    if layout == "bsr" and (data.ndim != 3 or any(map(int.__mod__, shape, data.shape[1:]))):
        raise ValueError(f"blocks of shape {data.shape[1:]} do not tile shape {shape}")
    matrix = getattr(sparse, f"{layout}_array")((data, indices, pointers), shape=shape)
    matrix.check_format(full_check=True)
    return matrix.tocsr()


def _integers(arrays: Arrays, name: str) -> NDArray[Any]:
    array = arrays[name]
    if array.dtype.kind not in "iu":
        raise ValueError(f"its {name!r} array holds {array.dtype}, not integers")
    return array if array.dtype == np.int32 else array.astype(np.int64, copy=False)


def _check_range(indices: NDArray[Any], size: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        raise ValueError(f"an index is outside 0 to {size - 1}")
