"""Whole simulation jobs, by one `LinearSolver` with default settings.

A job runs once, and its systems are recorded. So the times are those of the solver alone, and all
solvers get the same systems.
"""

from functools import partial

import numpy as np
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import simulations

RTOL = 1e-8


class Ours:
    """A solver takes each matrix by `update`, and each right-hand side by `solve`."""

    def __init__(self, **options):
        self._options, self._solver, self.results = options, None, []

    def update(self, A):
        if self._solver is None:
            self._solver = ss.LinearSolver(A, **self._options)
        else:
            self._solver.update(A)

    def solve(self, b, x0):
        result = self._solver.solve(b, x0, rtol=RTOL)
        self.results.append((result.status, result.nit, result.preconditioner))
        return result.x


def recorded(job):
    """Each matrix of a job, with the right-hand sides and starts that follow it."""
    systems, factor = [], None

    def solver(A):
        nonlocal factor
        systems.append((sparse.csr_array(A), calls := []))
        factor = factor or ss.operators.Cholesky(A)
        factor.update(A)

        def solve(b, x0=None):
            calls.append((b.copy(), None if x0 is None else x0.copy()))
            return factor @ b

        return solve

    job(solver)
    return systems


def replayed(systems, solver):
    """Solve them all, and return the solver and its last answer."""
    for A, calls in systems:
        solver.update(A)
        for b, x0 in calls:
            x = solver.solve(b, x0)
    return solver, x


def is_right(systems, x):
    """On the ill-conditioned jobs, rounding keeps any solver from the tolerance."""
    A, calls = systems[-1]
    b = calls[-1][0]
    rounding = 4 * np.finfo(float).eps * np.linalg.norm(abs(A) @ abs(x))
    return np.linalg.norm(b - A @ x) <= max(2 * RTOL * np.linalg.norm(b), rounding)


# At about a quarter of the size that `make bench` takes.
_SETTINGS = {
    "simp_mbb": {"shape": (120, 40), "iterations": 10},
    "heat_2d": {"refine": 5, "steps": 40},
    "heat_3d": {"m": 24, "steps": 40},
    "wave_2d": {"refine": 6, "steps": 40},
    "cavity": {"m": 128, "steps": 40},
    "p_laplace": {"refine": 6},
    "picard_3d": {"m": 32, "iterations": 8},
    "plate_morley": {"refine": 5},
    "thin_solid": {"shape": (32, 32, 2)},
    "rubber": {"m": 40},
    "h_curl": {"m": 12},
    "harmonic_weights": {"n": 12_000, "handles": 24},
    "eigenmodes": {"n": 12_000, "k": 10},
}


SMALLER = {name: partial(simulations.JOBS[name], **own) for name, own in _SETTINGS.items()}


def iterations(job):
    solver, x = replayed(systems := recorded(job), Ours())
    statuses, counts, _ = zip(*solver.results, strict=True)
    assert is_right(systems, x)
    assert set(statuses) <= {ss.Status.CONVERGED, ss.Status.STALLED}
    return {"iterations": sum(counts)}
