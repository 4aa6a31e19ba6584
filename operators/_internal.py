"""What the solvers and tools use of the operators, beyond their public names."""

from stepsizes.operators._adapters import adapt, adapt_preconditioner, is_matrix
from stepsizes.operators._base import BaseOperator
from stepsizes.operators._checks import asymmetry
from stepsizes.operators._functions import ComplexOutputError, UserFunction

__all__ = [
    "BaseOperator",
    "ComplexOutputError",
    "UserFunction",
    "adapt",
    "adapt_preconditioner",
    "asymmetry",
    "is_matrix",
]
