"""`solve` by method, kind of operator and size."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Timed, tracked


class _Solve(Timed):
    def time_solve(self, *_):
        self.run()


class Methods(_Solve):
    """Moderately conditioned, since rounding alone changes a long nonmonotone run's count."""

    param_names, params, room = ["method"], [ss.methods("solve")], 1.2

    def setup(self, method):
        matrix = cases.variable_diffusion(200, 200) + sparse.eye_array(40_000)
        self.prepare(ss.solve, matrix, cases.right_hand_side(matrix), method=method, rtol=1e-6)
        self.case = self.run()

    track_steps, track_products = tracked("nit", "iterations"), tracked("nmatvec", "matvecs")


class Operators(_Solve):
    param_names = ["kind", "n"]
    params = [["stencil", "csr", "coo", "LinearOperator", "function"], [10**3, 10**5]]

    def setup(self, kind, n):
        stencil = ss.operators.Laplacian((n // 100, 10, 10))
        matrix = stencil.tocsr()
        forms = stencil, matrix, matrix.tocoo(), aslinearoperator(matrix), matrix.__matmul__
        A = dict(zip(self.params[0], forms, strict=True))[kind]
        self.prepare(ss.solve, A, cases.right_hand_side(matrix))


class Dense(_Solve):
    param_names, params = ["n"], [[100, 2000]]

    def setup(self, n):
        factor = np.random.default_rng(0).standard_normal((n, 2 * n))
        self.prepare(ss.solve, factor @ factor.T, np.ones(n))
