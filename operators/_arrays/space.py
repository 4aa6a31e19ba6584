"""Where a run's vectors live: their library, device and floating type."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from stepsizes.operators._arrays.backend import Backend
from stepsizes.operators._arrays.libraries import backend_of
from stepsizes.operators._arrays.numpy import NUMPY, SCIPY_SPARSE
from stepsizes.operators._arrays.types import Array, DType, Namespace

_TYPE_NAMES = {
    (False, False): "float32",
    (False, True): "float64",
    (True, False): "complex64",
    (True, True): "complex128",
}

_ONE_ARRAY = "put its parts into a dict, or join them as torch.nn.utils.parameters_to_vector does."


@lru_cache(typed=True)  # libraries object to having their types compared
def type_name(dtype: DType) -> str:
    """The standard's name for a type of any library, such as ``"float32"``."""
    try:
        return np.dtype(dtype).name
    except (TypeError, ValueError):
        return str(dtype).rpartition(".")[2]


@dataclass(frozen=True)
class Space:
    """A library, a device and one of the four floating types."""

    backend: Backend
    xp: Namespace
    device: Any
    type_name: str

    @cached_property
    def dtype(self) -> DType:
        """The floating type, as the library spells it."""
        name = self.type_name
        return np.dtype(name) if self.backend.has_numpy_types else getattr(self.xp, name)

    @cached_property
    def key(self) -> tuple[str, str, str]:
        """What tells spaces apart. Not every library's devices can be hashed."""
        return self.backend.name, str(self.device), self.type_name

    def single(self) -> "Space":
        """The same space in single precision."""
        return replace(self, type_name=_TYPE_NAMES["complex" in self.type_name, False])

    def selected(self) -> AbstractContextManager[Any]:
        """A context in which arithmetic runs, and new arrays land, on this device."""
        return self.backend.selecting(self.device)

    def convert(self, value: Any, name: str) -> Array:
        """A dense array of this space from an array, list or number. It may share memory."""
        if type(value) is np.ndarray and self.backend is NUMPY and value.dtype == self.dtype:
            return value
        backend = backend_of(value)
        if backend is None or (backend is NUMPY and self.backend is not NUMPY):
            host = numbers(value, name).astype(self.type_name)
            return self.xp.asarray(host, device=self.device)
        if backend.is_sparse(value):
            densify = getattr(value, "toarray", None) or getattr(value, "to_dense", None)
            value = (densify or value.todense)()
        if backend is NUMPY:
            return numbers(value, name).astype(self.dtype, copy=False)
        return self.xp.astype(backend.detach(value), self.dtype, copy=False)


def numbers(value: Any, name: str) -> Array:
    """A NumPy array of numbers, or an error that names the argument."""
    if type(value) is not np.ndarray and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first, with {name}.filled(value).")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        parts = value if isinstance(value, list | tuple) else ()
        hint = "stack each side into one array." if name == "bounds" else _ONE_ARRAY
        cause = hint if {*map(backend_of, parts)} - {None, NUMPY} else error
        raise ValueError(f"{name} is not a rectangular array of numbers: {cause}") from None
    if isinstance(value, Iterator):
        raise TypeError(f"{name} must be an array, not an iterator: {_ONE_ARRAY}")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but got {value!r:.60} of type {array.dtype}.")
    return array


def shape_of(value: Any, name: str) -> tuple[int, ...]:
    """The shape of an array of any library, a list or a number."""
    if type(value) is np.ndarray:
        return tuple(value.shape)
    return tuple((value if backend_of(value) else numbers(value, name)).shape)


def are_apart(device: Any, other: Any) -> bool:
    """Whether two devices differ. None is one that the library sees to by itself."""
    return device is not None and other is not None and bool(device != other)


def common_space(arguments: dict[str, Any], dtypes: tuple[DType, ...] = ()) -> Space:
    """The space for these named arguments, promoted with further `dtypes`.

    Lists and numbers belong to no library and go with the others; None is skipped.
    """
    if (space := _numpy_space(arguments, dtypes)) is not None:
        return space
    arrays = {name: (value, backend) for name, value in arguments.items()
              if (backend := backend_of(value))}  # fmt: skip
    first, (example, backend) = next(iter(arrays.items()), ("", (None, NUMPY)))
    device = backend.device(example)
    for name, (value, other) in arrays.items():
        if other.name != backend.name:
            raise TypeError(
                f"{first} is a {backend.name} array but {name} is a {other.name} array; "
                "convert one of them, so that no vector is copied between libraries unseen."
            )
        own = backend.device(value)
        if are_apart(device, own):
            raise ValueError(
                f"{first} is on device {device} but {name} is on device {own}; move one of them."
            )
    names = [type_name(dtype) for dtype in dtypes if dtype is not None]
    for name, value in arguments.items():
        if name in arrays:
            names.append(type_name(value.dtype))
        elif value is not None:
            kind = numbers(value, name).dtype
            # Beside an array, a list takes its precision, as a Python number would.
            names.append("complex" if kind.kind == "c" else "int")
    return _promoted(backend, backend.namespace(example), device, names)


def _numpy_space(arguments: dict[str, Any], dtypes: tuple[DType, ...]) -> Space | None:
    """A short cut for NumPy's and SciPy's arrays, since a short solve would notice the long way."""
    for value in arguments.values():
        if type(value) is np.ndarray or isinstance(value, SCIPY_SPARSE):
            dtypes += (value.dtype,)
        elif value is not None:
            return None
    return _promoted_on_host(*dtypes)


@lru_cache(typed=True)
def _promoted_on_host(*dtypes: DType) -> Space:
    return _promoted(NUMPY, np, "cpu", [type_name(own) for own in dtypes if own is not None])


def _promoted(backend: Backend, xp: Namespace, device: Any, names: list[str]) -> Space:
    floating = {name for name in names if "float" in name or "complex" in name} - {"complex"}
    single = {"float16", "bfloat16", "float32", "complex64"}
    double = bool(floating - single or not floating) and backend.has_double(xp, device)
    return Space(backend, xp, device, _TYPE_NAMES[any("complex" in n for n in names), double])
