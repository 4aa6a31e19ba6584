"""Threaded, vectorised CPU kernels for large NumPy arrays.

Importing this package is free; importing its modules loads Numba. Ask `pays_off` first.
"""

import warnings
from functools import cache

# Below this many unknowns a whole solve takes less time than loading Numba.
SMALLEST_SIZE = 8000


def pays_off(size: int) -> bool:
    """Whether vectors of this length should, and can, go through the kernels."""
    return size >= SMALLEST_SIZE and _numba_works()


@cache
def _numba_works() -> bool:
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
