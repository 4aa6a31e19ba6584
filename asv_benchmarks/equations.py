"""Equations for `root`: fixed-point maps, and discretised differential equations.

Each gives F and a start.
"""

import numpy as np
from scipy import special

from asv_benchmarks.timing import by_name


def chandrasekhar(n=200, albedo=0.99):
    """The H-equation of radiative transfer, by the midpoint rule."""
    mu = (np.arange(n) + 0.5) / n
    kernel = albedo / (2 * n) * mu[:, None] / np.add.outer(mu, mu)
    return lambda h: h - 1 / (1 - kernel @ h), np.ones(n)


def markov_chain(n=300, damping=0.95):
    """PageRank on a ring with a few shortcuts, written as G(x) - x."""
    rng = np.random.default_rng(0)
    links = np.roll(np.eye(n), 1, axis=0) * 0.3 + np.eye(n) + (rng.random((n, n)) < 2 / n)
    links /= links.sum(axis=0)
    return lambda x: damping * links @ x + (1 - damping) / n - x, np.full(n, 1 / n)


def soft_bellman(states=200, actions=5, discount=0.95):
    """Value iteration with a soft maximum."""
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.full(states, 0.01), (actions, states))
    rewards = rng.random((actions, states))
    x0 = np.zeros(states)
    return lambda v: v - 0.2 * special.logsumexp((rewards + discount * moves @ v) / 0.2, axis=0), x0


def mean_field(n=500):
    """The magnetisations of a spin glass."""
    rng = np.random.default_rng(0)
    couplings = rng.standard_normal((n, n))
    couplings, field = 0.33 * (couplings + couplings.T) / np.sqrt(n), 0.2 * rng.standard_normal(n)
    return lambda m: np.tanh(couplings @ m + field) - m, np.zeros(n)


def sinkhorn(n=200, blur=0.01):
    """The potentials of entropic transport."""
    rng = np.random.default_rng(0)
    costs = ((rng.random((n, 1, 2)) - rng.random((n, 2))) ** 2).sum(axis=2) / blur

    def residual(u):
        v = -special.logsumexp(u[:, None] - costs, axis=0)
        return u + special.logsumexp(v - costs, axis=1)

    return residual, np.zeros(n)


def equilibrium_layer(n=256):
    """The state of a deep equilibrium network."""
    rng = np.random.default_rng(0)
    weights, inputs = 1.1 * rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal(n)
    return lambda z: z - np.tanh(weights @ z + inputs), np.zeros(n)


def mixture(n=2000):
    """Expectation maximisation for the means of three Gaussians that overlap."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((n, 1)) + rng.choice([-1.0, 0.0, 1.5], (n, 1))

    def residual(means):
        weights = special.softmax(-((points - means) ** 2) / 2, axis=1)
        return (weights * points).sum(axis=0) / weights.sum(axis=0) - means

    return residual, np.array([-2.0, 0.5, 3.0])


def bratu(m=200, wind=0.0):
    """-u'' + wind u_x = 5 exp(u) on the unit square, times the square of the spacing."""
    h = 1 / (m + 1)

    def residual(u):
        U = np.pad(u, 1)
        diffusion = 4 * u - U[2:, 1:-1] - U[:-2, 1:-1] - U[1:-1, 2:] - U[1:-1, :-2]
        return diffusion + wind * h * (u - U[:-2, 1:-1]) - 5 * h * h * np.exp(u)

    return residual, np.zeros((m, m))


MAPS = by_name(
    chandrasekhar, markov_chain, soft_bellman, mean_field, sinkhorn, equilibrium_layer, mixture
)
SYSTEMS = MAPS | by_name(bratu)
