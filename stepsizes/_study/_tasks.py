"""Problems of every form, made ready for any method and for one stopping test."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from stepsizes import problems
from stepsizes._arguments import suggestion
from stepsizes._descent.feasible import feasible_set
from stepsizes._nonlinear.start import Start
from stepsizes._study._labels import distinct, labelled
from stepsizes.operators._arrays import Array, Ranks, backend_of, common_space, shape_of
from stepsizes.operators._internal import Operand, adapt, checked


@dataclass(frozen=True)
class Options:
    """The arguments of `compare` that shape its problems."""

    rtol: float
    atol: float
    n: int | None
    seed: int
    solver: str | None


class Task:
    """A problem as functions of flat vectors on its own backend.

    Attributes
    ----------
    kind : {"linear", "objective", "equations"}
    solvers : tuple of str
        Those that may run it, the preferred one first.
    residual : callable
        Gives A x - b, the gradient, or F(x).
    tolerance : float
        What `norm` must fall to.
    """

    def __init__(self, label: str, problem: Any, options: Options) -> None:
        self.label, self.kind = label, _kind_of(problem, options.solver)
        self.hessp: Callable[[Array, Array], Array] | None = None
        self.bounds = getattr(problem, "bounds", None) if self.kind == "objective" else None
        self.solvers: tuple[str, ...]
        self.residual: Callable[[Array], Array]
        if self.kind == "linear":
            self.solvers = (options.solver,) if options.solver else ("solve", "minimize")
            self._take_system(problem)
        elif self.kind == "objective":
            self.solvers, self.start = ("minimize",), Start(problem.x0, Ranks(), None)
            self._take_objective(problem)
        else:
            self.solvers, self.start = ("root",), Start(problem.x0, Ranks(), None)
            self.residual = lambda x: self.flat(problem.residual(self.start.shaped(x)))
        with self.start:
            vectors, shape = self.start.vectors, self.start.shape
            self.region = feasible_set(self.bounds, None, None, vectors, shape)
            self.x0 = self.region.nearest(self.start.x)
            first = self.norm(self.x0)
        if not math.isfinite(first):
            raise ValueError("Its residual or gradient is not finite at the start.")
        self.tolerance = max(options.rtol * first, options.atol)

    def flat(self, values: Any) -> Array:
        """An array of any shape, or a NumPy one, as a vector of this problem."""
        space = self.start.vectors.space
        return space.xp.reshape(space.convert(values, "The vector"), (-1,))

    def norm(self, x: Array) -> float:
        """The 2-norm of the residual or projected gradient, freshly computed at `x`."""
        return self.start.vectors.norm(self.region.projected(x, self.residual(x), 1.0))

    def _take_system(self, problem: Any) -> None:
        shape = shape_of(problem.b, "b")
        operator = Operand.of(problem.A, "A", shape)
        if (operator.count_columns(shape) or 1) > 1:
            raise ValueError("It has many right-hand sides; make a problem of each.")
        space = common_space({"b": problem.b, "x0": problem.x0}, (operator.dtype,))
        b = space.convert(problem.b, "b")
        x0 = space.xp.zeros_like(b) if problem.x0 is None else space.convert(problem.x0, "x0")
        self.start = Start(space.xp.reshape(x0, shape), Ranks(), None)
        # Checked and analysed here, the matrix costs no method any time to set up. Unlike
        # `as_operator`, this lets no run change the next one.
        self.A, self.b = checked(operator.operator), b
        self.product = operator.bind(self.start.vectors, "A", False).exact
        quadratic = problems.Quadratic(_Product(self.product), self.flat(b))
        self.residual, self.fun_and_jac = quadratic.jac, quadratic.fun_and_jac
        self.hessp = lambda x, v: self.product(v)

    def _take_objective(self, problem: Any) -> None:
        shaped, hess = self.start.shaped, getattr(problem, "hess", None)
        both = getattr(problem, "fun_and_jac", lambda x: (problem.fun(x), problem.jac(x)))

        def fun_and_jac(x: Array) -> tuple[Array, Array]:
            value, gradient = both(shaped(x))
            return value, self.flat(gradient)

        def bound(matrix: Any) -> Callable[[Array], Array]:
            hessian = adapt(matrix, "hess", self.start.shape)
            return hessian._bind(self.start.vectors, "hess", False).apply

        self.fun_and_jac, self.residual = fun_and_jac, lambda x: fun_and_jac(x)[1]
        if callable(hess) and not hasattr(hess, "shape"):
            self.hessp = lambda x, v: bound(hess(shaped(x)))(v)
        elif hess is not None:
            constant = bound(hess)
            self.hessp = lambda x, v: constant(v)
        elif getattr(problem, "hessp", None) is not None:
            self.hessp = lambda x, v: self.flat(problem.hessp(shaped(x), shaped(v)))


@dataclass(frozen=True)
class _Product:
    multiply: Callable[[Array], Array]

    def __matmul__(self, x: Array) -> Array:
        return self.multiply(x)


def tasks_from(given: Any, options: Options) -> list[Task]:
    """Read and check every problem, so that a bad one is refused before any run."""
    items = labelled(given, "problems")
    if options.n is not None and not any(_is_built_in(item) for _, item in items):
        raise ValueError("n sets the size of built-in problems, but none is given by name.")
    labels = [_name_of(item) if label is None else label for label, item in items]
    tasks = []
    for label, (_, item) in zip(distinct(labels), items, strict=True):
        problem = _load(item, options)
        try:
            tasks.append(Task(label, problem, options))
        except (TypeError, MemoryError):
            raise
        except Exception as error:  # the user's own functions may raise anything
            raise ValueError(f"Problem {label!r}: {error}") from error
    return tasks


def _name_of(item: Any) -> str:
    if isinstance(item, str | os.PathLike):
        return os.fspath(item)
    name = getattr(item, "name", None)
    if isinstance(name, str) and name != "unnamed" and not backend_of(item):
        return name
    return "matrix" if backend_of(item) else type(item).__name__


def _is_built_in(item: Any) -> bool:
    return isinstance(item, str) and item.lower() in problems.names() and not Path(item).is_file()


def _load(item: Any, options: Options) -> Any:
    """The problem that a name, a file or a matrix stands for."""
    if _is_built_in(item):
        return problems.get(item, options.n, seed=options.seed)
    if isinstance(item, str | os.PathLike):
        if not Path(item).exists():
            hint = suggestion(os.fspath(item), problems.names())
            raise FileNotFoundError(f"{item} is neither a file nor a built-in problem.{hint}")
        item = problems.read_matrix(item)
    if hasattr(item, "x0") or not hasattr(item, "shape"):
        return item
    operand = Operand.of(item, "A", None)
    space = common_space({"A": operand.array}, (operand.dtype,))
    ones = space.xp.ones(operand.shape[0], dtype=space.dtype, device=space.device)
    with np.errstate(all="ignore"):
        return SimpleNamespace(A=operand.operator, b=operand.operator @ ones, x0=None)


def _kind_of(problem: Any, solver: str | None) -> str:
    if isinstance(problem, type):
        raise TypeError(f"A problem must be an instance: pass {problem.__name__}().")
    is_objective = isinstance(problem, problems.Objective)
    # An objective's own A and b may be data, as in a regression, and not its normal equations.
    is_system = isinstance(problem, problems.Quadratic) or solver == "solve" or not is_objective
    if isinstance(problem, problems.LinearProblem) and is_system:
        return "linear"
    if is_objective:
        return "objective"
    if isinstance(problem, problems.Equations):
        return "equations"
    raise TypeError(
        "A problem must be a name, a file, an array or sparse matrix, or an object with x0 and "
        f"either A and b, fun and jac, or residual; but got {problem!r:.60}."
    )
