"""Every table that `make bench` prints. asv and the gate take their cases from the same dicts."""

from functools import partial

from asv_benchmarks import (
    cases,
    curvature,
    dense_operators,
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
from asv_benchmarks.jobs import FRESH, OTHERS, REGRESSIONS
from asv_benchmarks.peers import linear, scaling, simulating
from asv_benchmarks.timing import against_cg


def each(contest, makers):
    """A contest for each thing that is made."""
    return {name: lambda make=make: contest(make()) for name, make in makers.items()}


def given(contest, things):
    return {name: partial(contest, own) for name, own in things.items()}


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
    "small": [
        each(partial(everyday.with_jacobi, reused=reused), cases.REAL) for reused in (False, True)
    ],
    "everyday": [everyday.CONTESTS],
    "functions": [matrix_free.functions(), matrix_free.KERNELS],
    "meshes": [
        each(lambda case: against_cg(*case, rtol=1e-8), meshes.OPERATORS),
        each(curvature.beside_lbfgsb, meshes.ENERGIES),
    ],
    "dense": [
        each(contest, dense_operators.OPERATORS)
        for contest in (matrix_free.in_calls, lambda case: against_cg(*case))
    ],
    "statistics": [inference.Statistics.cases],
    "libraries": [libraries.CONTESTS],
    "defaults": [libraries.BESIDE_NUMPY, libraries.GRADIENTS],
    "own": [own.CONTESTS],
    "energies": [
        *(each(curvature.beside_lbfgsb, table) for table in (energies.TUNED, energies.FRESH)),
        curvature.OTHERS,
    ],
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
    "read": [{"banded": scaling.reading}],
    "start": [scaling.start_up],
}
