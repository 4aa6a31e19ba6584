"""What the scalars of a run reveal about the matrix, at no extra matvecs."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import InnerProducts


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
    return ritz_extremes(alpha, products[1, 1:] / products[1, :-1])


def ritz_extremes(alpha: Array, beta: Array) -> Array:
    """The two least eigenvalues and the greatest of CG's tridiagonal matrix, if it is finite."""
    from scipy.linalg.lapack import dstebz

    unit = alpha[0]
    alpha = alpha / unit
    diagonal, beside = 1 / alpha + np.append(0, beta / alpha[:-1]), np.sqrt(beta) / alpha[:-1]
    if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        return np.empty(0)
    if alpha.size == 1:
        return diagonal.repeat(3) / unit
    # SciPy's own wrapper takes ten times as long as the bisection.
    spans = (1, 2), (alpha.size, alpha.size)
    found = (dstebz(diagonal, beside, 2, 0, 0, *span, 0, "E")[:2] for span in spans)
    return np.concatenate([values[:count] for count, values in found]) / unit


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
