"""Fast, verified gradient methods with Barzilai-Borwein step sizes and their descendants."""

from stepsizes import (
    _old_pickles,
    _pickles,
    compat,
    directions,
    line_searches,
    operators,
    plot,
    problems,
    rules,
)
from stepsizes._descent.api import minimize
from stepsizes._descent.gradient_check import GradientReport, check_gradient
from stepsizes._equations.api import root
from stepsizes._linear.api import solve
from stepsizes._linear.linear_solver import LinearSolver
from stepsizes._methods import methods
from stepsizes._result import History, Result, State
from stepsizes._status import ConvergenceWarning, Status
from stepsizes._study._compare import compare
from stepsizes._study._comparison import Comparison

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "GradientReport",
    "History",
    "LinearSolver",
    "Result",
    "State",
    "Status",
    "check_gradient",
    "compare",
    "compat",
    "directions",
    "line_searches",
    "methods",
    "minimize",
    "operators",
    "plot",
    "problems",
    "root",
    "rules",
    "solve",
]

_pickles.register()
_old_pickles.register()
