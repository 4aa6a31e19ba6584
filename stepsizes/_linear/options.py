"""The checked arguments of a solve, apart from A, b and x0."""

import math
from typing import Any, NamedTuple

from stepsizes._arguments import count, number, optional_workers
from stepsizes._linear.check import Tolerances
from stepsizes._methods import choose_method, is_auto
from stepsizes._monitor import Callback
from stepsizes.operators._arrays import Array, Ranks, Vectors
from stepsizes.operators._preconditioners import checked_name
from stepsizes.rules import Rule, SafeguardedBB

TOL_HINT = "Use rtol for a tolerance relative to |b|, or atol for an absolute one."


class Method(NamedTuple):
    """How to solve. A `LinearSolver` keeps this from call to call."""

    name: str
    rule: Rule | SafeguardedBB | None
    """None is CG."""
    is_auto: bool
    chooses_preconditioner: bool
    """Whether that is left to the library."""
    M: Any
    """The user's own preconditioner, or None."""
    named: str | None
    """The name of the built-in one that the user has asked for, or None."""
    check: bool
    workers: int | None
    ranks: Ranks
    first_step: float | None = None
    check_every: int = 1
    near_null: Array = None
    is_reused: bool = False
    """Whether more solves are expected to follow."""
    needs_definite: bool = False
    """Whether the first sign that A is indefinite ends the solve, for a caller who can shift A."""

    @property
    def key(self) -> tuple[Any, ...]:
        """What is set up under one method serves those with the same key."""
        kind = self.named, self.M is None, self.is_auto, self.rule is None
        return *kind, self.check, self.workers


def checked_method(method: Any, M: Any, check: Any, workers: Any, ranks: Ranks) -> Method:
    """The user's arguments on how to solve, or an error that names the wrong one."""
    name, rule = choose_method(method, "solve")
    M, named = (None, checked_name(M.lower())) if isinstance(M, str) else (M, None)
    chooses = (automatic := is_auto(method)) and M is None and named is None
    rest = bool(check), optional_workers(workers), ranks
    return Method(name, rule, automatic, chooses, M, named, *rest)


class Request(NamedTuple):
    """How far to solve, and who watches."""

    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    callback: Callback | None = None
    history: bool = False
    progress: bool = False
    projects: bool = False
    """Whether the solve may start from earlier solutions, and add to them."""
    accepts_rounding: bool = False
    """Whether an x at rounding level succeeds even though a tolerance is given."""
    is_bare: bool = False
    """Whether only the stopping test is wanted: no error estimate, probes or shortest solution."""
    seeks_null_vector: bool = False
    """Then a singular system returns a null vector of length 1 in place of x."""

    @property
    def is_default(self) -> bool:
        """Whether no tolerance is given."""
        return self.rtol is None and not self.atol

    def tolerances(self, eps: float, is_auto: bool) -> Tolerances:
        """With the default filled in."""
        rtol, is_default = math.sqrt(eps) if self.rtol is None else self.rtol, self.is_default
        accepts, aim = is_default or self.accepts_rounding, eps if self.rtol is None else rtol
        return Tolerances(rtol, self.atol, is_default, accepts, is_auto, aim)

    @property
    def is_watched(self) -> bool:
        """Whether anyone sees the iterations."""
        return self.callback is not None or bool(self.history or self.progress)

    def limit(self, vectors: Vectors) -> int:
        """By default SciPy's, raised for small systems, on which a rule may need many times n."""
        return max(10 * vectors.total_size, 10_000) if self.maxiter is None else self.maxiter

    def for_derivative(self, vectors: Vectors) -> "Request":
        """The default, since no one looks at the residual of a derivative."""
        maxiter = max(self.maxiter or 0, Request().limit(vectors))
        return Request(maxiter=maxiter, seeks_null_vector=True)


def checked_request(rtol: Any, atol: Any, maxiter: Any, *watching: Any, **rest: Any) -> Request:
    """The user's tolerances, limit and monitoring, or an error that names the wrong one."""
    rtol = None if rtol is None else number("rtol", rtol)
    maxiter = None if maxiter is None else count("maxiter", maxiter)
    return Request(rtol, number("atol", atol), maxiter, *watching, **rest)
