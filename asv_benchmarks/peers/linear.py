"""`solve` beside SciPy's CG, PETSc's CG and multigrid, direct solvers, and our other choices."""

import math
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

import stepsizes as ss
from asv_benchmarks import cases, unseen
from asv_benchmarks.peers import direct, petsc
from asv_benchmarks.peers.race import Lap, fastest, print_table, race, ratio
from asv_benchmarks.timing import solves
from stepsizes.operators._preconditioners.cholesky.estimate import estimate
from stepsizes.operators._preconditioners.cholesky.graph import compress, symmetric_pattern

_RULES = ("bbq", "abbmin", "lmsd")
_MOST_STEPS = 20_000
# A peer that is slower than this is timed once, which is precise enough for a large ratio.
_PATIENCE = 3
# With a diagonal that varies by more than this, SciPy gets Jacobi without a trial.
_EVEN = 10
# A factorisation of more flops takes several seconds, far longer than any multigrid here.
_MOST_FLOPS = 2e11
_PEERS = "SciPy", "PETSc", "direct"


def _flops(matrix):
    """Those of a factorisation, roughly."""
    pattern, _, hashes = symmetric_pattern(matrix)
    return estimate(compress(pattern, hashes)[0])[1]


def hard():
    """Hard systems: the default's seconds, and how many times as long the others take."""
    _table((name, make()) for name, make in cases.HARD.items())


def fresh():
    """The same for other meshes, elements and fields."""
    _table((name, make()) for name, make in unseen.SYSTEMS.items())


def real():
    """The same for the Matrix Market files in the folder STEPSIZES_MATRICES."""
    if matrices := list(cases.real_matrices()):
        _table(matrices, ("jacobi", "boomeramg"))
    else:
        print("Skipped: STEPSIZES_MATRICES names no folder of matrices.")


def _table(matrices, petsc_choices=("boomeramg", "gamg")):
    if not petsc.is_installed():
        print("PETSc is skipped: it needs Debian's python3-petsc4py-real.\n")
        petsc_choices = ()
    gains, factorisations = {}, direct.installed()

    def row(name, matrix):
        system = _System(matrix, Path(folder), 3 if "elasticity" in name else 1)
        contestants = system.contestants(petsc_choices, factorisations)
        laps = race(contestants, system.is_right, patience=_PATIENCE)
        own = laps.pop("default")
        laps["best peer"] = min((laps[k] for k in _PEERS if k in laps), key=lambda lap: lap.seconds)
        cells = {"case": name, "n": f"{system.b.size:,}", "seconds": own.seconds}
        cells["chose"] = f"{own.answer.preconditioner or 'none'} ({own.answer.nit})"
        for peer in (*_PEERS, "best peer", "plain CG", "amg", "rule, amg"):
            cells[peer] = ratio(laps[peer], own) if peer in laps else ""
            if peer in laps and math.isfinite(gain := laps[peer].seconds / own.seconds) and gain:
                gains.setdefault(peer, []).append(gain)
        cells["amg"] += f" ({laps['amg'].answer.nit})"
        cells["rule, amg"] += f" ({(rule := laps['rule, amg'].answer).method}, {rule.nit})"
        return cells

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        print_table(row(*entry) for entry in matrices)
    means = (f"{peer} {geometric_mean(own):.2f} ({len(own)})" for peer, own in gains.items())
    print("\nGeometric means (cases):", "; ".join(means))


class _System:
    def __init__(self, matrix, folder, block):
        self.matrix, self.b = matrix, cases.right_hand_side(matrix)
        self.rtol = 1e-6 if self.b.real.dtype == np.float64 else 1e-3
        self.is_right = solves(matrix, self.b, self.rtol)
        self._folder, self._block = folder, block

    def contestants(self, petsc_choices, factorisations):
        ours = partial(ss.solve, self.matrix, self.b, rtol=self.rtol, maxiter=_MOST_STEPS)
        diagonal = ours(maxiter=0).preconditioner
        ours(), ours(M="amg", maxiter=1)  # compiles
        rules = {rule: partial(ours, method=rule, M="amg", maxiter=2000) for rule in _RULES}
        entries = self.matrix.diagonal().real
        is_in_doubt = entries.max() < _EVEN * entries.min()
        scipy_choices = ("jacobi", "none")[: 1 + int(is_in_doubt)] if diagonal else ("none",)
        contestants = {
            "default": ours,
            "SciPy": self._better(self._scipy, scipy_choices),
            "plain CG": partial(ours, method="cg", M=diagonal),
            "amg": partial(ours, M="amg"),
            "rule, amg": rules[fastest(rules, self.is_right)],
        }
        if petsc_choices and self.b.dtype.kind == "f":  # this build has no complex numbers
            contestants["PETSc"] = self._better(self._petsc, petsc_choices)
        is_real = self.b.dtype == np.float64
        if factorisations and is_real and _flops(self.matrix) < _MOST_FLOPS:
            contestants["direct"] = self._better(self._direct, list(factorisations.values()))
        return contestants

    def _better(self, solver, choices):
        variants = {word: partial(solver, word) for word in choices}
        return variants[fastest(variants, self.is_right) if len(choices) > 1 else choices[0]]

    def _scipy(self, preconditioner):
        M = sparse.diags_array(1 / self.matrix.diagonal()) if preconditioner == "jacobi" else None
        return cg(self.matrix, self.b, rtol=self.rtol, M=M, maxiter=_MOST_STEPS)[0]

    def _direct(self, make):
        solver = make()
        solver.update(self.matrix)
        return solver.solve(self.b, None)

    def _petsc(self, preconditioner):
        most = _MOST_STEPS if preconditioner == "jacobi" else 1000
        given = self.matrix, self.b, self.rtol, most, preconditioner, self._block
        return Lap(*petsc.solve(self._folder, *given))


def seconds_per_step(A, b, steps=100, **options):
    """What each iteration adds, without set-up and verification."""
    A = ss.operators.as_operator(A)
    runs = {k: partial(ss.solve, A, b, rtol=0, maxiter=k, **options) for k in (1, steps + 1)}
    short, long = race(runs).values()
    return (long.seconds - short.seconds) / (long.answer.nit - 1)
