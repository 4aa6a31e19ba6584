"""Hard systems from other meshes, elements and fields than those of `cases`."""

import numpy as np
import skfem
from scipy import sparse, spatial
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace

from asv_benchmarks import cases


def _condensed(mesh, element, form, fixed=None):
    basis = skfem.Basis(mesh, element)
    free = basis.complement_dofs(basis.get_dofs(fixed))
    return cases.tidy(form.assemble(basis)[free][:, free])


def graded_corner():
    """P2 elements on an L-shaped mesh that is refined towards its inner corner."""
    mesh = skfem.MeshTri.init_lshaped().refined(6)
    for radius in 0.5 ** np.arange(1, 7):
        centres = mesh.p[:, mesh.t].mean(axis=1)
        mesh = mesh.refined(np.flatnonzero(np.hypot(*centres) < radius))
    return _condensed(mesh, skfem.ElementTriP2(), laplace)


def ball():
    """P1 elements on tetrahedra in a ball."""
    return _condensed(skfem.MeshTet.init_ball(6), skfem.ElementTetP1(), laplace)


def bracket():
    """Steel hexahedra, clamped at one end."""
    mesh = skfem.MeshHex.init_tensor(*(np.arange(n) / 100 for n in (61, 25, 13)))
    element, form = skfem.ElementVector(skfem.ElementHex1()), linear_elasticity
    return _condensed(mesh, element, form(*lame_parameters(2e11, 0.3)), lambda x: x[0] == 0)


def random_walker(side):
    """Image segmentation: weights fall at the edges of a noisy picture, and seeds are fixed."""
    picture = (cases.smooth_noise((side, side), 12) > 0) + 0.08 * cases.noise(side, side)
    D = sparse.vstack([cases.differences(picture.shape, axis, False) for axis in (0, 1)])
    weights = sparse.diags_array(np.exp(-60 * (D @ picture.ravel()) ** 2) + 1e-6)
    free = np.random.default_rng(0).random(side * side) > 1e-3
    return cases.tidy((D.T @ weights @ D).tocsr()[free][:, free])


def strata(grid):
    """Flat cells in layers whose coefficients span six orders of magnitude."""
    cells = 10 ** np.random.default_rng(0).uniform(-3, 3, grid[-1]) * cases.porous(grid, 3) ** 0.3
    faces = [cases.harmonic_means(cells, axis).ravel() for axis in range(3)]
    return cases.diffusion(grid, lambda k, _: (1, 1, 25)[k] * faces[k])


def sphere(n):
    """A screened Laplacian on the triangulated hull of points on a sphere, in random order."""
    points = cases.noise(n, 3)
    triangles = spatial.ConvexHull(points / np.linalg.norm(points, axis=1)[:, None]).simplices
    return cases.graph_laplacian(triangles.ravel(), np.roll(triangles, 1, 1).ravel(), n, 1e-4)


def perforated(side):
    """Finite differences in a disc with holes."""
    x, y = np.indices((side, side)) / side - 0.5
    inside = ((x * x + y * y < 0.25) & (np.sin(25 * x) * np.sin(31 * y) < 0.9)).ravel()
    return cases.tidy(cases.grid_laplacian(side, side)[inside][:, inside])


SYSTEMS = {
    "graded P2": graded_corner,
    "ball": ball,
    "hexahedral elasticity": bracket,
    "random walker": lambda: random_walker(512),
    "strata": lambda: strata((90, 70, 40)),
    "sphere": lambda: sphere(150_000),
    "perforated disc": lambda: perforated(700),
}
