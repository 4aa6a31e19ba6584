"""`solve` beside CuPy's CG. With --probe, only find out whether there is a GPU."""

import inspect
import sys

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.race import print_table, race, ratio
from stepsizes.cli._backends import select

CASES = "cube", "variable", "porous 2-D", "elasticity", "small"
GRIDS = {"cube": (100, 100, 100), "small": (100, 100)}


def row(target, name):
    from cupyx.scipy.sparse.linalg import cg

    matrix = cases.HARD[name]()
    A, b = target.matrix(matrix), target.array(cases.right_hand_side(matrix))
    keyword = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"  # CuPy 14 or 13

    def ours(A=A, **options):
        return lambda: ss.solve(A, b, rtol=1e-6, **options).x

    solvers = {
        "cupyx cg": lambda: cg(A, b, **{keyword: 1e-6})[0],
        "default": ours(),
        "cg": ours(method="cg"),
        "cg, jacobi": ours(method="cg", M="jacobi"),
        "cg, amg": ours(method="cg", M="amg"),
        "bbq": ours(method="bbq"),
        "lmsd, deferred": ours(method="lmsd", check_every=6),
    }
    if name in GRIDS:
        solvers["cg, stencil"] = ours(ss.operators.Laplacian(GRIDS[name]), method="cg")
    # Fetching the residual waits for the GPU, and so belongs inside the timing.
    laps = race(
        {label: lambda solver=solver: norm(b - A @ solver()) for label, solver in solvers.items()},
        lambda residual: residual <= 1.1e-6 * norm(b),
    )
    theirs = laps.pop("cupyx cg")
    speed_ups = {label: ratio(theirs, run) for label, run in laps.items()}
    return {
        "case": name,
        "cupyx cg, seconds": theirs.cost,
        **speed_ups,
        "cg, stencil": speed_ups.get("cg, stencil", ""),
    }


def norm(x):
    return float(x @ x) ** 0.5


def main():
    try:
        target = select("cupy", None)
    except (ImportError, ValueError) as error:
        sys.exit(f"No GPU: {error}")
    if "--probe" not in sys.argv:
        print_table(row(target, name) for name in CASES)


if __name__ == "__main__":
    main()
