"""Threaded, vectorised CPU kernels for large NumPy arrays.

Importing this package is free; importing its modules loads Numba. Ask `numba_works` first.
"""

import warnings
from functools import cache

# Below this many unknowns a whole solve takes less time than loading Numba.
SMALLEST_SIZE = 8000
# Below this length a second thread wakes too late to help with one vector operation.
THREADED_SIZE = 150_000


@cache
def numba_works() -> bool:
    """Load Numba, and return whether it can compile."""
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
