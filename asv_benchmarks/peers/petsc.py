"""PETSc's CG on two ranks. Debian's petsc4py belongs to the system's Python, which runs `main`."""

import glob
import os
import subprocess
import sys
import time

import numpy as np

_LAUNCH = ["/usr/bin/mpirun", "-n", "2", "/usr/bin/python3", "-I"]
_ENVIRONMENT = {
    "PETSC_DIR": max(glob.glob("/usr/lib/petscdir/*/*-real"), default=""),
    "OPENBLAS_NUM_THREADS": "1",
    # Open MPI's own switches for containers, where the user is root.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def _launch(*arguments):
    command = [*_LAUNCH, *map(str, arguments)]
    return subprocess.run(command, env=_ENVIRONMENT | os.environ, check=True, capture_output=True)


def is_installed():
    try:
        _launch("-c", "from petsc4py import PETSc")
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def solve(folder, A, b, rtol, maxiter, preconditioner):
    """The seconds that the solve took, without start-up or assembly, and x."""
    np.savez(folder / "system.npz", starts=A.indptr, columns=A.indices, values=A.data, b=b)
    seconds = float(_launch(__file__, folder, rtol, maxiter, preconditioner).stdout)
    return seconds, np.concatenate([np.load(folder / f"x{rank}.npy") for rank in range(2)])


def main(folder, rtol, maxiter, preconditioner):
    from petsc4py import PETSc

    system, world = dict(np.load(f"{folder}/system.npz")), PETSc.COMM_WORLD
    n = system["b"].size
    begin, end = n * world.rank // 2, n * (world.rank + 1) // 2
    starts = system["starts"][begin : end + 1]
    own = slice(starts[0], starts[-1])
    rows = starts - starts[0], system["columns"][own], system["values"][own].astype(float)
    A = PETSc.Mat().createAIJ([(end - begin, n)] * 2, csr=rows)
    x, b = A.createVecs()
    b.array[:] = system["b"][begin:end]
    cg = PETSc.KSP().create()
    cg.setOperators(A)
    cg.setType("cg")
    cg.getPC().setType(preconditioner)
    cg.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    cg.setTolerances(rtol=float(rtol), atol=0, divtol=1e300, max_it=int(maxiter))
    world.barrier()
    began = time.perf_counter()
    cg.solve(b, x)
    if world.rank == 0:
        print(time.perf_counter() - began)
    np.save(f"{folder}/x{world.rank}.npy", x.array)


if __name__ == "__main__":
    main(*sys.argv[1:])
