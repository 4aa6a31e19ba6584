"""Systems on which plain CG takes hundreds or thousands of iterations."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import stepsizes as ss
from asv_benchmarks import cases, unseen
from asv_benchmarks.timing import Contested, Suite, Timed, against_cg, tracked


class Hard(Timed):
    """The default `solve` at full size, with all that it sets up."""

    params = [["cube", "plane", "porous 2-D", "porous 3-D"]]

    def setup(self, name):
        matrix = cases.HARD[name]()
        self.prepare(ss.solve, matrix, cases.right_hand_side(matrix), rtol=1e-6)

    def time_solve(self, name):
        self.run()

    def peakmem_solve(self, name):
        self.run()


_SMALLER = {
    "plane": lambda: cases.grid_laplacian(200, 200),
    "cube": lambda: cases.grid_laplacian(30, 30, 30),
    "layered": lambda: cases.layered((200, 200), (1, 0.001)),
    "jumps": lambda: cases.by_cells(cases.jumps((200, 200), 3)),
    "triangulation": lambda: cases.delaunay(30_000),
    "hubs": lambda: cases.hubs(30_000),
    "elasticity": lambda: cases.elasticity(16),
}


def _contest(name):
    matrix = cases.tidy(_SMALLER[name]())
    return against_cg(matrix, cases.right_hand_side(matrix))


class BesideSciPy(Contested):
    cases = {name: partial(_contest, name) for name in _SMALLER}


def _solved(A, **options):
    result = ss.solve(A, cases.noise(A.shape[0]), rtol=1e-6, **options)
    assert result.success, result.message
    return result


class Default(Suite):
    """What the default `solve` chooses, and the iterations that it takes."""

    cases = {
        **_SMALLER,
        "stencil": lambda: ss.operators.Laplacian((200, 200)),
        "function": lambda: aslinearoperator(cases.grid_laplacian(200, 200)),
        "easy": lambda: ss.operators.Laplacian((200, 200), 1.0),
        "narrow band": lambda: cases.grid_laplacian(2000),
        # On these two, the candidates' costs lie close together.
        **{name: unseen.SYSTEMS[name] for name in ("strata", "hexahedral elasticity")},
    }
    room, track_iterations = 1.15, tracked("nit", "iterations")

    def setup(self, name):
        self.case = _solved(self.cases[name]())


class Multigrid(Suite):
    """What multigrid costs, in counts."""

    cases, room = _SMALLER, 1.15

    def setup(self, name):
        self.matrix = _SMALLER[name]()
        self.M = ss.operators.Multigrid(self.matrix)

    def track_steps(self, name):
        return _solved(self.matrix, M=self.M).nit

    def track_size(self, name):
        levels = self.M._hierarchy.levels
        entries = [own.matrix.nnz for level in levels for own in (level.A, level.P) if own]
        return float(np.sum(entries) / self.matrix.nnz)

    track_steps.unit, track_size.unit = "iterations", "times the matrix"
