"""Contests between us and a peer."""

import contextlib
import os
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import stepsizes as ss
from asv_benchmarks.race import Lap, race

ROUNDS = int(os.environ.get("STEPSIZES_ROUNDS", "3"))


def each(function, makers):
    """A case for each thing that is made."""
    return {name: lambda make=make: function(make()) for name, make in makers.items()}


def given(function, things):
    """A case for each value of a dict, or for each of some names or numbers."""
    named = things if isinstance(things, dict) else {str(own): own for own in things}
    return {name: partial(function, own) for name, own in named.items()}


def by_name(*makers):
    return {own.__name__: own for own in makers}


def work_of(answer):
    """The cells that describe one of our results."""
    if not isinstance(answer, ss.Result):
        return {}
    if answer.nfev:
        return {"evaluations": answer.nfev}
    return {"n": f"{answer.x.size:,}", "chose": f"{answer.preconditioner or 'none'} ({answer.nit})"}


class Contest(NamedTuple):
    """One job for us and for a peer, and the test of either's answer."""

    ours: Callable
    theirs: Callable
    is_right: Callable
    peer: str = "SciPy"
    others: dict | None = None
    """Further contestants. Those among `rivals` count towards the best peer."""
    unit: str = "seconds"
    facts: Callable = work_of
    named: tuple = ()
    """Those of the others that compile kernels of their own, and so get a first run too."""

    rivals = "SciPy", "PETSc", "direct", "PARDISO", "CHOLMOD"

    def laps(self):
        """Each one's best lap, after one run of ours to compile."""
        self.ours()
        contestants = {"ours": self.ours, self.peer: self.theirs} | (self.others or {})
        for name in self.named:
            contestants[name]()
        # Counts need no second round, and a slow peer's time needs no precision.
        return race(contestants, self.is_right, ROUNDS if "seconds" in self.unit else 1, patience=3)


class Counted:
    """A function that counts its calls."""

    def __init__(self, function):
        self._function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self._function(x)


def evaluations(result):
    return result.nfev if result.success else np.inf


def in_counts(ours, theirs, peer):
    """A contest of two functions that give their evaluations, or infinity if they fail."""
    runs = (lambda count=count: Lap(count(), None) for count in (ours, theirs))
    return Contest(*runs, lambda _: True, peer, unit="evaluations")


def solves(A, b, rtol):
    """The test of a solution or a result."""

    def passes(x):
        # The peers stop on a recursively updated residual, so their true one may be a little
        # higher.
        x = np.asarray(getattr(x, "x", x), np.promote_types(b.dtype, float)).ravel()
        return np.linalg.norm(b - A @ x) <= 1.1 * rtol * np.linalg.norm(b)

    return passes


def patient_cg(A, b, x0=None, *, until=None, **options):
    """SciPy's `cg`. It gives up at a time `until`, by default after 15 seconds."""
    until = until or time.perf_counter() + 15

    def watch(_):
        if time.perf_counter() > until:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        return cg(A, b, x0, callback=watch, **options)[0]
    return 0 * b


def as_scipys(A, b):
    if hasattr(A, "shape"):
        return A
    return LinearOperator((b.size,) * 2, lambda v: A(v.reshape(b.shape)).ravel(), dtype=b.dtype)


def against_cg(A, b, rtol=1e-6, **options):
    """`solve` beside SciPy's `cg`, which gets Jacobi where the diagonal varies much.

    A function takes arrays of the shape of `b`.
    """
    same, M = as_scipys(A, b), None
    if sparse.issparse(A) and np.ptp(diagonal := A.diagonal().real) > diagonal.min():
        M = sparse.diags_array(1 / diagonal)
    ours = partial(ss.solve, A, b, rtol=rtol, **options)
    theirs = partial(patient_cg, same, b.ravel(), rtol=rtol, M=M)
    return Contest(ours, theirs, solves(same, b.ravel(), rtol))
