"""Multigrid across ranks. Runs on every rank under mpiexec; a failed assertion aborts them all."""

import sys
import tracemalloc
import warnings
from collections import Counter
from itertools import count
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes._linear import selector
from stepsizes.operators import DistributedMatrix, Multigrid
from stepsizes.operators._arrays import MpiRanks
from tests.operators.preconditioners.test_multigrid import SUPPORTS, body, clamped
from tests.support import grid, noise, relative_residual, shuffled, tridiagonal

CALLS = Counter()


class CountingComm(MPI.Intracomm):
    def Dup(self):
        return CountingComm(super().Dup())


def _counted(name):
    def call(self, *arguments):
        CALLS[name] += 1
        return getattr(MPI.Intracomm, name)(self, *arguments)

    return call


for _name in ("Isend", "Allreduce", "allgather", "alltoall", "isend"):
    setattr(CountingComm, _name, _counted(_name))

comm = CountingComm(MPI.COMM_WORLD)
is_last = comm.rank == comm.size - 1


def even(n):
    return slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)


def uneven(n):
    """Rank 0 is empty, and the parts grow from there."""
    return slice(
        *(n * k * (k - 1) // (comm.size * (comm.size - 1)) for k in (comm.rank, comm.rank + 1))
    )


def solved(A, b, part=even, near_null=None, **options):
    """The result, which all ranks must agree on and which is checked on the whole matrix."""
    own = part(A.shape[0])
    modes = None if near_null is None else near_null[own]
    result = ss.solve(DistributedMatrix(A[own], comm), b[own], near_null=modes, **options)
    assert len(set(comm.allgather((result.nit, result.preconditioner, result.message)))) == 1
    assert relative_residual(A, np.concatenate(comm.allgather(result.x)), b) < 3e-8
    return result


def with_phases(A):
    phases = sparse.diags_array(np.exp(1j * noise(A.shape[0])))
    return phases @ A @ phases.conj()


SYSTEMS = {
    "reservoir": lambda: cases.reservoir(32),
    "mesh": lambda: cases.poisson_mesh(20_000),
    "elasticity": lambda: cases.elasticity(12),
    "rigid-body modes": lambda: body((24, 8, 8), clamped)[:2],
    "a roller": lambda: body((96, 32), SUPPORTS["one roller"])[0],
    "a roller, and modes": lambda: body((96, 32), SUPPORTS["one roller"])[:2],
    "one plane for each of eight ranks": lambda: cases.grid_laplacian(8, 50, 50),
    "strong across those planes": lambda: cases.layered((8, 50, 50), (1000, 1, 1)),
    "jumps": lambda: cases.by_cells(cases.jumps((120, 120), 3, 1e4)),
    "singular": lambda: grid(tridiagonal(120, corners=1)),
    "complex": lambda: with_phases(grid(tridiagonal(120))),
    "rows in random order": lambda: shuffled(cases.grid_laplacian(100, 100)),
    "tiny entries": lambda: 1e-100 * grid(tridiagonal(70)),
}


def iterations_stay_those_of_one_process():
    for k, (name, make) in enumerate(SYSTEMS.items()):
        system = comm.bcast(make() if comm.rank == 0 else None)
        A, modes = system if isinstance(system, tuple) else (system, None)
        A, b = sparse.csr_array(A), noise(A.shape[0]) - noise(A.shape[0]).mean()
        alone = ss.solve(A, b, M="amg", near_null=modes).nit if comm.rank == 0 else None
        result = solved(A, b, uneven if k % 2 and comm.size == 3 else even, modes, M="amg")
        assert result.nit <= 1.3 * comm.bcast(alone), (name, result.nit, alone)
    assert solved(tridiagonal(2), np.ones(2), M="amg").success


def auto_chooses_it_only_where_it_pays():
    A, B = cases.tidy(cases.grid_laplacian(300, 300)), noise(90_000, 2)
    for part in (even, uneven):
        result = solved(A, B, part)
        assert (result.preconditioner, result.nit < 70) == ("amg", True), result.message
    assert solved(A + sparse.eye_array(90_000, format="csr"), B).preconditioner is None
    with mock.patch.object(selector, "fits_in_memory", return_value=not is_last):
        assert "Memory was too short" in solved(A, B[:, 0]).message


def a_solver_follows_its_matrix():
    b, own = noise(40_000), uneven(40_000)
    matrices = [cases.flow_matrix(cases.wavy_coefficient(200) ** power) for power in (1, 1.1, 2)]
    solver = ss.LinearSolver(DistributedMatrix(matrices[0][own], comm))
    M = Multigrid(DistributedMatrix(matrices[0][own], comm))
    # The last has another pattern on one rank alone.
    corner = sparse.csr_array(([0.1, 0.1], ([39_990, 39_999], [39_999, 39_990])), (40_000,) * 2)
    for A in [*matrices, matrices[-1] + corner + abs(corner @ corner) * 10]:
        solver.update(distributed := DistributedMatrix(A[own], comm))
        M.update(distributed)
        for result in (solver.solve(b[own]), ss.solve(distributed, b[own], M=M)):
            assert relative_residual(A, np.concatenate(comm.allgather(result.x)), b) < 2e-8
            assert result.nit < 80, result.message
    assert "'amg'" in repr(solver)


def minimize_and_root_take_it_as_m():
    A, own = cases.tidy(cases.grid_laplacian(100, 100)), even(10_000)
    matrix, b = DistributedMatrix(A[own], comm), np.full(10_000, 1e-3)[own]
    M = Multigrid(matrix)

    def gradient(x):
        return matrix @ x + 1e-4 * x**3 - b

    def energy(x):
        return x @ (matrix @ x / 2 + 1e-4 * x**3 / 4 - b)

    least = ss.minimize(energy, 0 * b, jac=gradient, M=M, comm=comm)
    zero = ss.root(gradient, 0 * b, M=M, comm=comm)
    assert (least.success, zero.success, max(least.nfev, zero.nfev) < 45) == (True,) * 3
    np.testing.assert_allclose(least.x, zero.x, atol=1e-4)


def an_error_at_any_point_of_the_set_up_reaches_all_ranks():
    A, modes = body((40, 12), SUPPORTS["one roller"])[:2]
    own, gather = even(A.shape[0]), MpiRanks.gather
    matrix = DistributedMatrix(A[own], comm)

    def failing_at(number):
        calls = count()

        def failing(ranks, value):
            # The local work before any of the stages' exchanges may run out of memory.
            is_in_stage = "multigrid" in sys._getframe(1).f_code.co_filename.split("stepsizes")[-1]
            is_stage = is_in_stage and not sys._getframe(1).f_code.co_filename.endswith(
                "operator.py"
            )
            if is_last and is_stage and next(calls) == number:
                raise MemoryError("mine")
            return gather(ranks, value)

        return mock.patch.object(MpiRanks, "gather", failing)

    for number in range(0, 36, 5):
        with failing_at(number), pytest.raises(MemoryError, match="mine"):
            ss.solve(matrix, np.ones(A.shape[0])[own], M="amg", near_null=modes[own])
    plane = cases.tidy(cases.grid_laplacian(200, 200))
    with failing_at(9):
        assert "Memory was too short" in solved(plane, noise(40_000)).message
    for text, spoilt in [("near_null must be the same", None), ("shape", modes)]:
        with pytest.raises(ValueError, match=text):
            ss.solve(matrix, modes[own, 0], near_null=spoilt if is_last else modes[own])


def slab(planes, side=24):
    """A Laplacian that grows by so many planes with each rank."""
    n, own = planes * comm.size * side**2, even(planes * comm.size * side**2)
    return DistributedMatrix(cases.grid_laplacian(n // side**2, side, side).tocsr()[own], comm)


def a_cycle_talks_only_to_neighbours_and_reduces_once():
    M = Multigrid(matrix := slab(48))
    b = noise(matrix.shape[0])
    M @ b
    CALLS.clear()
    M @ b
    calls, levels = CALLS.copy(), M._hierarchy.levels
    shared = [own for own in levels if any(comm.allgather(own.A.halo.indices.size))]
    assert (calls.keys(), calls["Allreduce"]) == ({"Isend", "Allreduce"}, 1), calls
    # Each of two neighbours gets 4 messages on a level with a quick smoother, and otherwise 8. A
    # rank that a level is gathered onto then sends one to each of those that it relieves.
    assert calls["Isend"] <= 2 * (4 + 4 + 8 * (len(shared) - 2)) + comm.size, calls
    holders = [sum(comm.allgather(own.A.size > 0)) for own in levels]
    assert (holders[0], holders[-1], holders) == (comm.size, 1, sorted(holders, reverse=True))


def peak_memory():
    """Print the greatest peak of a rank in a solve, over the bytes of its rows."""
    matrix = slab(48)
    b = noise(matrix.shape[0])
    ss.solve(slab(48), b, M="amg")  # loads the kernels
    tracemalloc.start()
    assert ss.solve(matrix, b, M="amg").success
    peak = max(comm.allgather(tracemalloc.get_traced_memory()[1]))
    tracemalloc.stop()
    if comm.rank == 0:
        print(f"peak {peak / (12 * 7 * b.size):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("error")
    for check in sys.argv[1:]:
        globals()[check]()
    print("finished")
