"""Systems on which plain CG takes hundreds or thousands of steps."""

import numpy as np
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Timed


class Hard(Timed):
    """The default `solve`, with all that it buys."""

    param_names, params = ["case"], [list(cases.HARD)]
    timeout = 300

    def setup_cache(self):
        for name, make in cases.HARD.items():
            sparse.save_npz(name, make(), compressed=False)  # asv runs in a temporary folder

    def setup(self, name):
        matrix = sparse.load_npz(f"{name}.npz")
        self.prepare(ss.solve, matrix, cases.right_hand_side(matrix), rtol=1e-6)

    def time_solve(self, name):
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


class Multigrid:
    """What multigrid costs, in counts."""

    param_names, params = ["case"], [list(_SMALLER)]

    def setup(self, name):
        self.matrix = _SMALLER[name]()
        self.M = ss.operators.Multigrid(self.matrix)

    def track_steps(self, name):
        return ss.solve(self.matrix, cases.right_hand_side(self.matrix), M=self.M, rtol=1e-6).nit

    def track_size(self, name):
        levels = self.M._aggregation.hierarchy.levels
        entries = [own.nnz for level in levels for own in (level.A, level.P) if own is not None]
        return float(np.sum(entries) / self.matrix.nnz)

    track_steps.unit, track_size.unit = "steps", "times the matrix"
