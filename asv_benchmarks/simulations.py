"""Whole simulation jobs, each a function of a linear solver.

A job calls `solve = solver(A)` for each matrix, and then `solve(b, x0=None)` for each right-hand
side, of shape (n,) or (n, k). All matrices of a job have one pattern.
"""

import itertools

import numpy as np
import skfem
from scipy import ndimage, sparse
from scipy.sparse import linalg
from scipy.spatial import ConvexHull
from skfem.helpers import curl, dd, ddot, dot, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load

from asv_benchmarks import cases
from asv_benchmarks.timing import by_name


def assembler(dofs, free, n):
    """A function from element matrices (cells, k, k) to CSR on the free unknowns."""
    number = np.full(n, -1)
    number[free] = np.arange(free.size)
    rows, columns = np.broadcast_arrays(number[dofs][:, :, None], number[dofs][:, None, :])
    kept = ((rows >= 0) & (columns >= 0)).ravel()
    keys, slot = np.unique((rows * free.size + columns).ravel()[kept], return_inverse=True)
    starts = np.searchsorted(keys, np.arange(free.size + 1) * free.size).astype("i4")
    indices = (keys % free.size).astype("i4")
    return lambda local: sparse.csr_array((np.bincount(slot, local.ravel()[kept]), indices, starts))


def bricks(shape, size=None, nu=0.3):
    """Q1 elasticity (plane stress in 2-D) on a grid: nodes, each cell's unknowns, its matrix."""
    d = len(shape)
    size = np.ones(d) if size is None else np.asarray(size, float)
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    mu = 0.5 / (1 + nu)
    lam = nu / (1 - nu**2) if d == 2 else nu / (1 + nu) / (1 - 2 * nu)
    local = 0
    for point in itertools.product((0.5 - 12**-0.5, 0.5 + 12**-0.5), repeat=d):
        hat = np.where(corners, point, 1 - np.array(point))
        g = (2 * corners - 1) * hat.prod(1, keepdims=True) / hat / size
        local = local + lam * np.einsum("ai,bj->aibj", g, g) + mu * np.einsum("aj,bi->aibj", g, g)
        local = local + mu * np.einsum("ak,bk,ij->aibj", g, g, np.eye(d))
    grid = np.add(shape, 1)
    cells = np.indices(shape).reshape(d, -1, 1) + corners.T[:, None]
    dofs = d * np.ravel_multi_index(tuple(cells), grid)[..., None] + np.arange(d)
    nodes = np.indices(grid).reshape(d, -1).T * size
    return nodes, dofs.reshape(-1, d * 2**d), local.reshape(d * 2**d, -1) * size.prod() / 2**d


def surface(n):
    """A bumpy closed surface of n vertices: its points, cotangent Laplacian and vertex areas."""
    z, turn = 1 - (2 * np.arange(n) + 1) / n, np.arange(n) * np.pi * (3 - 5**0.5)
    p = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], 1)
    p += np.random.default_rng(0).normal(0, 0.5 / n**0.5, p.shape)
    p /= np.linalg.norm(p, axis=1, keepdims=True)
    faces = ConvexHull(p).simplices
    p = p * (1 + 0.25 * np.sin(4 * p[:, :1]) * np.cos(3 * p[:, 1:2])) * [1.5, 1, 0.8]
    edges = p[faces[:, [2, 0, 1]]] - p[faces[:, [1, 2, 0]]]
    area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    L = assembler(faces, np.arange(n), n)(edges @ edges.mT / (4 * area[:, None, None]))
    return p, L, np.bincount(faces.ravel(), np.repeat(area / 3, 3))


def simp_mbb(solver, shape=(240, 80), iterations=30):
    """Half the MBB beam by SIMP, contrast 1e9, on rollers. Returns compliance."""
    (nodes, dofs, local), volume = bricks(shape), 0.5
    across, up = nodes.T
    free = np.flatnonzero(~np.stack([across == 0, (across == shape[0]) & (up == 0)], 1))
    f = np.outer((across == 0) & (up == shape[1]), [0, -1.0]).ravel()
    assemble = assembler(dofs, free, f.size)
    cone = np.maximum(0, 3 - np.linalg.norm(np.indices((5, 5)) - 2, axis=0))

    def blur(v):
        return ndimage.convolve(v.reshape(shape), cone, mode="constant").ravel()

    x, u, weight = np.full(len(dofs), volume), np.zeros(f.size), blur(np.ones(len(dofs)))
    for _ in range(iterations):
        K = assemble((1e-9 + x**3 * (1 - 1e-9))[:, None, None] * local)
        u[free] = solver(K)(f[free], u[free])
        gain = blur(3 * x**3 * ((u[dofs] @ local) * u[dofs]).sum(1)) / weight / np.maximum(1e-3, x)
        low, high = 1e-12, 1e12
        while high > low * (1 + 1e-8):  # the optimality criterion
            middle = (low * high) ** 0.5
            new = np.clip(x * np.sqrt(gain.clip(0) / middle), x - 0.2, x + 0.2).clip(0, 1)
            low, high = (middle, high) if new.mean() > volume else (low, middle)
        x = new
    return f @ u


def _stiffness_and_mass(mesh, element):
    basis = skfem.Basis(mesh, element)
    free = basis.complement_dofs(basis.get_dofs())
    K, M = (form.assemble(basis)[free][:, free] for form in (laplace, mass))
    return K, M, basis.doflocs[:, free]


def _heat(solver, K, M, points, centre, steps, dt):
    solve, u, last = solver((1.5 / dt * M + K).tocsr()), *np.zeros((2, K.shape[0]))
    for step in range(steps):  # BDF2, with a torch that goes round once
        torch, angle = np.full((len(points), 1), centre), 2 * np.pi * step / steps
        torch[:2, 0] += 0.3 * np.cos(angle), 0.3 * np.sin(angle)
        source = 100 * np.exp(-((points - torch) ** 2).sum(0) / 0.005)
        u, last = solve(M @ ((2 * u - last / 2) / dt + source), u), u
    return u.max()


def heat_2d(solver, refine=6, steps=200):
    """A moving torch on a disc, P2, BDF2, one matrix. Returns the last peak temperature."""
    mesh = skfem.MeshTri.init_circle(refine)
    mesh = mesh.refined(np.flatnonzero(np.hypot(*mesh.p[:, mesh.t].mean(1)) < 0.7))
    return _heat(solver, *_stiffness_and_mass(mesh, skfem.ElementTriP2()), 0.0, steps, 2e-3)


def heat_3d(solver, m=40, steps=200):
    """The same in a cube of P1 tetrahedra."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, m + 1)] * 3)
    return _heat(solver, *_stiffness_and_mass(mesh, skfem.ElementTetP1()), 0.5, steps, 2e-3)


def wave_2d(solver, refine=7, steps=200):
    """A pulse on an L-shaped membrane, P1, trapezoidal rule at Courant number 2. Returns energy."""
    mesh = skfem.MeshTri.init_lshaped().refined(refine)
    K, M, p = _stiffness_and_mass(mesh, skfem.ElementTriP1())
    dt, u = 2.0 / 2**refine, np.exp(-((p + 0.4) ** 2).sum(0) / 0.01)
    solve, v = solver((M + dt**2 / 4 * K).tocsr()), 0 * u
    for _ in range(steps):
        new = solve(M @ (u + dt * v) - dt**2 / 4 * (K @ u), u + dt * v)
        u, v = new, 2 * (new - u) / dt - v
    return (v @ M @ v + u @ K @ u) / 2


def cavity(solver, m=256, steps=200):
    """Chorin's projection for a lid-driven cavity at Re 1000: pure Neumann. Returns energy."""
    D = sparse.vstack([cases.differences((m, m), axis, False) for axis in (0, 1)])
    h, dt, nu = 1 / m, 0.25 / m, 1e-3
    solve, p = solver((D.T @ D).tocsr()), np.zeros(m * m)
    u, v = np.zeros((m + 1, m)), np.zeros((m, m + 1))

    def spread(w):
        return (np.diff(w[:, 1:-1], 2, 0) + np.diff(w[1:-1], 2, 1)) * nu / h

    for _ in range(steps):
        U, V = np.hstack([-u[:, :1], u, 2 - u[:, -1:]]), np.vstack([-v[:1], v, -v[-1:]])
        uv = (U[:, 1:] + U[:, :-1]) * (V[1:] + V[:-1]) / 4
        uu, vv = (u[1:] + u[:-1]) ** 2 / 4, (v[:, 1:] + v[:, :-1]) ** 2 / 4
        u[1:-1] += dt / h * (spread(U) - np.diff(uu, 1, 0) - np.diff(uv[1:-1], 1, 1))
        v[:, 1:-1] += dt / h * (spread(V) - np.diff(vv, 1, 1) - np.diff(uv[:, 1:-1], 1, 0))
        p = solve(-(np.diff(u, 1, 0) + np.diff(v, 1, 1)).ravel(), p)
        u[1:-1] -= np.diff(p.reshape(m, m), 1, 0)
        v[:, 1:-1] -= np.diff(p.reshape(m, m), 1, 1)
    return ((u**2).sum() + (v**2).sum()) * h**2 / 2


def p_laplace(solver, refine=7, p=4.0):
    """The p-Laplacian on an L, P1, by damped Newton. Returns the peak."""
    mesh = skfem.MeshTri.init_lshaped().refined(refine)
    t, free, n = mesh.t.T, mesh.interior_nodes(), mesh.nvertices
    corners = np.concatenate([np.ones((len(t), 3, 1)), mesh.p.T[t]], 2)
    G, area = np.linalg.inv(corners)[:, 1:], abs(np.linalg.det(corners)) / 2
    GG, assemble = G.transpose(0, 2, 1) @ G, assembler(t, free, n)
    f, u = np.bincount(t.ravel(), np.repeat(area / 3, 3)), np.zeros(n)

    def slope(u):
        return np.einsum("eia,ea->ei", G, u[t])

    def energy(u):
        return area @ (1e-4 + (slope(u) ** 2).sum(1)) ** (p / 2) / p - f @ u

    u[free] = solver(assemble(area[:, None, None] * GG))(f[free])
    for _ in range(50):
        g = slope(u)
        s, q = 1e-4 + (g**2).sum(1), np.einsum("eia,ei->ea", G, g)
        k = area * s ** (p / 2 - 1)
        r = (f - np.bincount(t.ravel(), (k[:, None] * q).ravel()))[free]
        if np.linalg.norm(r) < 1e-8 * np.linalg.norm(f):
            break
        along = ((p - 2) / s)[:, None, None] * q[:, :, None] * q[:, None]
        step, now = np.zeros(n), energy(u)
        step[free] = solver(assemble(k[:, None, None] * (GG + along)))(r)
        while energy(u + step) > now + 1e-14:
            step /= 2
        u += step
    return u.max()


def picard_3d(solver, m=48, iterations=15):
    """-div(k0(x) (1 + u^2) grad u) = f with one cold wall, by Picard. Returns the peak."""
    k0, u = np.exp(1.5 * cases.smooth_noise((m, m, m), 3)), np.zeros(m**3)
    for _ in range(iterations):
        u = solver(cases.walled(k0 * (1 + u.reshape(k0.shape) ** 2)))(np.full(m**3, 10 / m**2), u)
    return u.max()


def _static(solver, A, b, fixed):
    free = np.setdiff1d(np.arange(b.size), fixed)
    solve = solver(A.tocsr()[free][:, free])
    return b[free] @ solve(b[free])


@skfem.BilinearForm
def _bending(u, v, _):
    return 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v))


def _clamped(solver, basis, stiffness, load):
    fixed = basis.get_dofs(lambda x: x[0] == 0).all()
    return _static(solver, stiffness.assemble(basis), load.assemble(basis), fixed)


def plate_morley(solver, refine=6):
    """A Kirchhoff plate, clamped along one edge. Returns compliance, as do the next three."""
    mesh = skfem.MeshTri.init_symmetric().refined(refine)
    basis = skfem.Basis(mesh, skfem.ElementTriMorley(), intorder=2)
    return _clamped(solver, basis, _bending, unit_load)


def thin_solid(solver, shape=(60, 60, 2)):
    """A clamped sheet of bricks, 100 times as wide as thick."""
    nodes, dofs, local = bricks(shape, np.divide([1, 1, 0.01], shape))
    K = assembler(dofs, np.arange(nodes.size), nodes.size)(np.tile(local, (len(dofs), 1, 1)))
    load = np.tile([0, 0, 1e-6], len(nodes))
    return _static(solver, K, load, np.flatnonzero(np.repeat(nodes[:, 0] == 0, 3)))


def rubber(solver, m=80, nu=0.4999):
    """A nearly incompressible block in plane strain, P2."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, m + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=2)
    load = skfem.LinearForm(lambda v, _: v[1])
    return _clamped(solver, basis, linear_elasticity(*lame_parameters(1, nu)), load)


def h_curl(solver, m=20):
    """Curl curl + 1 in a cube, lowest Nedelec elements."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, m + 1)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetN0(), intorder=2)
    A = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v)) + dot(u, v)).assemble(basis)
    b = skfem.LinearForm(lambda v, w: dot(np.sin(3 * w.x[[1, 2, 0]]) + w.x**2, v)).assemble(basis)
    return _static(solver, A, b, basis.get_dofs().all())


def harmonic_weights(solver, n=40_000, handles=48):
    """Skinning weights from the cotangent Laplacian, all handles at once. Returns their norm."""
    L, chosen = surface(n)[1], np.linspace(0, n - 1, handles).astype(int)
    free = np.setdiff1d(np.arange(n), chosen)
    return np.linalg.norm(solver(L[free][:, free])(-L[free][:, chosen].toarray()))


def eigenmodes(solver, n=40_000, k=20):
    """The lowest Laplace-Beltrami modes by shift-invert eigsh. Returns the last eigenvalue."""
    _, L, area = surface(n)
    M = sparse.diags(area).tocsr()
    inverse = linalg.LinearOperator(L.shape, solver((L + 0.1 * M).tocsr()), dtype=float)
    start = np.random.default_rng(0).normal(size=n)
    return linalg.eigsh(L, k, M, sigma=-0.1, OPinv=inverse, v0=start, tol=1e-7)[0].max()


JOBS = by_name(simp_mbb, heat_2d, heat_3d, wave_2d, cavity, p_laplace, picard_3d)
JOBS |= by_name(plate_morley, thin_solid, rubber, h_curl, harmonic_weights, eigenmodes)
