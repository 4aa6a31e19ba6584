"""What the asv benchmarks share."""

import contextlib
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import stepsizes as ss
from asv_benchmarks.race import Lap, race

ROUNDS = int(os.environ.get("STEPSIZES_ROUNDS", "3"))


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

    rivals = "SciPy", "PETSc", "direct", "PARDISO", "CHOLMOD"

    def laps(self):
        """Each one's best lap, after one run of ours to compile."""
        self.ours()
        contestants = {"ours": self.ours, self.peer: self.theirs} | (self.others or {})
        # Counts need no second round, and a slow peer's time needs no precision.
        return race(contestants, self.is_right, ROUNDS if "seconds" in self.unit else 1, patience=3)


def evaluations(result):
    return result.nfev if result.success else np.inf


def in_counts(ours, theirs, peer):
    """A contest of two functions that give their evaluations, or infinity if they fail."""
    runs = (lambda count=count: Lap(count(), None) for count in (ours, theirs))
    return Contest(*runs, lambda _: True, peer, unit="evaluations")


class Suite:
    """asv's benchmarks for each of the `cases`. With `room`, the gate holds its counts too."""

    param_names, room, gated = ["case"], None, []
    number, repeat, rounds, warmup_time = 1, (3, 10, 2.0), 2, 0

    def __init_subclass__(cls):
        if isinstance(getattr(cls, "cases", None), dict):
            cls.params = [list(cls.cases)]
        Suite.gated += [cls] * bool(cls.room)

    def setup(self, *names):
        self.case = self.cases[names[0]]()


class Timed(Suite):
    """A benchmark of one solver call, which must succeed."""

    def prepare(self, solver, *arguments, **options):
        self._call = partial(solver, *arguments, **options)
        self._call(maxiter=3)  # compiles or loads the kernels

    def run(self):
        result = self._call()
        assert result.success, result.message
        return result


def tracked(count, unit):
    """The benchmark of a count of a suite's result, which must be a success."""

    def track(self, *_):
        assert self.case.success, self.case.message
        return int(getattr(self.case, count))

    track.unit = unit
    return track


class Contested(Suite, ABC):
    """Its cases are contests. The ratio to the peer survives a machine's changing load."""

    @property
    @abstractmethod
    def cases(self):
        """Being abstract keeps asv from running this class."""

    def setup(self, name):
        super().setup(name)
        assert self.case.is_right(self.case.ours())

    def time_ours(self, name):
        self.case.ours()

    def track_ratio(self, name):
        ours, theirs = race(
            {"ours": self.case.ours, "theirs": self.case.theirs}, rounds=ROUNDS
        ).values()
        return ours.cost / theirs.cost

    track_ratio.unit = "times the peer's time"


def solves(A, b, rtol):
    """The test of a solution or a result."""

    def passes(x):
        # The peers stop on a recursively updated residual, so their true one may be a little
        # higher.
        residual = b - A @ getattr(x, "x", x).astype(np.promote_types(b.dtype, float))
        return np.linalg.norm(residual) <= 1.1 * rtol * np.linalg.norm(b)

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


def against_cg(A, b, rtol=1e-6, **options):
    """`solve` beside SciPy's `cg`, which gets Jacobi where the diagonal varies much.

    A function takes arrays of the shape of `b`.
    """
    flat, M = b.ravel(), None
    if not hasattr(A, "shape"):
        same = LinearOperator((b.size,) * 2, lambda v: A(v.reshape(b.shape)).ravel(), dtype=b.dtype)
    elif sparse.issparse(same := A) and np.ptp(diagonal := A.diagonal().real) > diagonal.min():
        M = diagonal

    def theirs():
        jacobi = None if M is None else sparse.diags_array(1 / M)
        return patient_cg(same, flat, rtol=rtol, M=jacobi)

    return Contest(
        lambda: ss.solve(A, b, rtol=rtol, **options).x.ravel(), theirs, solves(same, flat, rtol)
    )
