"""One step of `gpu_check`. The arguments are the library, the device, the step and its case."""

import inspect
import sys
import warnings
from functools import partial

import numpy as np

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.libraries import RTOL, textbook_cg
from asv_benchmarks.race import race, ratio
from stepsizes.cli._backends import select, to_numpy
from stepsizes.operators._preconditioners.costs import GPU_WITH_CUPY

# Each takes the factor by which a rehearsal shortens its sides.
CASES = {
    "plane": lambda k: cases.tidy(cases.grid_laplacian(1265 // k, 1265 // k)),
    "cube": lambda k: cases.variable_diffusion(*[100 // k + 5] * 3),
    "porous 2-D": lambda k: cases.by_cells(cases.porous((1000 // k,) * 2, 4)),
    "triangulation": lambda k: cases.delaunay(500_000 // k**2),
    "elasticity": lambda k: cases.elasticity(30 // k + 5),
}


def device(target, shrink):
    xp, place = target.xp, target.device
    if shrink > 1 or target.name == "jax":
        return print(getattr(place, "device_kind", "a stand-in"))
    on_torch = target.name == "torch"
    cuda = xp.cuda.get_device_name if on_torch else xp.cuda.runtime.getDeviceProperties
    return print(cuda(0) if on_torch else cuda(0)["name"].decode(), xp.__version__)


def answers(target, shrink):
    """Each feature must give the answer that it gives on NumPy."""
    k, host = cases.wavy_coefficient(side := 30 if shrink > 1 else 200), select("numpy", None)
    A, b = cases.flow_matrix(k), cases.noise(side * side)
    neumann = cases.graph_laplacian(*A.nonzero(), b.size, 0)

    def solve(on, A=A, b=b, **options):
        return ss.solve(on.matrix(A), on.array(b), **options).x

    def updated(on):
        (solver := ss.LinearSolver(on.matrix(A), M="amg")).solve(on.array(b))
        solver.update(on.matrix(3 * A))
        return solver.solve(on.array(b)).x

    def slope(on):
        total = lambda v: ss.solve(on.matrix(A), v).x.sum()  # noqa: E731
        if on.name == "torch":
            return on.xp.autograd.grad(total(v := on.array(b).requires_grad_()), v)[0]
        jax = on.name == "jax" and sys.modules["jax"]
        return jax.jit(jax.grad(total))(on.array(b)) if jax else solve(on, b=1 + 0 * b)

    def cubic(on):
        rhs = on.array(b[:50])
        return lambda x: x + x**3 - rhs

    def least_squares(on):
        F, x0 = cubic(on), on.array(np.zeros(50))
        return ss.minimize(lambda x: (F(x) @ F(x) / 2, F(x) * (1 + 3 * x**2)), x0, jac=True).x

    features = {
        "the default": solve,
        **{M: partial(solve, M=M) for M in ("amg", "cholesky")},
        "single precision": partial(solve, A=A.astype("f"), b=b.astype("f"), M="amg"),
        "complex": partial(solve, A=A.astype(complex), b=1j * b, M="amg"),
        "singular": partial(solve, A=neumann, b=neumann @ b, M="amg"),
        "a rule": partial(solve, method="bbq", M="amg"),
        "a function": lambda on: ss.solve(cases.flow(on.array(k)), on.array(b.reshape(-1, side))).x,
        "a stencil": lambda on: ss.solve(ss.operators.Laplacian((side, side)), on.array(b)).x,
        "update": updated,
        "a gradient": slope,
        "root": lambda on: ss.root(cubic(on), on.array(np.zeros(50))).x,
        "minimize": least_squares,
    }
    failures = []
    for name, feature in features.items():
        try:
            found, expected = to_numpy(feature(target)), feature(host)
            gap = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            assert gap < 100 * np.finfo(found.dtype).eps ** 0.5, f"the error is {gap:.0e}"
        except Exception as error:
            failures.append(print(f"{name}: {error!r:.200}"))
    print(f"{len(features) - len(failures)} of {len(features)} agree with NumPy")
    sys.exit(bool(failures))


def own_cg(target, A, b, weights):
    """With Jacobi."""
    if target.name == "torch":
        return partial(textbook_cg, A, b, weights)
    if target.name == "jax":
        jax, M = sys.modules["jax"], weights.__mul__
        cg = jax.jit(lambda A, b: jax.scipy.sparse.linalg.cg(A, b, tol=RTOL, M=M)[0])
        return partial(cg, A, b)
    from cupyx.scipy.sparse import diags
    from cupyx.scipy.sparse.linalg import cg

    keyword = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"  # CuPy 14 or 13
    return lambda: cg(A, b, M=diags(weights).tocsr(), **{keyword: RTOL})[0]


def laps(A, b, solvers):
    """After a run each to compile. Fetching the residual waits for the GPU."""

    def residual(solver):
        r = b - A @ solver()
        return (float(r @ r) / float(b @ b)) ** 0.5

    runs = {name: partial(residual, solver) for name, solver in solvers.items()}
    race(runs, rounds=1)
    return race(runs, lambda found: found <= 1.1 * RTOL, rounds=2, patience=3)


def times(target, shrink, case):
    matrix = CASES[case](shrink)
    A, b = target.matrix(matrix), target.array(cases.right_hand_side(matrix))
    ours = {"default": {}, "amg": {"M": "amg"}, "Jacobi": {"M": "jacobi"}}
    ours = {k: lambda own=own: ss.solve(A, b, rtol=RTOL, **own).x for k, own in ours.items()}
    found = laps(A, b, ours | {"": own_cg(target, A, b, target.array(1 / matrix.diagonal()))})
    theirs = found.pop("")
    gains = (f"{name} {own.cost:.3f} s ({ratio(theirs, own)})" for name, own in found.items())
    print(f"n = {len(b):,}: own CG {theirs.cost:.3f} s; ours (times as fast):", ", ".join(gains))
    sys.exit(any(own.cost == np.inf for own in found.values()))


def costs(target, shrink):
    """In nanoseconds: each is a line through the times on a small and a large grid."""
    sizes, rows = [], []
    for side in (100, 1000) if shrink == 1 else (28, 40):
        A = target.matrix(cases.grid_laplacian(side, side))
        b, M = target.array(cases.noise(side * side)), ss.operators.Multigrid(A)
        run = partial(ss.solve, A, b, method="cg", rtol=0, check=False)
        tasks = [partial(run, M=own, maxiter=k) for own in (None, M) for k in (2, 10)]
        tasks = dict(enumerate([*tasks, partial(ss.operators.Multigrid, A)]))
        few, many, few_cycles, cycles, set_up = (1e9 * own.cost for own in race(tasks).values())
        sizes.append(A.nnz), rows.append([(many - few) / 8, (cycles - few_cycles) / 8, set_up])
    slopes, fixed = np.polyfit(sizes, rows, 1)
    names = "entry", "cycle_entry", "multigrid_entry", "call", "cycle_call", "switch"
    for name, value in zip(names, [*slopes, *fixed / [1, 1, 3]], strict=True):
        print(f"{name} = {value:.3g}, for {getattr(GPU_WITH_CUPY, name):.3g} in use")


if __name__ == "__main__":
    library, place, step, *case = sys.argv[1:]
    warnings.simplefilter("error", RuntimeWarning)  # as when the CUDA kernels fail their self-test
    name = None if library == "cupy" else "cpu" if place == "cpu" else "cuda"
    globals()[step](select(library, name), 1 if place == "gpu" else 40, *case)
