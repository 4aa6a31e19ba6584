"""Fill Numba's cache before the tests' workers start, so that each does not compile the same."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import stepsizes as ss


def solve(M):
    A = ss.operators.Laplacian((100, 100))
    for form in (A, A.tocsr()):
        assert ss.solve(form, np.ones(10_000), M=M, method="cg").success


if __name__ == "__main__":
    solve(None)  # the others need these kernels too
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        list(pool.map(solve, ["amg", "cholesky"]))
