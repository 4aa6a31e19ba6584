"""Many right-hand sides, several ranks, many unknowns, and the first solve of a process."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.peers.linear import seconds_per_step
from asv_benchmarks.peers.race import Lap, print_table, race, ratio

_FIRST_SOLVE = """
import time
began = time.perf_counter()
import numpy as np, stepsizes as ss
A = ss.operators.Laplacian((100, 100)).tocsr()
imported = time.perf_counter()
assert ss.solve(A, np.ones(10_000)).success
print(imported - began, time.perf_counter() - imported)
"""


def _python(*arguments, launcher=(), **environment):
    command = [*launcher, sys.executable, *arguments]
    printed = subprocess.check_output(command, env=os.environ | environment)
    return [float(word) for word in printed.split()]


def columns():
    """Eight right-hand sides on the elasticity case, at once and one by one."""
    matrix = cases.elasticity()
    B, solve = cases.right_hand_side(matrix, 8), partial(ss.solve, matrix, rtol=1e-6)
    laps = race(
        {"at once": lambda: [solve(B)], "one by one": lambda: [solve(b.copy()) for b in B.T]},
        lambda results: all(result.success for result in results),
    )
    once, apart = laps.values()
    print_table([{name: run.seconds for name, run in laps.items()} | {"gain": ratio(apart, once)}])


def ranks():
    """Seconds for the variable case as a DistributedMatrix, with one worker on each rank."""
    mpiexec = Path(sys.executable).with_name("mpiexec")

    def on(count, method):
        launcher = (mpiexec, "-n", str(count))
        (seconds,) = _python("-m", __name__, method, launcher=launcher, OPENBLAS_NUM_THREADS="1")
        return Lap(seconds, None)

    def row(method):
        one, two = race({count: partial(on, count, method) for count in (1, 2)}).values()
        times = {"1 rank": one.seconds, "2 ranks": two.seconds}
        return {"method": method, **times, "gain": ratio(one, two)}

    print_table(map(row, ["cg", "bbq"]))


def _solve_on_this_rank(method):
    from mpi4py.MPI import COMM_WORLD as world

    matrix = cases.MAIN["variable"]()
    own = np.array_split(np.arange(matrix.shape[0]), world.size)[world.rank]
    b = cases.right_hand_side(matrix)[own]
    A = ss.operators.DistributedMatrix(matrix[own], world)
    solve = partial(ss.solve, A, b, method=method, M="jacobi", rtol=1e-6, comm=world, workers=1)
    solve(maxiter=3)
    began = time.perf_counter()
    assert solve().success
    if world.rank == 0:
        print(time.perf_counter() - began)


def size():
    """CG and BBQ on the 3-D Laplacian: nanoseconds for each step and unknown (peak vectors)."""

    def row(side):
        A = ss.operators.Laplacian((side,) * 3)
        b, cells = np.random.default_rng(0).standard_normal(side**3), {"n": f"{side**3:,}"}
        for method in ("cg", "bbq"):
            seconds = seconds_per_step(A, b, 50, method=method)
            tracemalloc.start()
            ss.solve(A, b, method=method, rtol=1e-3)
            vectors = tracemalloc.get_traced_memory()[1] / b.nbytes
            tracemalloc.stop()
            cells[method] = f"{1e9 * seconds / b.size:.2f} ({vectors:.2f})"
        return cells

    print_table(map(row, [100, 150, 216]))


def start_up():
    """Seconds to import the package with NumPy and SciPy, and then for a solve at n = 10,000."""
    with tempfile.TemporaryDirectory() as cache:
        times = [_python("-c", _FIRST_SOLVE, NUMBA_CACHE_DIR=cache) for _ in range(4)]
    print_table(
        {"process": process, "import": imported, "first solve": solved}
        for process, (imported, solved) in {"first ever": times[0], "later": min(times[1:])}.items()
    )


if __name__ == "__main__":
    _solve_on_this_rank(sys.argv[1])
