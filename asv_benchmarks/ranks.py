"""The default on MPI ranks."""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import stepsizes as ss
from asv_benchmarks import cases, starting
from asv_benchmarks.race import Lap

RTOL = 1e-8
SYSTEMS = {
    "reservoir": cases.reservoir,
    "mesh": lambda: cases.poisson_mesh(300_000),
    "elasticity": lambda: cases.elasticity(30),
    "small reservoir": lambda: cases.reservoir(32),
}
# The checkout goes last on the path, so that under asv the ranks import the commit being measured.
_PROGRAM = f"""
import sys
sys.path.append({str(Path(__file__).resolve().parents[1])!r})
from asv_benchmarks.ranks import solve_on_this_rank
solve_on_this_rank(*sys.argv[1:])
"""


def right_hand_side(name, n):
    return np.full(n, n ** (-2 / 3)) if "reservoir" in name else cases.noise(n)


def on_ranks(count, name, M="auto", repeats=3):
    """The best seconds of a solve with its checks and set-up, and its iterations."""
    mpiexec = Path(sys.executable).with_name("mpiexec")
    if not mpiexec.exists():
        raise NotImplementedError  # asv's way to skip
    arguments = "-m", "mpi4py", "-c", _PROGRAM, name, M, str(repeats)
    launcher = mpiexec, "-n", str(count)
    seconds, nit = starting.numbers_from(*arguments, launcher=launcher, OPENBLAS_NUM_THREADS="1")
    return Lap(seconds, int(nit))


def second_rank():
    one, two = (on_ranks(count, "reservoir").cost for count in (1, 2))
    return {"seconds": two, "gain": one / two}


def _iterations(count, M):
    return {"iterations": on_ranks(count, "small reservoir", M, repeats=1).answer}


ITERATIONS = {f"{k}, {M}": partial(_iterations, k, M) for k in (1, 3) for M in ("auto", "amg")}


def solve_on_this_rank(name, M, repeats):
    from mpi4py.MPI import COMM_WORLD as world

    parts = None
    if world.rank == 0:
        matrix = SYSTEMS[name]()
        b = right_hand_side(name, n := matrix.shape[0])
        parts = [(matrix[own], b[own]) for own in np.array_split(np.arange(n), world.size)]
    (rows, b), times = world.scatter(parts), []
    for _ in range(int(repeats)):
        A = ss.operators.DistributedMatrix(rows, world)  # a new one has nothing checked or laid out
        world.barrier()
        began = time.perf_counter()
        result = ss.solve(A, b, M=None if M == "auto" else M, rtol=RTOL, workers=1)
        times.append(time.perf_counter() - began)
        assert result.success, result.message
    if world.rank == 0:
        print(min(times), result.nit)
