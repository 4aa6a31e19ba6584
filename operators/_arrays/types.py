"""Type names shared by the three packages."""

from typing import Any, TypeAlias

# The array API has no static types that every backend satisfies.
Array: TypeAlias = Any
Namespace: TypeAlias = Any
DType: TypeAlias = Any
Sparse: TypeAlias = Any
"""A SciPy matrix in CSR format."""
