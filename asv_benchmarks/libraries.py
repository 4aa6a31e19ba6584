"""JAX and PyTorch on the CPU, beside the CG that their users would otherwise run, and NumPy."""

from functools import partial

import numpy as np
from numpy.linalg import norm

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import Contest, solves
from stepsizes.cli._backends import select

RTOL = 1e-6


def target(name):
    try:
        return select(name, None)
    except (ImportError, ValueError) as absence:
        raise NotImplementedError from absence  # asv's way to skip


def _contest(grid, ours, theirs):
    """Both return an array of their library. Reading it waits for the answer."""
    is_right = solves(cases.grid_laplacian(*grid), cases.noise(np.prod(grid)), RTOL)
    theirs()  # compiles
    return Contest(lambda: np.asarray(ours()), lambda: np.asarray(theirs()), is_right, "peer")


def on_jax(grid, way):
    b = target("jax").array(cases.noise(np.prod(grid)).reshape(grid))
    import jax

    @jax.jit
    def product(u):
        padded, y = jax.numpy.pad(u, 1), 2 * u.ndim * u
        for axis in range(u.ndim):
            for window in (slice(None, -2), slice(2, None)):
                y -= padded[tuple(window if k == axis else slice(1, -1) for k in range(u.ndim))]
        return y

    def solve(b):
        return ss.solve(A, b, rtol=RTOL).x

    A = ss.operators.Laplacian(grid) if "Laplacian" in way else product
    theirs = jax.jit(lambda b: jax.scipy.sparse.linalg.cg(product, b, tol=RTOL)[0])
    ours = jax.jit(solve) if "under jit" in way else solve
    return _contest(grid, partial(ours, b), partial(theirs, b))


def textbook_cg(A, b, weights=None):
    """For PyTorch, which has none. The `weights` are Jacobi's."""
    x, r, p, rz = b.new_zeros(b.shape), b.clone(), b.new_zeros(b.shape), 1.0
    enough = RTOL**2 * (rr := r.dot(r).item())
    while rr > enough:
        z = r if weights is None else weights * r
        rz, before = rr if weights is None else r.dot(z).item(), rz
        q = A @ p.mul_(rz / before).add_(z)
        alpha = rz / p.dot(q).item()
        x.add_(p, alpha=alpha)
        rr = r.sub_(q, alpha=alpha).dot(r).item()
    return x


def on_torch(grid, way):
    place, matrix = target("torch"), cases.tidy(cases.grid_laplacian(*grid))
    tensor, b = place.matrix(matrix), place.array(cases.noise(matrix.shape[0]))
    A = ss.operators.Laplacian(grid) if way == "Laplacian" else tensor
    return _contest(grid, lambda: ss.solve(A, b, rtol=RTOL).x, partial(textbook_cg, tensor, b))


_WAYS = {
    ("JAX", on_jax): ("function under jit", "Laplacian under jit", "function", "Laplacian"),
    ("PyTorch", on_torch): ("CSR", "Laplacian"),
}
CONTESTS = {
    f"{library}, {way}, {'x'.join(map(str, grid))}": partial(make, grid, way)
    for (library, make), ways in _WAYS.items()
    for way in ways
    for grid in ((100, 100), (64, 64, 64))
}


def _flow_solve(library, way, side):
    """The default on the manual's matrix-free problem, with that library's own arrays."""
    k, f = cases.wavy_coefficient(side), np.ones((side, side))
    place = target(library)

    def solve(given, b):
        return ss.solve(cases.flow(given) if "function" in way else given, b, rtol=RTOL)

    given, b = place.array(k), place.array(f if "function" in way else f.ravel())
    if "BC" in way:
        from jax.experimental import sparse

        given = getattr(sparse, way[:4]).from_scipy_sparse(cases.flow_matrix(k))
    if "under jit" in way:
        import jax

        solve = jax.jit(solve)
    return partial(solve, given, b)


def beside_numpy(library, way, side=400):
    ours, on_numpy = _flow_solve(library, way, side), _flow_solve("numpy", "function", side)
    is_right = solves(cases.flow_matrix(cases.wavy_coefficient(side)), np.ones(side**2), RTOL)
    return Contest(lambda: np.asarray(ours().x), on_numpy, is_right, "NumPy")


def gradient(side):
    """That of a loss with respect to the coefficient, through our solve and through JAX's `cg`."""
    place = target("jax")
    k, f = place.array(cases.wavy_coefficient(side)), place.array(np.ones((side, side)))
    import jax

    def through(solve):
        slope = jax.jit(jax.grad(lambda k: (solve(cases.flow(k)) ** 2).sum()))
        return lambda: np.asarray(slope(k))

    theirs = through(lambda A: jax.scipy.sparse.linalg.cg(A, f, tol=RTOL)[0])
    ours, expected = through(lambda A: ss.solve(A, f, rtol=RTOL).x), theirs()
    return Contest(ours, theirs, lambda g: norm(g - expected) < 1e-4 * norm(expected), "JAX")


_FORMS = [form + mode for form in ("function", "BCSR", "BCOO") for mode in ("", " under jit")]
_INPUTS = {"torch, function": ("torch", "function")} | {f"jax, {k}": ("jax", k) for k in _FORMS}
BESIDE_NUMPY = {name: partial(beside_numpy, *given) for name, given in _INPUTS.items()}
GRADIENTS = {f"jit(grad), {side}x{side}": partial(gradient, side) for side in (256, 300)}


ON_JAX = {k: partial(_flow_solve, *own, side=200) for k, own in _INPUTS.items() if "jax" in k}
