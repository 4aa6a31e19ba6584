"""Lassos, and the evaluations that FISTA with restarts takes on them."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

import stepsizes as ss
from asv_benchmarks.timing import evaluations, given, in_counts


class Lasso(NamedTuple):
    """|A x - b|^2 / 2 + weight |x|_1. As a regulariser, it is the second term."""

    A: np.ndarray
    b: np.ndarray
    weight: float

    @classmethod
    def of(cls, A, b, fraction):
        """With this fraction of the weight from which the solution is zero."""
        return cls(A, b, fraction * np.abs(A.T @ b).max())

    def smooth(self, x):
        misfit = self.A @ x - self.b
        return misfit @ misfit / 2, self.A.T @ misfit

    def __call__(self, x):
        return self.weight * np.abs(x).sum()

    def prox(self, x, step):
        return x - x.clip(-step * self.weight, step * self.weight)

    def slope(self, x):
        return np.abs(x - self.prox(x - self.smooth(x)[1], 1)).max()

    def gtol(self):
        return 1e-6 * self.slope(np.zeros(self.A.shape[1]))

    def ours(self, **options):
        x0, options = np.zeros(self.A.shape[1]), {"gtol": self.gtol()} | options
        return ss.minimize(self.smooth, x0, jac=True, regularizer=self, **options)

    def fista_evaluations(self):
        """With gradient restarts (O'Donoghue and Candes 2015). L and the test cost it nothing."""
        step, gtol, momentum = linalg.norm(self.A, 2) ** -2, self.gtol(), 1.0
        x = ahead = np.zeros(self.A.shape[1])
        for count in range(1, 100_000):
            before, x = x, self.prox(ahead - step * self.smooth(ahead)[1], step)
            if self.slope(x) <= gtol:
                return count
            earlier = 1.0 if (ahead - x) @ (x - before) > 0 else momentum
            momentum = (1 + np.sqrt(1 + 4 * earlier**2)) / 2
            ahead = x + (earlier - 1) / momentum * (x - before)
        return np.inf


def _sparse_signal(A, fraction, rng):
    signal = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < 0.03)
    return Lasso.of(A, A @ signal + 0.01 * rng.standard_normal(len(A)), fraction)


def gaussian(fraction, correlation=0.0):
    rng = np.random.default_rng(0)
    mixing = linalg.cholesky(linalg.toeplitz(correlation ** np.arange(1000.0)))
    return _sparse_signal(rng.standard_normal((300, 1000)) @ mixing / 300**0.5, fraction, rng)


def spikes():
    blur = ndimage.gaussian_filter1d(np.eye(500), 1.5)
    return _sparse_signal(blur, 0.02, np.random.default_rng(0))


def bundled(name):
    from sklearn import datasets

    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    X = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
    return Lasso.of(X / len(y) ** 0.5, (y - y.mean()) / len(y) ** 0.5, 0.01)


CASES = {
    "Gaussian": lambda: gaussian(0.1),
    "Gaussian, small weight": lambda: gaussian(0.005),
    "correlated": lambda: gaussian(0.02, correlation=0.9),
    "spikes": spikes,
    **given(bundled, ("diabetes", "digits", "breast_cancer")),
}


def beside_fista(problem):
    return in_counts(lambda: evaluations(problem.ours()), problem.fista_evaluations, "FISTA")
