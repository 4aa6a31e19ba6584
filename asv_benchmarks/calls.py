"""The calls that the library makes to a GPU. No machine's load changes them."""

import sys
from pathlib import Path

import numpy as np

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Suite


def _stand_in():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/backends/cupy_double"))
    import cupy

    return cupy


class GpuCycle(Suite):
    """One multigrid cycle on a 500 x 500 grid, counted on the tests' stand-in for CuPy."""

    param_names, params, room = [], [], 1.0

    def setup(self):
        self.cupy, self.M = _stand_in(), ss.operators.Multigrid(ss.operators.Laplacian((500, 500)))
        self.b = self.cupy.asarray(cases.noise(250_000))
        self.M @ self.b  # places the levels

    def track_gpu_calls_for_a_cycle(self):
        before = self.cupy.calls
        self.M @ self.b
        return self.cupy.calls - before

    track_gpu_calls_for_a_cycle.unit = "calls"


class Gpu(Suite):
    """Counted on the tests' stand-in for CuPy, as what a longer run adds to a shorter one."""

    param_names, params, room = ["form", "method"], [["CSR", "stencil"], ["cg", "bbq"]], 1.05

    def setup(self, form, method):
        cupy = _stand_in()
        from cupyx.scipy.sparse import csr_matrix

        A, b = ss.operators.Laplacian(200), cupy.asarray(cases.noise(200))
        A = A if form == "stencil" else csr_matrix(A.tocsr())
        counts = []
        for steps in (1, 24, 120):  # the first use of the kernels tests them
            before = np.array([cupy.calls, cupy.transfers])
            assert ss.solve(A, b, method=method, M="jacobi", maxiter=steps).nit == steps
            counts.append([cupy.calls, cupy.transfers] - before)
        self.calls, self.transfers = ((counts[2] - counts[1]) / 96).tolist()

    def track_gpu_calls(self, form, method):
        return self.calls

    def track_gpu_transfers(self, form, method):
        return self.transfers

    track_gpu_calls.unit = track_gpu_transfers.unit = "for each iteration"
