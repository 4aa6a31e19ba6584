"""Hard systems from other meshes, elements and fields than those of `cases`."""

import numpy as np
from scipy import sparse, spatial

from asv_benchmarks import cases


def _condensed(mesh, element, form, fixed=None):
    import skfem

    basis = skfem.Basis(mesh, element)
    free = basis.complement_dofs(basis.get_dofs(fixed))
    return cases.tidy(form.assemble(basis)[free][:, free])


def graded_corner():
    """P2 elements on an L-shaped mesh that is refined towards its inner corner."""
    import skfem
    from skfem.models.poisson import laplace

    mesh = skfem.MeshTri.init_lshaped().refined(6)
    for radius in 0.5 ** np.arange(1, 7):
        centres = mesh.p[:, mesh.t].mean(axis=1)
        mesh = mesh.refined(np.flatnonzero(np.hypot(*centres) < radius))
    return _condensed(mesh, skfem.ElementTriP2(), laplace)


def ball():
    """P1 elements on tetrahedra in a ball."""
    import skfem
    from skfem.models.poisson import laplace

    return _condensed(skfem.MeshTet.init_ball(6), skfem.ElementTetP1(), laplace)


def bracket():
    """Steel hexahedra, clamped at one end."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshHex.init_tensor(*(np.arange(n) / 100 for n in (61, 25, 13)))
    element, form = skfem.ElementVector(skfem.ElementHex1()), linear_elasticity
    return _condensed(mesh, element, form(*lame_parameters(2e11, 0.3)), lambda x: x[0] == 0)


def random_walker(side):
    """Image segmentation: weights fall at the edges of a noisy picture, and seeds are fixed."""
    picture = (cases.smooth_noise((side, side), 12) > 0) + 0.08 * cases.noise(side, side)
    pixels = np.arange(side * side).reshape(side, side)
    first = np.append(pixels[:-1], pixels[:, :-1])
    second = np.append(pixels[1:], pixels[:, 1:])
    weights = np.exp(-60 * (picture.flat[first] - picture.flat[second]) ** 2) + 1e-6
    edges = sparse.csr_array((weights, (first, second)), (side * side,) * 2)
    edges = edges + edges.T
    free = np.random.default_rng(0).random(side * side) > 1e-3
    return cases.tidy((sparse.diags_array(edges.sum(axis=1)) - edges).tocsr()[free][:, free])


def strata(grid):
    """Flat cells in layers whose coefficients span six orders of magnitude."""
    cells = 10 ** np.random.default_rng(0).uniform(-3, 3, grid[-1]) * cases.porous(grid, 3) ** 0.3
    return cases.diffusion(
        grid, lambda axis, _: (25 if axis == 2 else 1) * cases.harmonic_means(cells, axis).ravel()
    )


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
