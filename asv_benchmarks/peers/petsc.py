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

# PETSc's options for each preconditioner. BoomerAMG's are those advised for 3-D problems.
_OPTIONS = {
    "boomeramg": "-pc_type hypre -pc_hypre_boomeramg_coarsen_type HMIS "
    "-pc_hypre_boomeramg_interp_type ext+i -pc_hypre_boomeramg_P_max 4 "
    "-pc_hypre_boomeramg_agg_nl 1",
    **{name: f"-pc_type {name}" for name in ("none", "jacobi", "gamg")},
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


def solve(folder, A, b, rtol, maxiter, preconditioner, block=1):
    """The seconds that set-up and solve took, without start-up or assembly, and x."""
    np.savez(folder / "system.npz", starts=A.indptr, columns=A.indices, values=A.data, b=b)
    seconds = float(_launch(__file__, folder, rtol, maxiter, preconditioner, block).stdout)
    return seconds, np.concatenate([np.load(folder / f"x{rank}.npy") for rank in range(2)])


def main(folder, rtol, maxiter, preconditioner, block):
    from petsc4py import PETSc

    system, world = dict(np.load(f"{folder}/system.npz")), PETSc.COMM_WORLD
    n, block = system["b"].size, int(block)
    begin, end = (n // block * rank // 2 * block for rank in (world.rank, world.rank + 1))
    starts = system["starts"][begin : end + 1]
    own = slice(starts[0], starts[-1])
    rows = starts - starts[0], system["columns"][own], system["values"][own].astype(float)
    A = PETSc.Mat().createAIJ([(end - begin, n)] * 2, bsize=block, csr=rows)
    x, b = A.createVecs()
    b.array[:] = system["b"][begin:end]
    cg = PETSc.KSP().create()
    cg.setOperators(A)
    cg.setType("cg")
    PETSc.Options().insertString(_OPTIONS[preconditioner])
    cg.setFromOptions()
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
