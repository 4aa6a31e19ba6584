"""What the scalars of a run reveal about M A, at no extra matvecs."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from stepsizes.operators._arrays import Array, Control
from stepsizes.operators._engines import InnerProducts

# It keeps a divisor of about unit size from being zero, in any precision.
_TINY = 1e-30


class Spectrum(NamedTuple):
    """Inner bounds on the eigenvalues, and the recurrence by which CG refines them.

    The least Ritz value is the inverse of the norm of an inverse tridiagonal matrix. That norm is
    estimated as the matrix grows (Meurant and Tichý 2019). The numbers may be traced.
    """

    least: Any = math.inf
    greatest: Any = 0.0
    unit: Any = 1.0
    """The first Rayleigh quotient since the restart, which keeps the rest near 1."""
    gMg: Any = math.inf
    dd: Any = 0.0
    """The squared length of the direction, in the metric in which that of M g is g.Mg."""
    alpha: Any = 1.0
    norm: Any = 0.0
    coupling: Any = 0.0

    def restarted(self, gMg: Any, dq: Any) -> "Spectrum":
        """For a new recurrence, which begins with these inner products."""
        return Spectrum(self.least, self.greatest, dq / gMg)

    def without_null(self, fraction: Any, control: Control) -> "Spectrum":
        """For a run that will stop before it meets a null vector again."""
        return self._replace(least=control.where(self.reaches(fraction), math.inf, self.least))

    def after(self, iterates: Iterable[Sequence[Any]], control: Control) -> "Spectrum":
        """Take in the sound `InnerProducts` of one or more further iterates of CG."""
        least, greatest, unit, last_gMg, dd, last_alpha, norm, coupling = self
        maximum = control.maximum
        for _, gMg, dq, _ in iterates:
            alpha, beta = unit * (gMg / dq), gMg / last_gMg
            dd = gMg + beta * beta * dd
            # The greater eigenvalue of a 2 x 2 matrix, whose diagonal is the norm and d.d / d.Ad.
            gap = (norm - alpha * (dd / gMg)) / 2
            root = (gap * gap + alpha * beta / last_alpha * coupling) ** 0.5 + _TINY
            norm = norm + (root - gap)
            coupling = norm * norm * abs(root - gap) / (2 * root)
            greatest, last_gMg, last_alpha = maximum(greatest, dq / gMg), gMg, alpha + _TINY
        least = control.minimum(least, unit / norm)
        return Spectrum(least, greatest, unit, last_gMg, dd, last_alpha, norm, coupling)

    def reaches(self, fraction: Any) -> Any:
        """Whether the least is below this fraction of the greatest."""
        return self.least < fraction * self.greatest


def gram_from_moments(products: Sequence[InnerProducts], steps: Sequence[float]) -> Array:
    """The Gram matrix of successive gradients, without the gradients.

    Each is the one before minus a step times its image, and g_i.A g_j = g_j.A g_i. So
    (G[i, j] - G[i, j+1]) / step_j = (G[i, j] - G[i+1, j]) / step_i, which fills the matrix
    outwards from g.g and g.Ag. LMSD converges as fast with it as with stored vectors.
    """
    size = len(products)
    gram = [[gMg] * size for _, gMg, _, _ in products]
    for i, step in enumerate(steps):
        _, gMg, dq, _ = products[i]
        gram[i][i + 1] = gram[i + 1][i] = gMg - step * dq
    for distance in range(1, size - 1):
        for i in range(size - 1 - distance):
            j = i + distance
            entry = gram[i][j] - steps[j] / steps[i] * (gram[i][j] - gram[i + 1][j])
            gram[i][j + 1] = gram[j + 1][i] = entry
    return np.array(gram)


def extreme_eigenvalues(
    steps: Array, products: Array, restarts: list[int], conjugate: bool, eps: float
) -> tuple[float, float] | None:
    """Inner bounds on the spectrum, from each step and the `InnerProducts` that it started from."""
    estimate = _lanczos_values if conjugate else _plane_values
    spans = (slice(*span) for span in pairwise([*restarts, len(steps)]) if span[1] > span[0])
    values = np.concatenate([[], *(estimate(steps[s], products[s].T, eps) for s in spans)])
    values = values[np.isfinite(values) & (values > 0)]
    return (float(values.min()), float(values.max())) if values.size else None


def _lanczos_values(alpha: Array, products: Array, eps: float) -> Array:
    """The least and the greatest eigenvalue of CG's tridiagonal matrix, if it is finite."""
    from scipy.linalg import eigvalsh_tridiagonal

    unit, beta = alpha[0], products[1, 1:] / products[1, :-1]
    alpha = alpha / unit
    diagonal, beside = 1 / alpha + np.append(0, beta / alpha[:-1]), np.sqrt(beta) / alpha[:-1]
    if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        return np.empty(0)
    if alpha.size == 1:
        return diagonal / unit
    ends = (eigvalsh_tridiagonal(diagonal, beside, "i", (k, k)) for k in (0, alpha.size - 1))
    return np.concatenate(list(ends)) / unit


def _plane_values(steps: Array, products: Array, eps: float) -> Array:
    """The Rayleigh quotients of the gradients, and the Ritz values of each successive pair."""
    _, gg, gq, qq = products
    # The moments g.(step A)^k g / g.g; the third follows from the next gradient's first.
    first, second = steps * gq / gg, steps * (steps * qq) / gg
    quotients = np.concatenate([first / steps, second / first / steps])
    steps, first, second = steps[:-1], first[:-1], second[:-1]
    following = steps * gq[1:] / gg[:-1]
    variance = second - first * first
    other = (following - first + 2 * second - first * (second + variance)) / variance
    highest = (first + other) / 2 + np.sqrt((first - other) ** 2 / 4 + variance)
    determinant = first * other - variance
    # Keep the pairs for which cancellation leaves at least three digits.
    noise = 8 * eps * (following + first + second * (2 + 2 * first + abs(other))) / variance
    sound = (variance > 0) & (first * noise < 1e-3 * determinant)
    pairs = np.stack([determinant / highest, highest]) / steps
    return np.concatenate([quotients, pairs[:, sound].ravel()])
