"""Threaded, vectorised CPU kernels for large NumPy arrays.

Importing this package is free; importing its modules loads Numba. Ask `numba_works` first.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

from stepsizes.operators._arrays.machine import fits_in_memory, free_address_space

# Below this many unknowns a whole solve takes less time than loading Numba.
SMALLEST_SIZE = 8000
# Below this length, threads gain too little on the vector work around a function to load Numba.
THREADED_SIZE = 150_000
# Measured with Numba 0.68 on x86-64 Linux, and rounded up. Importing it maps 168 MiB. A first solve
# with multigrid on two threads maps 240 more, and together they leave 160 MiB resident.
_IMPORT_MAPS, _COMPILING_MAPS, _RESIDENT = 180 * 2**20, 250 * 2**20, 160 * 2**20


def numba_works() -> bool:
    """Load Numba, and return whether it can compile. A true answer holds for good."""
    if _numba_imports.cache_info().currsize or _has_room():
        return _numba_imports()
    warnings.warn(
        "Too little memory is left to load Numba, so stepsizes uses its slower array-API path, "
        "without multigrid. Free some memory, or raise the limit (ulimit -v).",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As a kernel, for a function whose module must not import Numba."""
    from stepsizes.operators._engines.cpu.jit import kernel

    return kernel(function)


def is_loaded() -> bool:
    """Whether `numba_works` has been asked, and has said yes."""
    return bool(_numba_imports.cache_info().currsize) and _numba_imports()


def _has_room() -> bool:
    """LLVM ends the process when an allocation fails, so this is asked beforehand."""
    mapped = _COMPILING_MAPS + _IMPORT_MAPS * ("numba" not in sys.modules)
    return free_address_space() > mapped and fits_in_memory(_RESIDENT)


@cache
def _numba_imports() -> bool:
    try:
        import numba
    except Exception as error:  # a broken install raises more than ImportError
        warnings.warn(
            f"Numba failed to import ({error}), so stepsizes uses its slower array-API path. "
            "Reinstall numba to get the fused kernels back.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return not numba.config.DISABLE_JIT
