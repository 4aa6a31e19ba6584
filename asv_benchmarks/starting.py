"""The first solve of a process, which compiles the kernels or loads them."""

import os
import subprocess
import sys
import tempfile

_FIRST_SOLVE = """
import time
began = time.perf_counter()
import numpy as np, stepsizes as ss
A = ss.operators.Laplacian((300, 300)).tocsr()
imported = time.perf_counter()
assert ss.solve(A, np.ones(90_000), {}).success
print(imported - began, time.perf_counter() - imported)
"""
WAYS = {"plain CG": "method='cg'", "multigrid": "M='amg'", "Cholesky": "M='cholesky'"}


def numbers_from(*arguments, launcher=(), **environment):
    """What a new Python process prints."""
    command = [*launcher, sys.executable, *arguments]
    printed = subprocess.check_output(command, env=os.environ | environment)
    return [float(word) for word in printed.split()]


def first_solves(way, processes):
    """Seconds to import and to solve, for processes that share a new cache."""
    with tempfile.TemporaryDirectory() as cache:
        script = _FIRST_SOLVE.format(way)
        return [numbers_from("-c", script, NUMBA_CACHE_DIR=cache) for _ in range(processes)]


def compilation(way):
    return {"seconds": first_solves(way, 1)[0][1]}
