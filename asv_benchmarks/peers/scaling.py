"""Many right-hand sides, ranks and unknowns, large files, and the first solve of a process."""

import tempfile
from functools import partial

import numpy as np
import scipy.io
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases, ranks, starting
from asv_benchmarks.peers import petsc
from asv_benchmarks.peers.linear import by_petsc_on, seconds_per_step
from asv_benchmarks.race import lap, peak, race, ratio
from asv_benchmarks.timing import Contest, given, solves


def columns():
    """Eight right-hand sides on the elasticity case, at once and one by one."""
    matrix = cases.elasticity()
    B, solve = cases.right_hand_side(matrix, 8), partial(ss.solve, matrix, rtol=1e-6)
    runs = (lambda: [solve(B)]), (lambda: [solve(b.copy()) for b in B.T])
    return Contest(*runs, lambda results: all(own.success for own in results), "one by one")


def across_ranks():
    """The default on two ranks, beside PETSc's best on two, and the iterations under multigrid."""
    for name in ("reservoir", "mesh", "elasticity"):
        matrix = ranks.SYSTEMS[name]()
        b, ours = ranks.right_hand_side(name, matrix.shape[0]), ranks.on_ranks(2, name, repeats=4)
        cells = {"case": name, "seconds": ours.cost, "iterations": ours.answer}
        cells["1 rank"] = ratio(ranks.on_ranks(1, name, repeats=4), ours)
        if petsc.is_installed():
            peers = given(partial(by_petsc_on, matrix, b, ranks.RTOL), ("boomeramg", "gamg"))
            laps = race(peers, solves(matrix, b, ranks.RTOL)).values()
            cells["PETSc"] = ratio(min(laps, key=lambda own: own.cost), ours)
        counts = (ranks.on_ranks(count, name, "amg", 1).answer for count in (1, 2, 4, 8))
        yield cells | {"amg on 1, 2, 4, 8": ", ".join(map(str, counts))}


def size():
    """The 3-D Laplacian. CG and BBQ: nanoseconds for each iteration and unknown (peak vectors).

    Multigrid, on CSR: the same for the whole solve (peak memory over that of the matrix).
    """
    for side in (100, 216):
        A = ss.operators.Laplacian((side,) * 3)
        b, cells = np.random.default_rng(0).standard_normal(side**3), {"n": f"{side**3:,}"}
        for method in ("cg", "bbq"):
            seconds = seconds_per_step(A, b, 50, method=method)
            vectors = peak(partial(ss.solve, A, b, method=method, rtol=1e-3)) / b.nbytes
            cells[method] = f"{1e9 * seconds / b.size:.2f} ({vectors:.2f})"
        matrix = cases.tidy(A.tocsr())
        solve = partial(ss.solve, matrix, b, M="amg", rtol=1e-6)
        share = peak(solve) / (matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)
        cells["amg"] = f"{1e9 * lap(solve).cost / b.size:.0f} ({share:.1f})"
        yield cells


def reading(entries):
    """A Matrix Market file of random doubles on five diagonals, as CSR. SciPy checks far less."""
    file = tempfile.NamedTemporaryFile(suffix=".mtx")  # noqa: SIM115  it lasts as long as the contest
    diagonals = cases.noise(5, n := entries // 5), (-1000, -1, 0, 1, 1000)
    scipy.io.mmwrite(file.name, sparse.dia_array(diagonals, (n, n)).tocsc(), symmetry="general")
    readers = ss.problems.read_matrix, lambda name: scipy.io.mmread(name).tocsr()
    return Contest(*(lambda read=read: read(file.name) for read in readers), lambda A: A.nnz > 0)


def start_up():
    """Seconds to import the package with NumPy and SciPy, and then to solve on a 300 x 300 grid."""
    for name, way in starting.WAYS.items():
        first, *later = starting.first_solves(way, 4)
        imported, solved = np.min(later, axis=0)
        yield {"solve": name, "import": imported, "first ever": first[1], "later processes": solved}
