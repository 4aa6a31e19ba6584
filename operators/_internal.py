"""What the solvers and tools use of the operators, beyond their public names."""

from stepsizes.operators._adapters import adapt as adapt, checked as checked, is_matrix as is_matrix
from stepsizes.operators._checks import probe as probe
from stepsizes.operators._functions import (
    ComplexOutputError as ComplexOutputError,
    UserFunction as UserFunction,
)
from stepsizes.operators._matrix import (
    SINGLE_ASYMMETRY as SINGLE_ASYMMETRY,
    allowed_asymmetry as allowed_asymmetry,
    relative_asymmetry as relative_asymmetry,
)
from stepsizes.operators._operand import Operand as Operand
from stepsizes.operators._pattern import Pattern as Pattern
from stepsizes.operators._probing import (
    ROUGH_AGREEMENT as ROUGH_AGREEMENT,
    Probing as Probing,
    wrong_rows as wrong_rows,
)
from stepsizes.operators._recovery import Recovered as Recovered, Recovery as Recovery
from stepsizes.operators._stack import Stack as Stack, is_stack as is_stack
from stepsizes.operators._validation import (
    checked_sides as checked_sides,
    require_size as require_size,
)
