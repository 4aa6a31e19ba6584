"""The matrices and objectives that the benchmarks share."""

import os
from functools import partial
from pathlib import Path

import numpy as np
from array_api_compat import array_namespace
from scipy import ndimage, sparse, spatial

import stepsizes as ss


def grid_laplacian(*grid):
    return ss.operators.Laplacian(grid).tocsr()


def differences(grid, axis, is_open=True):
    """Between neighbouring cells, and if the boundary `is_open` also between them and zero."""
    step = sparse.eye_array((n := grid[axis]) + 1, n) - sparse.eye_array(n + 1, n, k=-1)
    before, after = (sparse.eye_array(int(np.prod(g))) for g in (grid[:axis], grid[axis + 1 :]))
    step = step if is_open else step.tocsr()[1:-1]
    return sparse.kron(sparse.kron(before, step, "csr"), after, "csr")


def diffusion(grid, on_faces):
    """Finite volumes with Dirichlet boundaries. `on_faces(axis, count)` gives the coefficients."""
    each = enumerate(differences(grid, axis) for axis in range(len(grid)))
    return tidy(sum(D.T @ sparse.diags_array(on_faces(axis, D.shape[0])) @ D for axis, D in each))


def walled(cells):
    """The same with a coefficient in each cell, and one open wall."""
    D = sparse.vstack([differences(cells.shape, axis, False) for axis in range(cells.ndim)])
    wall = sparse.diags_array(2 * cells.ravel() * (np.arange(cells.size) < cells[0].size))
    return tidy(D.T @ sparse.diags_array(2 / (abs(D) @ (1 / cells.ravel()))) @ D + wall)


def variable_diffusion(*grid):
    """A coefficient from U(1, 10) on each face."""
    rng = np.random.default_rng(0)
    return diffusion(grid, lambda _, count: rng.uniform(1, 10, count))


def layered(grid, coefficients):
    """A constant coefficient along each axis."""
    return diffusion(grid, lambda axis, count: np.full(count, float(coefficients[axis])))


def harmonic_means(cells, axis):
    """On each face across an axis; at the boundary, the cell's own value."""
    inverses = np.moveaxis(1 / cells, axis, 0)
    inverses = np.concatenate([inverses[:1], inverses, inverses[-1:]])
    return np.moveaxis(2 / (inverses[1:] + inverses[:-1]), 0, axis)


def by_cells(cells):
    """Diffusion with a coefficient in each cell."""
    return diffusion(cells.shape, lambda axis, _: harmonic_means(cells, axis).ravel())


def smooth_noise(grid, width):
    field = ndimage.gaussian_filter(noise(*grid), width)
    return field / field.std()


def porous(grid, width):
    return np.exp(2.5 * smooth_noise(grid, width))


def jumps(grid, width, contrast=1e6):
    """Two materials in blobs of about this width."""
    return np.where(smooth_noise(grid, width) > 0.3, contrast, 1.0)


def poisson_mesh(n):
    """P1 elements on a Delaunay mesh of jittered points in a square, with a fixed boundary."""
    import skfem
    from skfem.models.poisson import laplace

    side = round(n**0.5)
    points = np.indices((side, side)).reshape(2, -1).astype(float)
    inner = np.flatnonzero(((points > 0) & (points < side - 1)).all(axis=0))
    points[:, inner] += np.random.default_rng(0).uniform(-0.35, 0.35, (2, inner.size))
    mesh = skfem.MeshTri(points, np.ascontiguousarray(spatial.Delaunay(points.T).simplices.T))
    return tidy(laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1()))[inner][:, inner])


def elasticity(points=40, axes=3):
    """P1 elements on a jittered mesh of the unit cube or square, with one face clamped."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    kind = {2: skfem.MeshTri, 3: skfem.MeshTet}[axes]
    mesh = kind.init_tensor(*[np.linspace(0, 1, points)] * axes)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, mesh.p.shape) / (points - 1)
    basis = skfem.Basis(kind(mesh.p + jitter, mesh.t), skfem.ElementVector(kind.elem()), intorder=1)
    stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    free = np.sort(basis.nodal_dofs[:, mesh.p[0] > 0].ravel())
    return tidy(stiffness[free][:, free])


def graph_laplacian(rows, columns, n, shift):
    weights = np.random.default_rng(1).uniform(0.5, 2, rows.size)
    edges = sparse.csr_array((weights, (rows, columns)), shape=(n, n))
    edges = edges + edges.T
    return tidy(sparse.diags_array(edges.sum(axis=1) + shift) - edges)


def delaunay(n, local=True):
    """A triangulation of random points, numbered along one axis or not at all."""
    points = np.random.default_rng(0).random((n, 2))
    triangles = spatial.Delaunay(points[points[:, 0].argsort()] if local else points).simplices
    return graph_laplacian(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), n, 1e-2)


def hubs(n):
    """A path with links to a few popular nodes, so that row lengths differ wildly."""
    rng, nodes = np.random.default_rng(0), np.arange(n)
    linked = rng.choice(n, n // 20)
    rows = np.concatenate([nodes[:-1], linked])
    columns = np.concatenate([nodes[1:], (n * rng.random(linked.size) ** 6).astype(int)])
    return graph_laplacian(rows, columns, n, 1e-3)


def tidy(matrix):
    """Sorted CSR with 32-bit indices, which is what SciPy multiplies fastest."""
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, *indices), shape=matrix.shape)


# Systems on which CG alone takes hundreds or thousands of iterations.
HARD = {
    "cube": lambda: tidy(grid_laplacian(100, 100, 100)),
    "variable": lambda: variable_diffusion(100, 100, 100),
    "plane": lambda: tidy(grid_laplacian(1000, 1000)),
    "porous 3-D": lambda: by_cells(porous((80, 80, 80), 2)),
    "porous 2-D": lambda: by_cells(porous((600, 600), 4)),
    "layered": lambda: layered((500, 500), (1, 0.001)),
    "mesh": lambda: poisson_mesh(300_000),
    "elasticity": elasticity,
    "triangulation": lambda: delaunay(200_000),
    "small": lambda: tidy(grid_laplacian(100, 100)),
    "jumps 2-D": lambda: by_cells(jumps((500, 500), 3)),
    "jumps 3-D": lambda: by_cells(jumps((64, 64, 64), 2)),
}


def by_slices(side):
    """The 5-point Laplacian as users write it."""

    def product(v):
        u = v.reshape(side, side)
        y = 4 * u
        y[1:] -= u[:-1]
        y[:-1] -= u[1:]
        y[:, 1:] -= u[:, :-1]
        y[:, :-1] -= u[:, 1:]
        return y.ravel()

    return product


_FOLDER = os.environ.get("STEPSIZES_MATRICES")
REAL = {
    path.name.split(".")[0]: partial(ss.problems.read_matrix, path)
    for path in (sorted(Path(_FOLDER).glob("*.mtx*")) if _FOLDER else ())
}


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def right_hand_side(matrix, *columns):
    return noise(matrix.shape[0], *columns).astype(matrix.dtype)


def laplace2(n):
    """NQP4(a) of di Serafino et al., with a CSR product."""
    side = round(n ** (1 / 3))
    problem, A = ss.problems.get("nqp4a", side**3), tidy(grid_laplacian(side, side, side))
    weight = (side + 1.0) ** -2
    b = A @ problem.x_min + weight * problem.x_min**3

    def evaluate(x, with_gradient=True):
        Ax, squares = A @ x, x * x
        value = x @ Ax / 2 - b @ x + weight / 4 * (squares @ squares)
        return (value, Ax - b + weight * squares * x) if with_gradient else value

    return evaluate, problem.x0


def rosenbrock(n):
    """Extended Rosenbrock, from a start perturbed by 10%."""

    def evaluate(x, with_gradient=True):
        a = x[::2]
        valley, gap = x[1::2] - a * a, 1 - a
        value = 100 * (valley @ valley) + gap @ gap
        if not with_gradient:
            return value
        gradient = np.empty_like(x)
        gradient[::2], gradient[1::2] = -400 * a * valley - 2 * gap, 200 * valley
        return value, gradient

    return evaluate, np.tile([-1.2, 1.0], n // 2) * np.random.default_rng(0).uniform(0.9, 1.1, n)


def convex(n, heaviest=1000):
    """The sum of w (exp(x) - 1 - x), with w evenly spaced from 1 up."""
    weights = np.linspace(1, heaviest, n)

    def evaluate(x, with_gradient=True):
        growth = np.expm1(x)
        value = weights @ (growth - x)
        return (value, weights * growth) if with_gradient else value

    return evaluate, np.ones(n)


OBJECTIVES = {"laplace2": laplace2, "rosenbrock": rosenbrock, "convex": convex}


def wavy_coefficient(side):
    """That of the manual's matrix-free solve."""
    waves = np.sin(np.linspace(0, 20, side + 1))
    return np.exp(2 * np.outer(waves, waves))


def flow(k):
    """Its operator, on any library."""

    def product(u):
        xp, edge = array_namespace(u), 0 * u[:1]
        down = k[:, 1:] * xp.diff(u, axis=0, prepend=edge, append=edge)
        across = k[1:] * xp.diff(u, axis=1, prepend=edge.T, append=edge.T)
        return -xp.diff(down, axis=0) - xp.diff(across, axis=1)

    return product


def flow_matrix(k):
    """The same as CSR, assembled apart from that function."""
    return diffusion((len(k) - 1,) * 2, lambda axis, _: (k[:, 1:], k[1:])[axis].ravel())


def reservoir(side=80):
    """3-D diffusion, log-normal over some eight decades, with one open wall."""
    return walled(np.exp(2 * smooth_noise((side,) * 3, 3)))


def fixed_effects(workers):
    """The dummies of five years of each worker and of the firm. A few move to a firm nearby."""
    rng, firms = np.random.default_rng(0), workers // 10
    moves = (rng.random((workers, 5)) < 0.1) * rng.integers(-5, 6, (workers, 5))
    firm = (rng.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)) % firms
    columns = np.column_stack([np.arange(workers).repeat(5), workers + firm.ravel()]).ravel()
    return tidy((np.ones(columns.size), columns, np.arange(0, columns.size + 1, 2)))
