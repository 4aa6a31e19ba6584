"""What the solvers and tools use of the operators, beyond their public names."""

from stepsizes.operators._adapters import adapt, adapt_preconditioner, checked, is_matrix
from stepsizes.operators._base import BaseOperator, Ledger
from stepsizes.operators._checks import probe
from stepsizes.operators._dirichlet import symmetric_form
from stepsizes.operators._functions import ComplexOutputError, UserFunction
from stepsizes.operators._matrix import Matrix
from stepsizes.operators._recovery import Recovery

__all__ = [
    "BaseOperator",
    "ComplexOutputError",
    "Ledger",
    "Matrix",
    "Recovery",
    "UserFunction",
    "adapt",
    "adapt_preconditioner",
    "checked",
    "is_matrix",
    "probe",
    "symmetric_form",
]
