"""Test problems on any array backend, and readers for matrix files.

Examples
--------
>>> from stepsizes import problems
>>> problem = problems.get("mgh21", n=1000)
>>> problems.describe(problem.name)
'Extended Rosenbrock: the curved valley on each pair of variables.'
>>> value, gradient = problem.fun_and_jac(problem.x0)
>>> round(float(value))
12100
"""

# Importing a family enters its problems in the catalogue.
from stepsizes.problems import (  # noqa: F401
    _applications,
    _coupled,
    _equations,
    _extended,
    _mgh,
    _nqp,
    _quadratics,
    _separable,
)
from stepsizes.problems._base import Quadratic
from stepsizes.problems._catalogue import describe, get, names
from stepsizes.problems._protocols import Equations, LinearProblem, Objective
from stepsizes.problems.files import read_matrix, read_vector, write_vector

__all__ = [
    "Equations",
    "LinearProblem",
    "Objective",
    "Quadratic",
    "describe",
    "get",
    "names",
    "read_matrix",
    "read_vector",
    "write_vector",
]
