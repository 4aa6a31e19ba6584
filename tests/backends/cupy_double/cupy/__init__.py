"""A stand-in for CuPy 13 with two devices. It computes with NumPy and refuses what CuPy refuses.

`transfers` counts the operations that would make the host wait for a GPU, and `calls` those and
the kernels that it would launch. `fetched` counts the bytes that reach the host.
"""

import builtins
import sys
import types

import numpy as np

from cupy._raw import RawModule

transfers = calls = fetched = 0
_current = [0]


class Device:
    def __init__(self, device=None):
        self.id = _current[-1] if device is None else int(device)
        if self.id > 1:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")

    def __int__(self):
        return self.id

    def __enter__(self):
        _current.append(self.id)
        return self

    def __exit__(self, *_):
        _current.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        pass


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"The array is on {value.device}, but {Device()} is current.")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(_unwrap, value)) if isinstance(value, list | tuple) else value


# The host must learn the size of their answers.
_DATA_DEPENDENT = {"nonzero", "flatnonzero", "argwhere", "unique", "extract", "compress"}
_INDEXING = {"__getitem__", "__setitem__"}


def _waits(name, args):
    if name in _INDEXING:
        index = args[1] if isinstance(args[1], tuple) else args[1:2]
        return builtins.any(isinstance(own, ndarray) and own.dtype.kind == "b" for own in index)
    return name in _DATA_DEPENDENT or (name == "where" and len(args) == 1)


def _is_view(result, name, args):
    if not (isinstance(result, np.ndarray) and args and isinstance(args[0], ndarray)):
        return False
    return not name.startswith("__i") and np.may_share_memory(result, args[0]._values)


def _on_device(function):
    name = getattr(function, "__name__", "")

    def call(*args, **keywords):
        global calls, transfers
        if unknown := {"device", "initial", "where"} & {*keywords}:
            raise TypeError(f"got an unexpected keyword argument {unknown}")
        with np.errstate(all="ignore"):
            result = function(*_unwrap(args), **{k: _unwrap(v) for k, v in keywords.items()})
        calls += not _is_view(result, name, args)
        transfers += _waits(name, args)
        if isinstance(result, list | tuple):
            return type(result)(map(ndarray, result))
        return ndarray(result) if isinstance(result, np.ndarray | np.generic) else result

    return call


def _waiting(convert):
    def call(self):
        global calls, transfers, fetched
        calls, transfers, fetched = calls + 1, transfers + 1, fetched + self._values.nbytes
        return convert(self._values)

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values, self.device = np.asarray(values), Device()
        self.shape, self.dtype = self._values.shape, self._values.dtype
        self.ndim, self.size, self.flags = self._values.ndim, self._values.size, self._values.flags

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._values)

    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    T = property(_on_device(np.transpose))
    get, item, tolist = map(_waiting, (np.array, np.ndarray.item, np.ndarray.tolist))
    __bool__, __float__, __int__, __complex__ = map(_waiting, (bool, float, int, complex))


_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
_OTHERS = [
    "neg",
    "abs",
    "invert",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "getitem",
    "setitem",
    "iadd",
    "imul",
    "isub",
    "itruediv",
]
for _name in [f"__{n}__" for n in _BINARY + [f"r{n}" for n in _BINARY] + _OTHERS] + [
    "all",
    "astype",
    "copy",
    "diagonal",
    "max",
    "min",
    "reshape",
]:
    setattr(ndarray, _name, _on_device(getattr(np.ndarray, _name)))


def array(values, dtype=None, copy=True, order="K"):
    if isinstance(values, ndarray):
        return _on_device(np.array)(values, dtype, copy=copy or None, order=order)
    return ndarray(np.array(values, dtype, order=order))


def empty_like(x):
    return _on_device(np.full_like)(x, np.nan)  # so that reading it shows


def asarray(values, dtype=None):
    return array(values, dtype, copy=False)


def stack(arrays, axis=0):
    if not builtins.all(isinstance(part, ndarray) for part in arrays):
        raise TypeError("Only cupy arrays can be concatenated")
    return _on_device(np.stack)(arrays, axis)


def from_dlpack(tensor):
    return ndarray(np.from_dlpack(tensor))


def _scatter_max(into, places, values):
    if into.dtype.name not in ("int32", "uint32", "uint64", "float32", "float64"):
        raise TypeError("cupy.maximum.at only supports int32, float32, float64, uint32, uint64")
    _on_device(np.maximum.at)(into, places, values)


def _submodule(name, **members):
    module = sys.modules[f"cupy.{name}"] = types.ModuleType(f"cupy.{name}")
    vars(module).update(members, __all__=list(members))
    return module


def _mirror(module, absent=()):
    members = {name: getattr(module, name) for name in module.__all__ if name not in absent}
    plain = ("finfo", "iinfo", "result_type", "can_cast", "issubdtype")
    return {
        name: member
        if isinstance(member, type) or not callable(member) or name in plain
        else _on_device(member)
        for name, member in members.items()
        if not name.startswith("_") and not isinstance(member, types.ModuleType)
    }


_NEWER_THAN_CUPY_13 = [
    "vecdot",
    "astype",
    "concat",
    "isdtype",
    "pow",
    "unstack",
    "cumulative_sum",
    "permute_dims",
]
_OWN = ["ndarray", "array", "asarray", "empty_like", "from_dlpack", "stack"]
_public = _mirror(np, [*_NEWER_THAN_CUPY_13, *_OWN, "bool"])
_public["maximum"].at = _scatter_max
globals().update(_public)
linalg, fft = _submodule("linalg", **_mirror(np.linalg)), _submodule("fft", **_mirror(np.fft))
cuda = _submodule(
    "cuda", Device=Device, Stream=object, runtime=types.SimpleNamespace(getDeviceCount=lambda: 2)
)
cuda.device = _submodule("cuda.device", Device=Device)
__all__ = [*_public, *_OWN, "RawModule", "cuda"]
