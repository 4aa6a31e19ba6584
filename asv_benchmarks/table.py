"""Every table that `make bench` prints. `suites` has the same for asv."""

from functools import partial

from asv_benchmarks import (
    cases,
    curvature,
    energies,
    everyday,
    inference,
    lasso,
    libraries,
    matrix_free,
    meshes,
    minimizing,
    own,
    simulations,
    solids,
    unseen,
)
from asv_benchmarks.dense_operators import OPERATORS as DENSE
from asv_benchmarks.jobs import FRESH, OTHERS, REGRESSIONS
from asv_benchmarks.peers import linear, scaling, simulating
from asv_benchmarks.timing import against_cg, each, given

# A section is a list of tables. A table is a dict of contests, or a function that gives its rows.
SECTIONS = {
    "hard": [each(linear.contest, cases.HARD)],
    "fresh": [each(linear.contest, unseen.SYSTEMS)],
    "real": [each(partial(linear.contest, petsc_choices=("jacobi", "boomeramg")), cases.REAL)],
    "solids": [each(solids.contest, solids.JOBS)],
    "jobs": [given(simulating.job, simulations.JOBS)],
    "variants": [given(simulating.job, simulating.VARIANTS)],
    "factorising": [given(simulating.factorising, simulations.JOBS)],
    "million": [simulating.million],
    "everyday": [everyday.CONTESTS],
    "functions": [matrix_free.functions(), matrix_free.KERNELS],
    "meshes": [
        each(lambda case: against_cg(*case, rtol=1e-8), meshes.OPERATORS),
        curvature.contests(meshes.ENERGIES),
    ],
    "dense": [each(matrix_free.in_calls, DENSE), each(lambda case: against_cg(*case), DENSE)],
    "statistics": [inference.CONTESTS],
    "libraries": [libraries.CONTESTS],
    "defaults": [libraries.BESIDE_NUMPY, libraries.GRADIENTS],
    "own": [own.CONTESTS],
    "energies": [*map(curvature.contests, (energies.TUNED, energies.FRESH)), curvature.OTHERS],
    "grids": [curvature.by_grid],
    "fits": [each(minimizing.in_evaluations, table) for table in (REGRESSIONS, OTHERS, FRESH)],
    "minimize": [minimizing.LARGE],
    "overhead": [minimizing.OVERHEAD],
    "collection": [minimizing.collection],
    "lasso": [each(lasso.beside_fista, lasso.CASES)],
    "torch": [minimizing.on_torch],
    "roots": [curvature.MAPS, curvature.BRATU],
    "columns": [{"elasticity": scaling.columns}],
    "mpi": [scaling.across_ranks],
    "size": [scaling.size],
    "read": [given(scaling.reading, [10**7])],
    "start": [scaling.start_up],
}
