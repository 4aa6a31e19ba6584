"""Pictures of runs and comparisons. They need the extra ``stepsizes[plot]``.

Each function draws on the Axes `ax`, or else on a new pyplot figure, and returns the Axes.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stepsizes._result import History, Result
from stepsizes._study._canvas import add_legend, axes, matplotlib_module, next_style, printable
from stepsizes._study._host import dense, hessian_at, on_host
from stepsizes.operators._arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepsizes._study._comparison import Comparison

__all__ = ["convergence", "eigencomponents", "profile", "steps"]

_EIGENVALUES_SHOWN, _INNER_BANDS = 20, 6


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    f_min: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the gradient's norm, or the error in f, over the iterations.

    Parameters
    ----------
    results : Result, sequence of Result, or dict of label to Result
        Runs with ``history=True``. Many right-hand sides give a line each, in one style.
    f_min : float, optional
        Draw ``f - f_min`` in place of the norm, where it is positive.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import stepsizes as ss
    >>> p = ss.problems.get("laplace1d")
    >>> runs = [ss.solve(p.A, p.b, method=name, history=True) for name in ("cg", "bbq")]
    >>> ss.plot.convergence(runs).get_legend_handles_labels()[1]
    ['cg', 'bbq']
    """
    if isinstance(results, Mapping):
        labels, runs = list(map(str, results)), list(results.values())
    else:
        runs = [results] if isinstance(results, Result) else list(results)
        labels = [getattr(run, "method", "") for run in runs]
    histories = [list(map(_history, getattr(run, "columns", None) or [run])) for run in runs]
    if not histories:
        raise ValueError("results is empty, so there is nothing to draw.")
    ax = axes(ax)
    for label, columns in zip(labels, histories, strict=True):
        style = next_style(ax, label)
        for history in columns:
            values = _positive(history.grad_norm if f_min is None else history.fun - f_min)
            # The dot at the end keeps a run of one iteration visible.
            last = np.flatnonzero(np.isfinite(values))[-1:].tolist()
            ax.plot(values, ".", markevery=last, lw=1.1, **style)
            style["label"] = None
    is_residual = all(run.residual_norm is not None for run in runs)
    norm = "residual norm" if is_residual else "gradient norm"
    return _over_iterations(ax, norm if f_min is None else r"$f - f_\mathrm{min}$")


def steps(
    result: Result,
    eigenvalues: ArrayLike | None = None,
    *,
    hess: Any = None,
    iterates: Sequence[Array] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the inverse step lengths against the Hessian's spectrum.

    A step of length 1 / lambda removes the gradient's component for the eigenvalue lambda. As in
    di Serafino et al. (2018), a circle marks a backtracked step and a cross any other, and the
    spectrum is shown by the positive ones among 20 evenly indexed eigenvalues.

    Parameters
    ----------
    result : Result
        A run with ``history=True``. Of many right-hand sides, the slowest is drawn.
    eigenvalues : array_like, optional
        One-dimensional for a quadratic (those of M A, if it was preconditioned), or else with a
        row for each iterate, the start optional. The default is ``result.extreme_eigenvalues``.
    hess : matrix, function or problem, optional
        Compute the eigenvalues from this: a function of x that returns the Hessian, or a problem
        with ``hess`` or ``hessp``. It needs `iterates`.
    iterates : sequence of arrays, optional
        Each ``state.x`` that a callback saw, after ``x0`` if you like.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import stepsizes as ss
    >>> p, xs = ss.problems.get("nqp2", n=10), []
    >>> watch = {"history": True, "callback": lambda state: xs.append(state.x)}
    >>> run = ss.minimize(p.fun, p.x0, jac=p.jac, method="bbq", **watch)
    >>> ss.plot.steps(run, hess=p, iterates=xs).get_title()
    'bbq'
    """
    history = _history(result)
    if (hess is None) != (iterates is None) or not (hess is None or eigenvalues is None):
        raise ValueError("Give either eigenvalues, or hess together with iterates.")
    if iterates is not None:
        _iterate_numbers(result, len(iterates), "iterates")
        eigenvalues = [np.linalg.eigvalsh(hessian_at(hess, x)) for x in iterates]
    name = "eigenvalues"
    if eigenvalues is None:
        name, eigenvalues = "extreme eigenvalues (estimated)", result.extreme_eigenvalues or ()
    shown = _evenly_indexed(eigenvalues)
    at = _iterate_numbers(result, len(shown), "eigenvalues") if shown.ndim == 2 else None

    ax = axes(ax)
    if at is None:
        for k, value in enumerate(shown[shown > 0]):
            ax.axhline(value, color="C0", lw=0.7, alpha=0.6, zorder=1, label=None if k else name)
    elif shown.size:
        ax.plot(at.repeat(shown.shape[1]), shown.ravel(), ".", c="C0", ms=2, alpha=0.6, label=name)
        ends = np.full_like(shown[-1], at[-1])
        ax.plot(ends, shown[-1], "s", c="C2", ms=4, label="at the last iterate")
    with np.errstate(divide="ignore", over="ignore"):
        inverse = _positive(1 / np.abs(history.step))  # the steps of `root` have a sign
    size = 5 if inverse.size < 300 else 3
    for chosen, marker, color, label in (
        (~history.backtracked, "x", "black", "step"),
        (history.backtracked, "o", "C3", "backtracked step"),
    ):
        if chosen.any():
            where = np.flatnonzero(chosen)
            ax.plot(where, inverse[where], marker, c=color, ms=size, mfc="none", label=label)
    ax.set_title(printable(result.method), parse_math=False)
    return _over_iterations(ax, "1 / step length", below=True)


def eigencomponents(
    result: Result, problem: Any, iterates: Sequence[Array], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the gradient's components along the eigenvectors of A over the iterations.

    The least and the greatest eigenvalue have a line each. The rest form up to six bands, each
    drawn as the norm of its components. The gradients are recomputed from the iterates, not
    replayed from the step lengths, so the picture holds for CG and preconditioned runs too.

    Parameters
    ----------
    result : Result
        A run on `problem`, with one right-hand side. It needs no history.
    problem : LinearProblem
        Such as ``problems.Quadratic(A, b)``, with at most 5000 unknowns.
    iterates : sequence of arrays
        Each ``state.x`` that a callback saw, after ``x0`` if you like.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import stepsizes as ss
    >>> p = ss.problems.get("barzilai_borwein")
    >>> xs = [p.x0]
    >>> run = ss.solve(p.A, p.b, method="bb1", callback=lambda s: xs.append(s.x))
    >>> ss.plot.eigencomponents(run, p, xs).get_legend_handles_labels()[1]
    ['1', '2', '10', '20']
    """
    if not (hasattr(problem, "A") and hasattr(problem, "b")):
        raise TypeError("problem must have A and b: pass stepsizes.problems.Quadratic(A, b).")
    if len(result.columns or ()) > 1:
        raise ValueError("eigencomponents draws one right-hand side, but result has many.")
    at = _iterate_numbers(result, len(iterates), "iterates")
    A, b = dense(problem.A, problem.b), on_host(problem.b)
    values, vectors = np.linalg.eigh(A)
    gradients = np.reshape([A @ on_host(x) - b for x in iterates], (-1, b.size))
    components = gradients @ vectors.conj()
    index = np.arange(b.size)
    bands = [index[:1], *np.array_split(index[1:-1], _INNER_BANDS), index[1:][-1:]]
    bands = [band for band in bands if band.size]

    ax = axes(ax)
    colors = matplotlib_module().colormaps["turbo"](np.linspace(0.04, 0.96, len(bands)))
    for band, color in zip(bands, colors, strict=True):
        label = " to ".join(dict.fromkeys(f"{value:.4g}" for value in values[band[[0, -1]]]))
        norms = _positive(np.linalg.norm(components[:, band], axis=1))
        ax.plot(at, norms, color=color, lw=1.1, label=label)
    ax.set_title(printable(result.method), parse_math=False)
    return _over_iterations(ax, "size of the gradient's component", title="eigenvalues")


def profile(comparison: "Comparison", measure: str = "work", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the performance profiles of Dolan and Moré (2002). Higher is better.

    Parameters
    ----------
    comparison : Comparison
        From `stepsizes.compare`.
    measure : {"work", "steps", "seconds"}
        The cost to compare. Work is matvecs or evaluations, and steps are iterations.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        Its legend lists the methods by the area under their curves, the largest first.

    Examples
    --------
    >>> import stepsizes as ss
    >>> comparison = ss.compare(["laplace1d", "laplace2d"], ["bb1", "cg"])
    >>> ss.plot.profile(comparison).get_legend_handles_labels()[1]
    ['cg', 'bb1']
    """
    factors, fractions = comparison.profile(measure)
    edges = np.append(factors, max(2.0, factors[-1] ** 1.08))  # room to see the last rise
    ax = axes(ax)
    for method in sorted(fractions, key=lambda name: -fractions[name] @ np.diff(np.log(edges))):
        heights = np.append(fractions[method], fractions[method][-1])
        # Earlier curves are wider, so that one still shows where a later one covers it.
        width = 1.2 + 2 * 0.7 ** len(ax.lines)
        ax.step(edges, heights, where="post", lw=width, **next_style(ax, method))
    ax.set_xscale("log", base=2)
    if edges[-1] < 4:  # too narrow for powers of two alone
        ax.set_xticks([1, 1.2, 1.4, 1.6, 1.8, 2, 2.5, 3, 3.5])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, edges[-1]), ylim=(-0.02, 1.02), ylabel="fraction of the problems solved")
    ax.set_xlabel(f"within this factor of the best method's {measure}")
    add_legend(ax)
    return ax


def _history(result: Result) -> History:
    if not isinstance(result, Result):
        raise TypeError(f"A Result is needed, but got {type(result).__name__}.")
    if result.history is None:
        raise ValueError(f"The run of {result.method} has no history: pass history=True to it.")
    return result.history


def _positive(values: Array) -> Array:
    """The values with gaps for what a logarithmic axis cannot show."""
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def _evenly_indexed(eigenvalues: ArrayLike) -> Array:
    values = np.asarray(eigenvalues, dtype=float)
    if values.ndim not in (1, 2):
        raise ValueError(f"eigenvalues must have one or two dimensions, not {values.ndim}.")
    n = values.shape[-1]
    chosen = np.linspace(0, n - 1, min(n, _EIGENVALUES_SHOWN)).round().astype(int)
    return _positive(np.sort(values)[..., chosen])


def _iterate_numbers(result: Result, count: int, name: str) -> Array:
    """The numbers of `count` iterates that end with the last. A callback never sees the start."""
    if count not in (result.nit, result.nit + 1):
        raise ValueError(
            f"{name} must cover the run's {result.nit} iterations, with or without the start, but "
            f"its length is {count}."
        )
    return np.arange(result.nit + 1 - count, result.nit + 1)


def _over_iterations(ax: "Axes", ylabel: str, **legend: Any) -> "Axes":
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_ylim(0.1, 10)  # a logarithmic axis cannot scale itself to nothing
    ax.set(xlabel="iteration", ylabel=ylabel, yscale="log")
    ax.locator_params(axis="x", integer=True)
    add_legend(ax, **legend)
    return ax
