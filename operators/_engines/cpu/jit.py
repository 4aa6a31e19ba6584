"""How the kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils

from stepsizes.operators._engines.cpu.cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts, for which threads would contend.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_ENTRIES: dict[Any, Callable[..., Any]] = {}


@cache
def _version(folder: Path) -> int:
    """Numba's cache notices edits to a kernel's own file only, and ignores bounds checking.

    Two versions of Numba would also give their files the same names.
    """
    paths = sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")})
    settings = f"{numba.__version__} {bool(numba.config.BOUNDSCHECK)}".encode()
    return zlib.crc32(b"".join(map(Path.read_bytes, paths)) + settings)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL."""
    function.__qualname__ += f"_{_version(Path(function.__code__.co_filename).parent):08x}"
    compile_lazily = numba.njit(nogil=True, **_OPTIONS)
    try:
        compiled = compile_lazily(function)
        enable_cache(compiled)
    except (RuntimeError, AttributeError):
        # No folder is writable, or Numba has changed its cache: each process compiles for itself.
        compiled = compile_lazily(function)
    return cast(Function, compiled)


def entry(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A kernel for arguments of exactly the examples' types. Calls skip Numba's dispatch."""
    key = function, _kind(examples)
    if key not in _ENTRIES:
        dispatcher: Any = function
        _ENTRIES[key] = dispatcher.compile(tuple(map(numba.typeof, examples)))
    return _ENTRIES[key]


def _kind(value: Any) -> Any:
    """All that Numba's type of a value depends on. Finding the type itself takes far longer."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A `subroutine` with one caller, which is typed and lowered as part of that caller."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def overload(generic: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give `generic` an implementation, chosen by its arguments' types at compile time."""
    decorator = extending.overload(generic, jit_options=_OPTIONS, strict=False)
    return cast(Callable[[Function], Function], decorator)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function by the LLVM instructions that it stands for."""
    return cast(Callable[..., Any], extending.intrinsic(prefer_literal=True)(definition))


def call(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    """Within an `intrinsic`, emit a call of one of LLVM's functions or of the process's."""
    form = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, form, name), arguments)
