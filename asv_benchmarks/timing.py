"""What the asv benchmarks share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import stepsizes as ss
from asv_benchmarks.peers.race import race

ROUNDS = int(os.environ.get("STEPSIZES_ROUNDS", "3"))


class Timed:
    """A benchmark of one solver call, which must succeed."""

    number, repeat, rounds, warmup_time = 1, (3, 10, 2.0), 2, 0

    def prepare(self, solver, *arguments, **options):
        self._call = partial(solver, *arguments, **options)
        self._call(maxiter=3)  # compiles or loads the kernels

    def run(self):
        result = self._call()
        assert result.success, result.message
        return result


class Contest(NamedTuple):
    """One job for us and for a peer, and the test of either's answer."""

    ours: Callable
    theirs: Callable
    is_right: Callable

    def laps(self, rounds=3):
        """Our best lap and theirs, after one run to compile."""
        self.ours()
        contestants = {"ours": self.ours, "theirs": self.theirs}
        return race(contestants, self.is_right, rounds).values()


class Contested(ABC):
    """Benchmarks of `contests`. The ratio to the peer survives a machine's changing load."""

    param_names = ["case"]
    number, repeat, rounds, warmup_time = 1, (3, 10, 2.0), 2, 0

    @property
    @abstractmethod
    def contests(self):
        """For each name, a function that makes the `Contest`."""

    def setup(self, name):
        self.contest = self.contests[name]()
        assert self.contest.is_right(self.contest.ours())

    def time_ours(self, name):
        self.contest.ours()

    def track_ratio(self, name):
        contestants = {"ours": self.contest.ours, "theirs": self.contest.theirs}
        ours, theirs = race(contestants, rounds=ROUNDS).values()
        return ours.seconds / theirs.seconds

    track_ratio.unit = "times the peer's time"


def solves(A, b, rtol):
    """The test of a solution or a result."""

    def passes(x):
        # The peers stop on a recursively updated residual, so their true one may be a little
        # higher.
        residual = b - A @ getattr(x, "x", x).astype(np.promote_types(b.dtype, float))
        return np.linalg.norm(residual) <= 1.1 * rtol * np.linalg.norm(b)

    return passes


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
        return cg(same, flat, rtol=rtol, M=jacobi, maxiter=100_000)[0]

    return Contest(
        lambda: ss.solve(A, b, rtol=rtol, **options).x.ravel(), theirs, solves(same, flat, rtol)
    )
