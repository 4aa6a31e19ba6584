"""Whole simulation jobs, beside the best of PARDISO, CHOLMOD and SciPy's CG."""

import tracemalloc
import warnings
from functools import partial
from statistics import geometric_mean

import stepsizes as ss
from asv_benchmarks import cases, simulations
from asv_benchmarks.peers import direct
from asv_benchmarks.peers.race import print_table, race, ratio
from asv_benchmarks.sequences import Ours, is_right, recorded, replayed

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


def whole_jobs():
    """Seconds in the solver, how many times as long peers take, and the same for factorising."""
    table(simulations.JOBS)


def variants():
    """The same jobs at other sizes."""
    table(VARIANTS)


def table(jobs):
    peers, gains, factorising = direct.installed(), [], []

    def row(name, job):
        systems = recorded(job)

        def run(make):
            return replayed(systems, make())

        def factorise(make):
            make().update(systems[0][0])

        run(Ours)  # compiles
        runs = {key: partial(run, make) for key, make in ({"ours": Ours} | peers).items()}
        laps = race(runs, lambda answer: is_right(systems, answer[1]), patience=3)
        own = laps.pop("ours")
        patience = min([lap.seconds for lap in laps.values()], default=10 * own.seconds)
        by_cg = {"SciPy": partial(run, partial(direct.ScipyCg, patience))}
        laps |= race(by_cg, lambda answer: is_right(systems, answer[1]), patience=patience / 1.1)
        best = min(laps, key=lambda key: laps[key].seconds)
        gains.append(min(laps[best].seconds, patience) / own.seconds)
        _, counts, chosen = zip(*own.answer[0].results, strict=True)
        cells = {"job": name, "n": f"{systems[0][0].shape[0]:,}", "seconds": own.seconds}
        cells |= {"chose": f"{chosen[-1] or 'none'} ({sum(counts)})"}
        cells |= {key: ratio(laps[key], own) for key in peers} | {"best": f"{best} {gains[-1]:.2f}"}
        if peers:
            ours = partial(ss.operators.Cholesky, systems[0][0])
            laps = race(
                {"ours": ours} | {key: partial(factorise, own) for key, own in peers.items()}
            )
            factorising.append(min(laps[key].seconds for key in peers) / laps["ours"].seconds)
            cells["factorising"] = f"{factorising[-1]:.2f}"
        return cells

    with warnings.catch_warnings(action="ignore"):
        print_table(row(*entry) for entry in jobs.items())
    means = {"best": gains, "factorising": factorising}
    shown = (f"{k} {geometric_mean(v):.2f}" for k, v in means.items() if v and min(v) > 0)
    print("\nGeometric means:", ", ".join(shown))


def million():
    """The sparse factorisation of a 1000² grid: seconds, and the peak of its memory."""
    A, b = cases.tidy(cases.variable_diffusion(1000, 1000)), cases.noise(10**6)
    factor = ss.operators.Cholesky(A)
    stages = {
        "analysis and factorisation": partial(ss.operators.Cholesky, A),
        "update": partial(factor.update, A),
        "substitution": lambda: factor @ b,
    }
    cells = {name: lap.seconds for name, lap in race(stages).items()}
    tracemalloc.start()
    ss.operators.Cholesky(A)
    print_table([cells | {"peak, MB": round(tracemalloc.get_traced_memory()[1] / 1e6)}])
    tracemalloc.stop()
