"""Small systems, the user's own function and time loops, each beside SciPy's `cg`."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Contest, as_scipys, solves

RTOL = 1e-6


def with_jacobi(matrix, reused=False):
    b = cases.right_hand_side(matrix)
    A = ss.operators.as_operator(matrix) if reused else matrix
    ours = partial(ss.solve, A, b, method="cg", M="jacobi", rtol=RTOL)
    if reused:  # until its iterations have repaid the loading of the kernels
        for _ in range(30_000 // ours().nit):
            ours()

    def theirs():
        return cg(matrix, b, rtol=RTOL, M=sparse.diags_array(1 / matrix.diagonal()))[0]

    return Contest(ours, theirs, solves(matrix, b, RTOL))


def plain(A, n):
    b = cases.noise(n)
    ours = partial(ss.solve, A, b, method="cg", rtol=RTOL)
    same = as_scipys(A, b)
    return Contest(ours, lambda: cg(same, b, rtol=RTOL)[0], solves(same, b, RTOL))


def cube(side=100):
    """The default on a stencil, where plain CG and multigrid are close. SciPy gets its CSR."""
    stencil, b = ss.operators.Laplacian((side,) * 3), cases.noise(side**3)
    return plain(stencil.tocsr(), b.size)._replace(ours=partial(ss.solve, stencil, b, rtol=RTOL))


def heat_steps(side, way):
    """Fifty implicit steps of the heat equation, each started from the one before."""
    matrix = cases.tidy(cases.grid_laplacian(side, side) + sparse.eye_array(side * side))

    def march(step, prepare=lambda matrix: matrix):
        A, u = prepare(matrix), cases.right_hand_side(matrix)
        for _ in range(50):
            before, u = u, step(A, u, u, rtol=RTOL)
            u = u.x if isinstance(u, ss.Result) else u[0]
        return before, u

    ours = {
        "compat.cg": partial(march, ss.compat.cg),
        "solve": partial(march, ss.solve),
        "as_operator": partial(march, ss.solve, ss.operators.as_operator),
        "LinearSolver": partial(march, ss.LinearSolver.solve, ss.LinearSolver),
    }
    return Contest(ours[way], partial(march, cg), lambda end: solves(matrix, end[0], RTOL)(end[1]))


def rule_step(n, steps=400):
    """The same number of iterations on a system that neither solves in them."""
    matrix = cases.tidy(sparse.diags_array(np.geomspace(1, 1e6, n)) + cases.grid_laplacian(n))
    b = cases.noise(n)
    return Contest(
        lambda: ss.solve(matrix, b, method="bbq", rtol=0, maxiter=steps).nit,
        lambda: cg(matrix, b, rtol=0, maxiter=steps)[1],
        lambda taken: taken == steps,
    )


CONTESTS = {
    "Jacobi, 2000 unknowns": lambda: with_jacobi(cases.delaunay(2000)),
    "Jacobi, 2000 unknowns, as_operator": lambda: with_jacobi(cases.delaunay(2000), reused=True),
    **{f"function, {m}x{m}": partial(plain, cases.by_slices(m), m * m) for m in (32, 100)},
    **{
        f"time loop, {m}x{m}, {way}": partial(heat_steps, m, way)
        for way in ("compat.cg", "solve", "as_operator", "LinearSolver")
        for m in (100, 300)
    },
    "Laplacian, 100x100x100": cube,
    "CSR, 100x100": lambda: plain(cases.tidy(cases.grid_laplacian(100, 100)), 10_000),
    **{f"an iteration of bbq, n = {n}": partial(rule_step, n) for n in (100, 1000, 10_000)},
}
