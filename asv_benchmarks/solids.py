"""Finite-element jobs on irregular meshes, whose unknowns grow in proportion to `size`.

Each gives A and b, and then what a preconditioner may want to know.
"""

from functools import partial

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import curl, dot
from skfem.models.poisson import unit_load

import stepsizes as ss
from asv_benchmarks.cases import tidy
from asv_benchmarks.peers import direct
from asv_benchmarks.timing import Contest, each, solves

_BAR = 4.0, 1.0, 0.6


def block(cells, lengths=_BAR):
    """Bricks cut into tetrahedra, with the inner nodes shaken and all nodes numbered at random."""
    rng, h = np.random.default_rng(0), (np.prod(lengths) / cells) ** (1 / 3)
    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, own, round(own / h) + 1) for own in lengths))
    points, inner, order = mesh.p.copy(), mesh.interior_nodes(), rng.permutation(mesh.nvertices)
    points[:, inner] += rng.uniform(-0.15 * h, 0.15 * h, (3, inner.size))
    return skfem.MeshTet(np.ascontiguousarray(points[:, order]), np.argsort(order)[mesh.t])


def meshed(cells):
    """The same bar by TetGen, with about as many nodes. No plane of nodes runs through it."""
    from meshpy import tet

    info = tet.MeshInfo()
    info.set_points((np.indices((2, 2, 2)).reshape(3, -1).T * _BAR).tolist())
    faces = "0132", "4576", "0154", "2376", "0264", "1375"
    info.set_facets([list(map(int, face)) for face in faces])
    made = tet.build(info, tet.Options("pq1.6"), max_volume=np.prod(_BAR) / cells / 2.7)
    return skfem.MeshTet(np.array(made.points).T.copy(), np.array(made.elements).T.copy())


def _gradient_pairs(basis):
    """The integrals of their products, by element and then twice by function and direction."""
    g = np.array([own[0].grad for own in basis.basis]) * np.sqrt(basis.dx)
    return np.einsum("aieq,bjeq->eaibj", g, g, optimize=True)


def _assembled(basis, local, components=1):
    """The matrix, and each node's weight."""
    dofs = components * basis.element_dofs.T[..., None] + np.arange(components)
    dofs = dofs.reshape(len(local), -1)
    places = np.repeat(dofs, dofs.shape[1], 1).ravel(), np.tile(dofs, dofs.shape[1]).ravel()
    return sparse.csr_array((local.ravel(), places)), unit_load.assemble(basis)


def cantilever(size=1.0, nu=0.3, mesh=meshed):
    """A clamped steel bar of quadratic tetrahedra in SI units, with its rigid-body modes."""
    basis, mu = skfem.Basis(mesh(2500 * size), skfem.ElementTetP2(), intorder=2), 1.05e11 / (1 + nu)
    pairs, points = mu * _gradient_pairs(basis), basis.doflocs.T
    local = 2 * nu / (1 - 2 * nu) * pairs + pairs.swapaxes(2, 4)
    K, weights = _assembled(basis, local + np.einsum("eakbk,ij->eaibj", pairs, np.eye(3)), 3)
    modes = [own for axis in np.eye(3) for own in (axis + 0 * points, np.cross(axis, points))]
    free, load = np.repeat(points[:, 0] > 1e-9, 3), np.outer(weights, [0, -1e5, -7.7e4])
    return tidy(K[free][:, free]), load.ravel()[free], np.reshape(modes, (6, -1)).T[free]


def high_order_quads(size=1.0, degree=6):
    """Poisson's equation on graded hierarchical quadrilaterals."""
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, int(50 * size**0.5)) ** 2] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuadP(degree), intorder=2 * degree)
    A, b = _assembled(basis, np.einsum("eakbk->eab", _gradient_pairs(basis)))
    free = basis.complement_dofs(basis.get_dofs())
    return tidy(A[free][:, free]), b[free]


def nedelec(size=1.0, air=1e-3):
    """Iron in a coil, with the gradient from all nodes to the free edges, and the nodes."""
    mesh = block(10_000 * size, (1.0, 1.0, 1.0))
    basis = skfem.Basis(mesh, skfem.ElementTetN0(), intorder=2)
    iron = abs(mesh.p[:, mesh.t].mean(1) - 0.5).max(0)[:, None] < 0.15
    nu, sigma = np.where(iron, 0.01, 1.0), np.where(iron, 100.0, air)
    A = skfem.BilinearForm(lambda u, v, _: nu * dot(curl(u), curl(v)) + sigma * dot(u, v))
    b = skfem.LinearForm(
        lambda v, w: np.exp(-((dot(w.x - 0.5, w.x - 0.5) / 0.09) ** 2)) * curl(v)[2]
    )
    free, edges = basis.complement_dofs(basis.get_dofs()), mesh.edges.shape[1]
    ends = np.tile([-1.0, 1.0], edges), mesh.edges.T.ravel(), np.arange(0, 2 * edges + 1, 2)
    A, G = tidy(A.assemble(basis)[free][:, free]), sparse.csr_array(ends)[free]
    return A, b.assemble(basis)[free], G, mesh.p.T


def contest(job, peers=None):
    """The default beside the direct solvers, and beside our own named preconditioners."""
    (A, b, *known), peers = job, peers or direct.installed() or {"SuperLU": direct.SuperLu}
    ours = partial(ss.solve, A, b, rtol=1e-8, maxiter=20_000)
    others = {name: partial(direct.solved, peer, A, b) for name, peer in peers.items()}
    others["cholesky"] = partial(ours, M="cholesky")
    if len(known) == 1:
        others["amg"] = partial(ours, M="amg", maxiter=300)
        others["near_null"] = partial(others["amg"], near_null=known[0])
    elif known:
        others["AuxiliarySpace"] = lambda: ours(M=ss.operators.AuxiliarySpace(A, *known))
    first = next(iter(peers))  # rounding leaves each solver 3e-8 of the nearly incompressible bar
    named = tuple(others)[-1:]
    return Contest(ours, others.pop(first), solves(A, b, 1e-7), first, others, named=named)


JOBS = {
    "cantilever": cantilever,
    "cantilever, size 2": partial(cantilever, 2),
    "cantilever, nu = 0.499": partial(cantilever, nu=0.499),
    "high_order_quads": high_order_quads,
    "nedelec": nedelec,
}
# A tenth the size, and beside the direct solver that every environment has.
_TENTHS = {name: partial(JOBS[name], 0.1) for name in ("high_order_quads", "nedelec")}
_TENTHS |= {f"nu = {nu}": partial(cantilever, 0.1, nu, block) for nu in (0.3, 0.499)}
SMALLER = each(partial(contest, peers={"SuperLU": direct.SuperLu}), _TENTHS)
