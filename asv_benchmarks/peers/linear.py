"""`solve` beside SciPy's CG, PETSc's CG and multigrid, direct solvers, and our other choices."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.peers import direct, petsc
from asv_benchmarks.race import Lap, race
from asv_benchmarks.timing import Contest, patient_cg, solves
from stepsizes.operators._preconditioners.cholesky.analysis import Outline

_MOST_STEPS = 20_000
# With a diagonal that varies by more than this, SciPy gets Jacobi without a trial.
_EVEN = 10
# A factorisation of more flops takes several seconds, far longer than any multigrid here.
_MOST_FLOPS = 2e11


def contest(matrix, petsc_choices=("boomeramg", "gamg")):
    """A peer with several settings gets the fastest of them."""
    b = cases.right_hand_side(matrix)
    rtol = 1e-6 if b.real.dtype == np.float64 else 1e-3
    is_right = solves(matrix, b, rtol)

    def best(solver, choices):
        """Its first lap tries them all."""
        variants = {word: partial(solver, word) for word in choices}

        def run():
            laps = race(variants, is_right, rounds=1)
            for word in sorted(laps, key=lambda word: laps[word].cost)[1:]:
                del variants[word]
            return laps[next(iter(variants))]

        return run

    def by_scipy(has_jacobi):
        M = sparse.diags_array(1 / matrix.diagonal()) if has_jacobi else None
        return patient_cg(matrix, b, rtol=rtol, M=M)

    ours = partial(ss.solve, matrix, b, rtol=rtol, maxiter=_MOST_STEPS)
    diagonal, entries = ours(maxiter=0).preconditioner, matrix.diagonal().real
    ours(M="amg", maxiter=1)  # compiles
    others = {}
    if petsc.is_installed() and b.dtype.kind == "f":  # this build has no complex numbers
        others["PETSc"] = best(partial(by_petsc_on, matrix, b, rtol), petsc_choices)
    if direct.installed() and b.dtype == np.float64 and Outline(matrix).size[1] < _MOST_FLOPS:
        others["direct"] = best(partial(direct.solved, A=matrix, b=b), direct.installed().values())
    others |= {"amg": partial(ours, M="amg"), "abbmin": partial(ours, method="abbmin", M="amg")}
    jacobi = (True, False)[: 1 + (entries.max() < _EVEN * entries.min())] if diagonal else (False,)
    return Contest(ours, best(by_scipy, jacobi), is_right, others=others)


def by_petsc_on(matrix, b, rtol, name):
    """Where the rows are as long as a solid's, its multigrid is told of 3 unknowns to a node."""
    lengths = np.diff(matrix.indptr)
    has_nodes = not lengths.size % 3 and lengths.mean() > 40
    with tempfile.TemporaryDirectory() as folder:
        most = _MOST_STEPS if name == "jacobi" else 1000
        return Lap(*petsc.solve(Path(folder), matrix, b, rtol, most, name, 3 if has_nodes else 1))


def seconds_per_step(A, b, steps=100, **options):
    """What each iteration adds, without set-up and verification."""
    A = ss.operators.as_operator(A)
    runs = {k: partial(ss.solve, A, b, rtol=0, maxiter=k, **options) for k in (1, steps + 1)}
    short, long = race(runs).values()
    return (long.cost - short.cost) / (long.answer.nit - 1)
