"""The methods of a comparison, and which of them run on which problem."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from stepsizes._arguments import suggestion
from stepsizes._descent.api import minimize
from stepsizes._methods import BY_SOLVER, choose_method, methods, name_of
from stepsizes._study._baselines import BASELINES, baseline_named, run_baseline
from stepsizes._study._labels import distinct, labelled
from stepsizes._study._runs import Outcome, run_method
from stepsizes._study._tasks import Task

_EVERY_NAME = (*methods(), *BASELINES)


@dataclass(frozen=True)
class Entrant:
    """A method and the solvers that run it. One that came with "all" skips what it cannot run."""

    label: str
    method: Any
    solvers: tuple[str, ...]
    is_optional: bool = False

    def solver_for(self, task: Task) -> str | None:
        """The solver that runs it on this task, if any does."""
        return next((solver for solver in task.solvers if solver in self.solvers), None)

    def enters(self, task: Task) -> bool:
        """Whether it gets a row for this task."""
        if not self.is_optional:
            return True
        if task.solvers[0] not in self.solvers:
            return False
        if task.solvers[0] != "minimize" or self.method in BASELINES:
            return True
        return _minimize_takes(self.method, task.hessp is not None, not task.region.is_free)

    def run(self, task: Task, maxiter: int) -> Outcome:
        """Run it once."""
        solver = self.solver_for(task)
        if solver is None:
            needs = " and ".join(self.solvers)
            return Outcome("not_applicable", f"It is for {needs}, not {task.solvers[0]}.")
        if isinstance(self.method, str) and self.method in BASELINES:
            return run_baseline(self.method, task, maxiter)
        return run_method(self.method, solver, task, maxiter)


def entrants_from(given: Any) -> list[Entrant]:
    """Check every method, and put each built-in one that is not yet named in place of "all"."""
    items = labelled("all" if given is None else given, "methods")
    named = [(label, item) for label, item in items if not _means_all(item)]
    entrants = [_entrant(label, item) for label, item in named]
    if len(named) < len(items):
        present = [entrant.method for entrant in entrants if isinstance(entrant.method, str)]
        rest = (_entrant(None, name) for name in _EVERY_NAME if name not in present)
        entrants += [replace(entrant, is_optional=True) for entrant in rest]
    labels = distinct([entrant.label for entrant in entrants])
    return [replace(one, label=label) for one, label in zip(entrants, labels, strict=True)]


def _means_all(method: Any) -> bool:
    return isinstance(method, str) and method.lower() == "all"


def _entrant(label: str | None, method: Any) -> Entrant:
    solvers = []
    if isinstance(method, str):
        name = method = baseline_named(method) or method.lower().replace("_", "-")
        solvers = [BASELINES[name][0]] if name in BASELINES else []
    else:
        name = name_of(method)
    for solver in BY_SOLVER:
        with suppress(ValueError, TypeError):
            choose_method(method, solver)
            solvers.append(solver)
    if solvers:
        return Entrant(name if label is None else label, method, tuple(solvers))
    if isinstance(method, str):
        raise ValueError(
            f"The method {name!r} is unknown.{suggestion(name, _EVERY_NAME)} The names are: "
            f"all, auto, {', '.join(_EVERY_NAME)}."
        )
    if isinstance(method, type):
        raise TypeError(f"A method must be an instance: pass {method.__name__}().")
    raise TypeError(f"A method must be a name, a rule or a direction, but got {method!r:.60}.")


@cache
def _minimize_takes(name: str, has_hessian: bool, has_bounds: bool) -> bool:
    """Try it on a small bowl: what a rule needs shows only in what it reads."""
    scales = np.geomspace(1, 100, 10)
    try:
        minimize(
            lambda x: (x @ (scales * x) / 2, scales * x),
            np.ones(scales.size),
            jac=True,
            hess=np.diag(scales) if has_hessian else None,
            bounds=(-2, 2) if has_bounds else None,
            method=name,
            maxiter=20,
        )
    except ValueError:
        return False
    return True
