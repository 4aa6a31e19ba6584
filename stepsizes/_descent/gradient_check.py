"""A test of a gradient against its function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stepsizes._descent.objective import Objective
from stepsizes._nonlinear.start import Start
from stepsizes.operators._arrays import Array, Ranks

_DIRECTIONS = 3
# Central differences reach epsilon to the power 2/3 at best; half of those digits must agree.
_AGREEMENT = 0.35


@dataclass(frozen=True)
class GradientReport:
    """What `check_gradient` found. It is true if the gradient matches.

    Attributes
    ----------
    matches : bool
        Whether the slopes agreed as closely as differences allow.
    error : float
        Their largest disagreement, relative to a typical slope.
    message : str
        The same in words.
    """

    matches: bool
    error: float
    message: str

    def __bool__(self) -> bool:
        return self.matches


def check_gradient(
    fun: Callable[..., Any],
    x: Array,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., Array],
) -> GradientReport:
    """Compare a gradient with central differences along a few random directions.

    It takes about 40 evaluations, however many variables there are. At a minimiser, where the
    gradient vanishes, it can tell little.

    Parameters
    ----------
    fun, args, jac
        As in `minimize`.
    x : array
        Where to check.

    Returns
    -------
    GradientReport

    Examples
    --------
    >>> import stepsizes as ss
    >>> from scipy.optimize import rosen, rosen_der
    >>> ss.check_gradient(rosen, [-1.2, 1.0], jac=rosen_der).matches
    True
    """
    if not jac:
        raise TypeError("jac must be the gradient to check, or True if fun returns it.")
    with Start(x, Ranks(), None) as start:
        vectors, xp, x = start.vectors, start.vectors.xp, start.x
        objective = Objective(fun, jac, args, start, math.inf, None)

        def value(point: Array) -> float:
            return vectors.reduce([objective.value(vectors.copy(point))])[0]

        f = value(x)
        g = vectors.copy(objective.gradient(vectors.copy(x), f))
        sizes = xp.abs(x) + (vectors.peak(x) or 1.0) / 10
        typical = vectors.norm(g * sizes) or vectors.tiny
        errors = []
        for seed in range(_DIRECTIONS):
            d = sizes * (2 * vectors.random(seed) - 3)
            (slope,) = vectors.reduce(vectors.dots((g, d)))
            # No one spacing suits every function, so the best of several counts.
            spacings = (vectors.eps ** (1 / 3) * 10.0**k for k in range(-3, 3))
            gaps = (abs((value(x + h * d) - value(x - h * d)) / (2 * h) - slope) for h in spacings)
            errors.append(min(filter(math.isfinite, gaps), default=math.inf) / typical)
        error = max(errors) if math.isfinite(typical) else math.inf
        noise = vectors.eps ** (2 / 3) * abs(f) / typical / 10
    matches = error <= max(vectors.eps**_AGREEMENT, min(noise, 0.1))
    outcome = f"The gradient {'matches' if matches else 'does not match'} the function"
    return GradientReport(matches, error, f"{outcome}: the relative error is {error:.1e}.")
