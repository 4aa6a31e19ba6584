"""`solve` beside CuPy's CG. With --probe, only find out whether there is a GPU."""

import inspect
import sys

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.peers.race import print_table, race, ratio
from stepsizes.cli._backends import select


def row(target, name, matrix):
    from cupyx.scipy.sparse.linalg import cg

    A, b = target.matrix(matrix), target.array(cases.right_hand_side(matrix))
    keyword = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"  # CuPy 14 or 13
    solvers = {
        "cupyx cg": lambda: cg(A, b, **{keyword: 1e-6})[0],
        "cg": lambda: ss.solve(A, b, method="cg", rtol=1e-6).x,
        "bbq": lambda: ss.solve(A, b, method="bbq", rtol=1e-6).x,
        "lmsd, deferred": lambda: ss.solve(A, b, method="lmsd", check_every=6, rtol=1e-6).x,
    }
    # Fetching the residual waits for the GPU, and so belongs inside the timing.
    laps = race(
        {label: lambda solver=solver: norm(b - A @ solver()) for label, solver in solvers.items()},
        lambda residual: residual <= 1.1e-6 * norm(b),
    )
    theirs = laps.pop("cupyx cg")
    speed_ups = {label: ratio(theirs, run) for label, run in laps.items()}
    return {"case": name, "cupyx cg, seconds": theirs.seconds, **speed_ups}


def norm(x):
    return float(x @ x) ** 0.5


def main():
    try:
        target = select("cupy", None)
    except (ImportError, ValueError) as error:
        sys.exit(f"No GPU: {error}")
    if "--probe" not in sys.argv:
        names = "constant", "variable", "elasticity", "small"
        print_table(row(target, name, cases.MAIN[name]()) for name in names)


if __name__ == "__main__":
    main()
