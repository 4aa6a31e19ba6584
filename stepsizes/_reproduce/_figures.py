"""The papers' figures, each with the name of its file. Only drawing them needs Matplotlib."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

import stepsizes as ss
from stepsizes import plot
from stepsizes._reproduce import di_serafino, farid
from stepsizes._study._canvas import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawings = dict[str, Callable[[], "Figure"]]

_QUADRATICS = (("qp1", 1000), ("qp2", 1000), ("qp3", 1000))
_GENERAL = (("nqp1", 50), ("nqp2", 100), ("nqp3", 50))


def of_dai_yuan(quick: bool) -> Drawings:
    """Figure 2.1."""
    return {"dai-yuan-figure-2.1": _two_steps}


def of_di_serafino(quick: bool) -> Drawings:
    """Figures 1-12: steps against the spectrum, then histories, for each kind of problem."""
    drawings = product((_QUADRATICS, _GENERAL), (_spectra, _histories))
    subjects = [partial(draw, *problem) for problems, draw in drawings for problem in problems]
    return {f"di-serafino-figure-{k:02}": draw for k, draw in enumerate(subjects, 1)}


def of_farid(quick: bool) -> Drawings:
    """Figure 1."""
    return {"farid-figure-1": partial(_profiles, quick)}


def _two_steps() -> "Figure":
    problem = ss.problems.Quadratic(np.diag([1.0, 4.0]), np.zeros(2), np.array([-2.0, 1.0]))
    figure = new_figure(8, 4.8)
    ax = figure.add_subplot(aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    u, v = np.meshgrid(np.linspace(-3, 3, 200), np.linspace(-1.5, 1.5, 100))
    ax.contour(u, v, (u * u + 4 * v * v) / 2, np.linspace(0.25, 2, 8) ** 2, colors="0.85")
    for method, style in (("SD", "s--"), ("AM", "o-")):
        states: list[ss.State] = []
        settings: dict[str, Any] = {"atol": 1e-12, "maxiter": 2, "callback": states.append}
        ss.solve(problem.A, problem.b, problem.x0, method=method, **settings)
        ax.plot(*np.transpose([problem.x0, *(state.x for state in states)]), style, label=method)
    ax.plot(0, 0, "k+", label="minimum")
    ax.set_title("Two steps from (-2, 1): AM's short first step sets up a better second one")
    ax.legend()
    return figure


@cache  # each problem has two figures
def _runs(name: str, n: int) -> dict[str, tuple[ss.Result, dict[str, Any]]]:
    """Each method's result, with the arguments that give `plot.steps` its spectrum."""
    problem: Any = ss.problems.get(name, n)
    if isinstance(problem, ss.problems.Quadratic):
        known, rules = {"eigenvalues": problem.eigenvalues}, di_serafino.QUADRATIC_RULES
        return {k: (di_serafino.run_quadratic(problem, rule), known) for k, rule in rules.items()}
    runs = {}
    for method, rule in di_serafino.GENERAL_RULES.items():
        states: list[ss.State] = []
        result = di_serafino.run_general(problem, rule, callback=states.append)
        runs[method] = result, {"hess": problem, "iterates": [state.x for state in states]}
    return runs


def _spectra(name: str, n: int) -> "Figure":
    runs = _runs(name, n)
    columns = (len(runs) + 1) // 2
    figure = new_figure(5.5 * columns, 9)
    figure.suptitle(f"{name.upper()}, n = {n}")
    for k, (method, (result, spectrum)) in enumerate(runs.items(), 1):
        ax = plot.steps(result, ax=figure.add_subplot(2, columns, k), **spectrum)
        ax.set_title(method)
        if name in ("qp1", "qp3"):  # their eigenvalues are spread on a linear scale
            ax.set_yscale("linear")
    return figure


def _histories(name: str, n: int) -> "Figure":
    results = {method: result for method, (result, _) in _runs(name, n).items()}
    figure = new_figure(13, 4.8)
    figure.suptitle(f"{name.upper()}, n = {n}")
    plot.convergence(results, ax=figure.add_subplot(1, 2, 1))
    plot.convergence(results, f_min=ss.problems.get(name, n).f_min, ax=figure.add_subplot(1, 2, 2))
    return figure


def _profiles(quick: bool) -> "Figure":
    figure = new_figure(12, 4.8)
    figure.suptitle("The 30 functions" + (" (scaled down: n = 10 only)" if quick else ""))
    for k, (reading, words) in enumerate(farid.READINGS.items(), 1):
        ax = plot.profile(farid.comparison(quick, reading), "steps", ax=figure.add_subplot(1, 2, k))
        ax.set_title(f"TMDGrad {words}")
    return figure
