"""What the solvers and tools use of the operators, beyond their public names."""

from stepsizes.operators._adapters import adapt, checked, is_matrix
from stepsizes.operators._checks import probe
from stepsizes.operators._functions import ComplexOutputError, UserFunction
from stepsizes.operators._matrix import SINGLE_ASYMMETRY, allowed_asymmetry, relative_asymmetry
from stepsizes.operators._operand import Operand
from stepsizes.operators._pattern import Pattern
from stepsizes.operators._probing import Probing, wrong_rows
from stepsizes.operators._recovery import Recovered, Recovery
from stepsizes.operators._stack import Stack, is_stack

__all__ = [
    "SINGLE_ASYMMETRY",
    "ComplexOutputError",
    "Operand",
    "Pattern",
    "Probing",
    "Recovered",
    "Recovery",
    "Stack",
    "UserFunction",
    "adapt",
    "allowed_asymmetry",
    "checked",
    "is_matrix",
    "is_stack",
    "probe",
    "relative_asymmetry",
    "wrong_rows",
]
