"""`solve` beside SciPy's CG, PETSc's CG and PyAMG."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy
from scipy.sparse.linalg import cg

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.peers import petsc
from asv_benchmarks.peers.race import Lap, fastest, print_table, race, ratio
from asv_benchmarks.timing import solves
from stepsizes.operators._engines.cpu.analysis import choose_layout

_RULES = ("bbq", "abbmin", "lmsd")
_MOST_STEPS = 50_000


def generated():
    """Our seconds, and how many times as long the others take. GB/s is our CG kernel's."""
    limit = bandwidth()
    print(f"An in-place axpy on 64 MB reaches {limit / 1e9:.0f} GB/s.\n")
    matrices = ((name, make()) for name, make in (cases.MAIN | cases.OTHERS).items())
    _table(matrices, partial(_kernel, limit))


def real():
    """The same for the Matrix Market files in the folder STEPSIZES_MATRICES."""
    folder = os.environ.get("STEPSIZES_MATRICES")
    paths = sorted(Path(folder).glob("*.mtx*")) if folder else []
    if not paths:
        print("Skipped: STEPSIZES_MATRICES names no folder of matrices.")
        return
    _table((path.name.split(".")[0], ss.problems.read_matrix(path)) for path in paths)


def _table(matrices, more_columns=lambda name, matrix: {}):
    has_petsc = petsc.is_installed()
    if not has_petsc:
        print("PETSc is skipped: it needs Debian's python3-petsc4py-real.\n")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        print_table(
            _row(name, matrix, Path(folder) if has_petsc else None) | more_columns(name, matrix)
            for name, matrix in matrices
        )


def _row(name, matrix, petsc_folder):
    A, b = cases.operand(name, matrix), cases.right_hand_side(matrix)
    rtol = 1e-6 if b.real.dtype == np.float64 else 1e-3
    is_right = solves(matrix, b, rtol)

    def scipy_cg(preconditioner):
        M = None if preconditioner == "none" else sparse.diags_array(1 / matrix.diagonal())
        return cg(matrix, b, rtol=rtol, M=M, maxiter=_MOST_STEPS)[0]

    def petsc_cg(preconditioner):
        return Lap(*petsc.solve(petsc_folder, matrix, b, rtol, _MOST_STEPS, preconditioner))

    def multigrid():
        import pyamg

        hierarchy = pyamg.smoothed_aggregation_solver(matrix.copy())
        return hierarchy.solve(b, tol=rtol, accel="cg", maxiter=2000)

    def better_of_two(solver):
        variants = {word: partial(solver, word) for word in ("none", "jacobi")}
        return variants[fastest(variants, is_right)]

    ours = partial(ss.solve, A, b, rtol=rtol, maxiter=_MOST_STEPS)
    warm = ours()
    rules = {rule: partial(ours, method=rule, M=warm.preconditioner) for rule in _RULES}
    rule = fastest(rules, is_right)
    contestants = {"ours": ours, "SciPy": better_of_two(scipy_cg)}
    if petsc_folder and b.dtype.kind == "f":  # this build of PETSc has no complex numbers
        contestants["PETSc"] = better_of_two(petsc_cg)
    laps = race(contestants | {"PyAMG": multigrid, "best rule": rules[rule]}, is_right)
    own = laps.pop("ours")
    peers = "SciPy", "PETSc", "PyAMG", "best rule"
    ratios = {peer: ratio(laps[peer], own) if peer in laps else "" for peer in peers}
    ratios["best rule"] += f" ({rule})"
    return {"case": name, "n": f"{b.size:,}", "steps": warm.nit, "seconds": own.seconds, **ratios}


def bandwidth():
    """Bytes per second of the BLAS's threaded axpy, on more than a cache holds."""
    x, y = np.ones((2, 4 * 10**6))
    (best,) = race({"axpy": lambda: [daxpy(x, y) for _ in range(10)]}, rounds=5).values()
    return 30 * x.nbytes / best.seconds


def seconds_per_step(A, b, steps=100, **options):
    """What each step adds, without set-up and verification."""
    A = ss.operators.as_operator(A)
    runs = {k: partial(ss.solve, A, b, rtol=0, maxiter=k, **options) for k in (1, steps + 1)}
    short, long = race(runs).values()
    return (long.seconds - short.seconds) / (long.answer.nit - 1)


def _kernel(limit, name, matrix):
    A, b = cases.operand(name, matrix), cases.right_hand_side(matrix)
    layout = choose_layout(matrix, b.dtype, lambda: True, workers=2)
    # CG reads and writes each of its four vectors once.
    speed = (layout.nbytes + 8 * b.nbytes) / seconds_per_step(A, b, method="cg")
    return {
        "layout": type(layout.storage).__name__,
        "GB/s": f"{speed / 1e9:.0f} ({speed / limit:.0%})",
    }
