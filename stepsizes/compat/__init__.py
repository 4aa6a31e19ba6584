"""Drop-in replacements that follow SciPy's conventions."""

from stepsizes.compat._cg import cg
from stepsizes.compat._minimizer import minimizer

__all__ = ["cg", "minimizer"]
