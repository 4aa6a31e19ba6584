"""Symmetric positive definite systems whose spectra are known by construction."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stepsizes.operators import Diagonal, Laplacian, Stencil
from stepsizes.operators._arrays import Array
from stepsizes.problems._base import Quadratic
from stepsizes.problems._catalogue import Sizes, exactly, quadratic
from stepsizes.problems._citations import BARZILAI_BORWEIN, DAI_YUAN, DI_SERAFINO, SYNTHETIC
from stepsizes.problems._space import HostArray, Space

_QP_SIZES = Sizes(1000, least=2)


class Rotated:
    """The operator Q D Q', where Q reflects in each of the unit vectors `normals` in turn."""

    def __init__(self, core: Diagonal, normals: Sequence[Array]) -> None:
        self.shape = core.shape
        self.dtype = normals[0].dtype
        self._core = core
        self._normals = normals

    def __matmul__(self, x: Array) -> Array:
        return _reflect(self._core @ _reflect(x, reversed(self._normals)), self._normals)


def _reflect(x: Array, normals: Iterable[Array]) -> Array:
    for normal in normals:
        x = x - (normal if x.ndim == 1 else normal[:, None]) * (2 * (normal @ x))
    return x


def _unit_vectors(space: Space, count: int) -> list[HostArray]:
    draws = space.rng.standard_normal((count, space.n))
    return list(draws / np.linalg.norm(draws, axis=1, keepdims=True))


def _from_eigenbasis(
    space: Space,
    eigenvalues: ArrayLike,
    b: ArrayLike,
    x0: ArrayLike,
    normals: Sequence[HostArray] = (),
) -> Quadratic:
    """The diagonal problem with these data, seen after the reflections in `normals`."""
    spectrum, rhs, start = np.broadcast_arrays(eigenvalues, b, x0)
    solution = rhs / spectrum
    core = Diagonal(space.array(spectrum))
    A = Rotated(core, [space.array(normal) for normal in normals]) if normals else core
    b, x0, x_min = (space.array(_reflect(own, normals)) for own in (rhs, start, solution))
    f_min = float(-rhs @ solution / 2)
    return Quadratic(A, b, x0, x_min=x_min, f_min=f_min, spectrum=lambda: spectrum.astype(float))


def _laplacian_spectrum(space: Space, ndim: int) -> HostArray:
    _, coordinates = space.mesh(ndim)
    return np.asarray(sum(np.square(2 * np.sin(np.pi / 2 * t)) for t in coordinates))


@quadratic(BARZILAI_BORWEIN, exactly(4))
def barzilai_borwein(space: Space) -> Quadratic:
    """Barzilai and Borwein's example: diag(20, 10, 2, 1) x = 1."""
    return _from_eigenbasis(space, [20, 10, 2, 1], b=1, x0=0)


@quadratic(DAI_YUAN, exactly(2))
def dai_yuan_2d(space: Space) -> Quadratic:
    """diag(0.2, 2) x = 0 from (1000, 1000), which shows superlinear convergence in the plane."""
    return _from_eigenbasis(space, [0.2, 2], b=0, x0=1000)


@quadratic(DAI_YUAN, Sizes(1000))
def dai_yuan_bvp(space: Space) -> Quadratic:
    """A two-point boundary-value problem with h = 11/n, a random solution and a random start."""
    scale = (space.n / 11) ** 2
    A = Stencil(scale * np.array([-1, 2, -1]), (space.n,))
    # The paper does not give its starts; these reproduce its averages.
    solution, start = space.rng.uniform(-10, 10, (2, space.n))
    b = A @ solution
    return Quadratic(
        A,
        space.array(b),
        space.array(start),
        x_min=space.array(solution),
        f_min=float(-b @ solution / 2),
        spectrum=lambda: scale * _laplacian_spectrum(space, 1),
    )


@quadratic(DAI_YUAN, Sizes(5000, least=2))
def dai_yuan_random(space: Space, *, condition: float = 1e3) -> Quadratic:
    """Uniformly random eigenvalues from 1 to `condition`, behind three random reflections."""
    if condition < 1:
        raise ValueError(f"condition must be at least 1, not {condition}")
    eigenvalues = np.concat([[1], space.rng.uniform(1, condition, space.n - 2), [condition]])
    normals = _unit_vectors(space, 3)
    b = _reflect(space.rng.uniform(-10, 10, space.n), reversed(normals))
    return _from_eigenbasis(space, eigenvalues, b, 0, normals)


def _qp(space: Space, eigenvalues: HostArray, rotated: bool) -> Quadratic:
    """The solution and the start lie on the unit sphere.

    A diagonal matrix rounds converged components of the gradient to exactly zero, which flatters
    some rules. `rotated` prevents that: it is the same problem behind three reflections.
    """
    solution, start, *normals = _unit_vectors(space, 5 if rotated else 2)
    return _from_eigenbasis(space, eigenvalues, eigenvalues * solution, start, normals)


@quadratic(DI_SERAFINO, _QP_SIZES)
def qp1(space: Space, *, rotated: bool = False) -> Quadratic:
    """Eigenvalues drawn from a Marchenko-Pastur law on [1, 1000]."""
    # Sample by inverting the distribution function, tabulated by the midpoint rule. The paper
    # misprints both the density and the map onto [1, 1000].
    low, high = 0.25, 2.25
    edges = np.linspace(low, high, 2**14)
    middles = (edges[:-1] + edges[1:]) / 2
    mass = np.cumsum(np.pad(np.sqrt((high - middles) * (middles - low)) / middles, (1, 0)))
    draws = np.interp(space.rng.uniform(0, mass[-1], space.n), mass, edges)
    return _qp(space, 1 + 999 * (draws - low) / (high - low), rotated)


@quadratic(DI_SERAFINO, _QP_SIZES)
def qp2(space: Space, *, rotated: bool = False) -> Quadratic:
    """Eigenvalues in geometric progression from 1 to 10000."""
    return _qp(space, np.geomspace(1e4, 1, space.n), rotated)


@quadratic(DI_SERAFINO, _QP_SIZES)
def qp3(space: Space, *, rotated: bool = False) -> Quadratic:
    """Eigenvalues in two blocks: the top and the bottom fifth of [1, 1000]."""
    block_starts = np.where(space.index <= space.n / 2, 0.8, 0.0)
    return _qp(space, 1 + 999 * (block_starts + space.rng.uniform(0, 0.2, space.n)), rotated)


def _laplace(space: Space, ndim: int) -> Quadratic:
    A, b = Laplacian(space.grid_shape(ndim)), space.array(space.rng.standard_normal(space.n))
    return Quadratic(A, b, spectrum=lambda: _laplacian_spectrum(space, ndim))


@quadratic(SYNTHETIC)
def laplace1d(space: Space) -> Quadratic:
    """The 3-point Dirichlet Laplacian on a line, with a standard normal right-hand side."""
    return _laplace(space, 1)


@quadratic(SYNTHETIC, Sizes(32**2, power=2))
def laplace2d(space: Space) -> Quadratic:
    """The 5-point Dirichlet Laplacian on a square, with a standard normal right-hand side."""
    return _laplace(space, 2)


@quadratic(SYNTHETIC, Sizes(10**3, power=3))
def laplace3d(space: Space) -> Quadratic:
    """The 7-point Dirichlet Laplacian on a cube, with a standard normal right-hand side."""
    return _laplace(space, 3)
