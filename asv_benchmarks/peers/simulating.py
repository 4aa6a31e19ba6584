"""Whole simulation jobs, beside the best of PARDISO, CHOLMOD and SciPy's CG."""

from functools import partial

import stepsizes as ss
from asv_benchmarks import cases, simulations
from asv_benchmarks.peers import direct
from asv_benchmarks.race import lap, peak, race
from asv_benchmarks.sequences import Ours, is_right, recorded, replayed
from asv_benchmarks.timing import Contest

_FOR_CG = "heat_3d", "wave_2d", "picard_3d", "h_curl"
# The same jobs at other sizes, and with other materials.
VARIANTS = {
    "simp_mbb, 150 x 100": partial(simulations.simp_mbb, shape=(150, 100), iterations=20),
    "heat_2d, coarse": partial(simulations.heat_2d, refine=5, steps=60),
    "heat_3d, 30³": partial(simulations.heat_3d, m=30, steps=400),
    "wave_2d, fine": partial(simulations.wave_2d, refine=8, steps=60),
    "cavity, 400²": partial(simulations.cavity, m=400, steps=50),
    "p_laplace, p = 3": partial(simulations.p_laplace, refine=8, p=3.0),
    "picard_3d, 30³": partial(simulations.picard_3d, m=30),
    "plate_morley, fine": partial(simulations.plate_morley, refine=7),
    "thin_solid, 4 layers": partial(simulations.thin_solid, shape=(50, 40, 4)),
    "rubber, nu = 0.49": partial(simulations.rubber, m=110, nu=0.49),
    "h_curl, 14³": partial(simulations.h_curl, m=14),
    "harmonic_weights, 12": partial(simulations.harmonic_weights, n=90_000, handles=12),
    "eigenmodes, 5": partial(simulations.eigenmodes, n=90_000, k=5),
}


def job(simulation):
    """SciPy's CG is stopped, and fails, once a direct solver would have finished."""
    systems = recorded(simulation)

    def run(make):
        return replayed(systems, make())

    def facts(answer):
        _, counts, chosen = zip(*answer[0].results, strict=True)
        return {"n": f"{answer[1].shape[0]:,}", "chose": f"{chosen[-1] or 'none'} ({sum(counts)})"}

    ours, others = partial(run, Ours), {k: partial(run, v) for k, v in direct.installed().items()}
    patience = min((lap(own).cost for own in others.values()), default=60)
    by_cg = partial(run, partial(direct.ScipyCg, patience))
    return Contest(ours, by_cg, lambda end: is_right(systems, end[1]), others=others, facts=facts)


def beside_scipy(simulation):
    """The better of its two solvers, which every environment of asv has."""
    systems, by_cg = recorded(simulation), simulation.func.__name__ in _FOR_CG
    solvers = Ours, direct.ScipyCg if by_cg else direct.SuperLu
    runs = (lambda make=make: replayed(systems, make())[1] for make in solvers)
    return Contest(*runs, partial(is_right, systems))


def factorising(simulation):
    """A job's first matrix."""
    A = recorded(simulation)[0][0]
    others = {name: lambda make=make: make().update(A) for name, make in direct.installed().items()}
    ours, theirs = partial(ss.operators.Cholesky, A), lambda: direct.SuperLu().update(A)
    return Contest(ours, theirs, lambda _: True, "SuperLU", others)


def million():
    """The sparse factorisation of a 1000² grid: seconds, and the peak of its memory."""
    A, b = cases.tidy(cases.variable_diffusion(1000, 1000)), cases.noise(10**6)
    factor = ss.operators.Cholesky(A)
    stages = {
        "analysis and factorisation": partial(ss.operators.Cholesky, A),
        "update": partial(factor.update, A),
        "substitution": lambda: factor @ b,
    }
    cells = {name: run.cost for name, run in race(stages).items()}
    yield cells | {"peak, MB": round(peak(partial(ss.operators.Cholesky, A)) / 1e6)}
