"""Functions and energies with no grid behind them. The unknowns are numbered at random."""

from functools import partial

import numpy as np
from scipy.spatial import Delaunay, KDTree

from asv_benchmarks.energies import Energy
from asv_benchmarks.timing import by_name


def mesh(m, d, seed):
    """Simplices on a shaken cloud of m^d points: those, the cells, volumes and shape gradients."""
    rng, X = np.random.default_rng(seed), np.indices((m,) * d).reshape(d, -1).T / (m - 1)
    X = rng.permutation(X + (X > 0) * (X < 1) * rng.uniform(-0.3, 0.3, X.shape) / m)
    cells = Delaunay(X).simplices
    edges = X[cells[:, 1:]] - X[cells[:, :1]]
    volumes = abs(np.linalg.det(edges)) / (2 if d == 2 else 6)
    kept = volumes > 1e-3 * volumes.mean()
    G = np.linalg.inv(edges[kept]).transpose(0, 2, 1)
    return X, cells[kept], volumes[kept], np.concatenate([-G.sum(1, keepdims=True), G], 1)


def _scatter(places, values, n=0):
    return np.bincount(places.ravel(), values.ravel(), n)


def _by_elements(K, dofs, free):
    K = K * free[dofs][:, :, None] * free[dofs][:, None, :]
    return lambda u: _scatter(dofs, np.einsum("eij,ej->ei", K, u[dofs]), u.size) + ~free * u


def diffusion(m=400, d=2, seed=0):
    X, cells, volumes, G = mesh(m, d, seed)
    k, free = np.where(np.sin(17 * X[cells].mean(1)).prod(1) > 0.2, 1e3, 1), X[:, 0] > 0
    return _by_elements(np.einsum("e,eia,eja->eij", k * volumes, G, G), cells, free), free / len(X)


def elasticity(m=150, d=2, seed=0):
    X, cells, volumes, G = mesh(m, d, seed)
    pairs = np.einsum("e,eia,ejb->eiajb", volumes, G, G)
    K = 1.5 * pairs + pairs.swapaxes(2, 4) + np.einsum("eicjc,ab->eiajb", pairs, np.eye(d))
    dofs = (d * cells[:, :, None] + np.arange(d)).reshape(len(cells), -1)
    free, load = np.repeat(X[:, 0] > 0, d), np.tile(np.eye(d)[-1], len(X)) / len(X)
    return _by_elements(K.reshape(*dofs.shape, -1), dofs, free), free * load


def _divergence(i, j, flow, n):
    return _scatter(i, flow, n) - _scatter(j, flow, n)


def _neighbours(X, k):
    distances, near = KDTree(X).query(X, k + 1)
    return np.repeat(np.arange(len(X)), k), near[:, 1:].ravel(), distances[:, 1:].ravel()


def labels(n=100_000, seed=0):
    """A hundred labels spread over the nearest-neighbour graph of points in a square."""
    rng, is_seen = np.random.default_rng(seed), np.arange(n) < 100
    i, j, distances = _neighbours(rng.random((n, 2)), 6)
    w, shift = np.exp(-((distances / distances.mean()) ** 2)), np.where(is_seen, 1, 1e-8)
    b = is_seen * rng.standard_normal(n)
    return lambda u: _divergence(i, j, w * (u[i] - u[j]), n) + shift * u, b


def hubs(n=100_000, seed=0):
    """A network whose degrees follow a power law, with weights over six decades."""
    rng, i = np.random.default_rng(seed), np.repeat(np.arange(1, n), 2)
    j, w = (i * rng.random(i.size) ** 2).astype(int), 10 ** rng.uniform(-3, 3, i.size)
    return lambda u: _divergence(i, j, w * (u[i] - u[j]), n) + 1e-4 * u, rng.standard_normal(n)


def soap_film(m=200, seed=0):
    X, cells, volumes, G = mesh(m, 2, seed)
    free = ((X > 0) & (X < 1)).all(1)
    u = ~free * 0.3 * np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1])

    def evaluate(x):
        u[free] = x
        slope = np.einsum("eia,ei->ea", G, u[cells])
        area = np.sqrt(1 + (slope * slope).sum(1))
        forces = np.einsum("eia,ea->ei", G, (volumes / area)[:, None] * slope)
        return volumes @ area, _scatter(cells, forces)[free]

    return Energy(evaluate, np.zeros(free.sum()))


def rubber(m=120, seed=0):
    """A neo-Hookean square, held at one edge, that sags under its weight."""
    X, cells, volumes, G = mesh(m, 2, seed)
    free, U = X[:, 0] > 0, np.zeros_like(X)
    weights = np.outer(_scatter(cells, np.repeat(volumes / 3, 3)), [0, 0.15])

    def evaluate(x):
        U[free] = x.reshape(-1, 2)
        F = np.eye(2) + U[cells].mT @ G
        J = F[:, 0, 0] * F[:, 1, 1] - F[:, 0, 1] * F[:, 1, 0]
        if J.min() <= 0:
            return np.inf, np.zeros_like(x)
        cofactor, log = F[:, ::-1, ::-1] * [[1, -1], [-1, 1]], np.log(J)
        stress = volumes[:, None, None] * (F + ((2 * log - 1) / J)[:, None, None] * cofactor)
        gradient = np.stack([_scatter(cells, own.T) for own in (G @ stress.mT).T], 1) + weights
        stored = ((F * F).sum((1, 2)) - 2) / 2 - log + log * log
        return volumes @ stored + np.vdot(weights, U), gradient[free].ravel()

    return Energy(evaluate, np.zeros(2 * free.sum()))


def robust_labels(n=50_000, seed=0):
    """Noisy values smoothed over a nearest-neighbour graph, with a penalty that keeps jumps."""
    rng = np.random.default_rng(seed)
    i, j, _ = _neighbours(X := rng.random((n, 2)), 5)
    seen, y = rng.random(n) < 0.02, np.sign(np.sin(7 * X).prod(1)) + 0.3 * rng.standard_normal(n)

    def evaluate(x):
        jump, misfit = x[i] - x[j], (seen + 1e-4) * (x - y)
        r = np.sqrt(jump * jump + 1e-3)
        return misfit @ (x - y) / 2 + r.sum() / 10, misfit + _divergence(i, j, jump / r, n) / 10

    return Energy(evaluate, np.zeros(n))


OPERATORS = by_name(diffusion, elasticity, labels, hubs)
OPERATORS.update(diffusion_3d=partial(diffusion, 40, 3), elasticity_3d=partial(elasticity, 20, 3))
ENERGIES = by_name(soap_film, rubber, robust_labels)
