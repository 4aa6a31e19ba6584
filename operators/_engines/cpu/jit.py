"""How the kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts, for which threads would contend.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Numba's cache notices edits to a kernel's own file only, and ignores bounds checking.
_VERSION = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))),
    bool(numba.config.BOUNDSCHECK),
)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL."""
    function.__qualname__ += f"_{_VERSION:08x}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(Function, compiled)
    # A full disk or a damaged cache file must cost a compilation, not the solve.
    cache = compiled._cache
    cache.load_overload = _forgiving(cache.load_overload)
    cache.save_overload = _forgiving(cache.save_overload)
    return cast(Function, compiled)


def prepared(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Fix a kernel's leading arguments; an integer follows. Calls then skip Numba's dispatch."""
    dispatcher: Any = function
    signature = tuple(map(numba.typeof, (*arguments, 0)))
    return partial(dispatcher.compile(signature), *arguments)


def _forgiving(access: Callable[..., Any]) -> Callable[..., Any]:
    def attempt(*arguments: Any) -> Any:
        try:
            return access(*arguments)
        except Exception:
            return None

    return attempt


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A `subroutine` with one caller. Merged into it, it is not compiled twice."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def overload(generic: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give `generic` an implementation, chosen by its arguments' types at compile time."""
    decorator = extending.overload(generic, jit_options=_OPTIONS, strict=False)
    return cast(Callable[[Function], Function], decorator)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function by the LLVM instructions that it stands for."""
    return cast(Callable[..., Any], extending.intrinsic(prefer_literal=True)(definition))
