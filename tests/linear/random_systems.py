"""Seeded systems with contrasts, scalings and null spaces, and their refined direct solutions."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg


class Drawn(NamedTuple):
    A: Any
    b: Any
    null: Any
    """An orthonormal basis of the null space, perhaps without columns."""

    def direct(self, refinements=0):
        """LAPACK's solution, with one unknown fixed for each null vector."""
        rank, x = self.null.shape[1], np.zeros(self.b.size, np.longdouble)
        weighted = self.null * np.sqrt(self.A.diagonal())[:, None]
        free = linalg.qr(weighted.T, pivoting=True)[2][rank:] if rank else np.arange(x.size)
        A, b = self.A[np.ix_(free, free)], self.b[free]
        factor = linalg.cho_factor(A.astype(float) if refinements else A)
        x[free] = linalg.cho_solve(factor, b)
        for _ in range(refinements):
            x[free] += linalg.cho_solve(factor, (b - A @ x[free]).astype(float))
        return x

    def error(self, x):
        """Relative to the refined solution, apart from the null space."""
        exact = self.direct(refinements=5)
        gap, exact = (v - self.null @ (self.null.T @ v) for v in (x - exact, exact))
        return float(abs(gap).max() / abs(exact).max())

    def attainable(self):
        """The error of LAPACK, or that of rounding the entries anew if that is more."""
        eps = np.finfo(self.A.dtype).eps
        change = np.random.default_rng(0).uniform(-eps, eps, self.A.shape)
        change = 1 + (change + change.T) / 2
        shaken = Drawn(self.A * change, self.b * change[0], self.null)
        return max(self.error(self.direct()), self.error(shaken.direct(refinements=5)))


def _network(rng, contrast):
    """The Laplacian of a grid, a chain or a random graph, with random, cut or soft links."""
    kind, n = rng.integers(3), rng.integers(5, 300)
    tails = np.arange(1, n)
    heads = rng.integers(tails) if kind == 0 else tails - 1
    if kind == 0:
        more = rng.integers(0, n, (2, n // 2))
    else:
        width = n if kind == 1 else int(n**0.5)
        more = np.arange(width, n), np.arange(n - width)
    tails, heads = np.append(tails, more[0]), np.append(heads, more[1])
    is_cut, is_soft = (tails < n // 3) != (heads < n // 3), np.maximum(tails, heads) < n // 2
    weights = np.zeros((n, n))
    weights[tails, heads] = contrast ** -rng.choice([rng.random(tails.size), is_cut, is_soft])
    weights += weights.T
    return np.diag(weights.sum(axis=1)) - weights


def drawn(seed, dtype):
    rng, digits = np.random.default_rng(seed), np.finfo(dtype).precision
    contrast, is_singular = 10 ** rng.uniform(0, 0.6 * digits), rng.random() < 0.3
    if rng.random() < 0.3:
        n = rng.integers(5, 120)
        rotation, rank = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.integers(1, 4)
        null, rest = np.hsplit(rotation, [rank * is_singular])
        A = rest * contrast ** -rng.random(rest.shape[1]) @ rest.T
    else:
        A = _network(rng, contrast)
        n = len(A)
        null = np.full((n, int(is_singular)), n**-0.5)
        A[0, 0] += not is_singular
    if not is_singular and rng.random() < 0.5:
        scales = 10 ** (0.3 * digits * rng.random() * rng.uniform(-1, 1, n))
        A = scales[:, None] * A * scales
    A = (10 ** rng.uniform(-3, 3) * (A + A.T)).astype(dtype)
    b = rng.choice([rng.standard_normal(n), A @ rng.standard_normal(n), np.eye(n)[0]])
    return Drawn(A, (b - null @ (null.T @ b)).astype(dtype), null)
