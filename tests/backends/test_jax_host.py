"""Traced solves that visit the host."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse
from scipy.sparse.linalg import spsolve

import stepsizes as ss
from asv_benchmarks.cases import flow, flow_matrix, wavy_coefficient
from stepsizes import Status
from stepsizes._linear.traced.host import HostSolve
from stepsizes.operators._engines.jax import callback
from tests.support import Counted, grid, noise, relative_residual, slow, tridiagonal

K, F = wavy_coefficient(160), np.ones((160, 160))
SMALL_K, SMALL_F = wavy_coefficient(12), np.ones((12, 12))

pytestmark = pytest.mark.usefixtures("x64")


def solve_flow(k, f, x0=None, **options):
    return ss.solve(flow(jnp.asarray(k)), jnp.asarray(f), x0, **options)


@jax.jit
def default(k, f=F):
    return solve_flow(k, f)


def exact(k, f):
    return spsolve(flow_matrix(np.asarray(k)).tocsc(), np.ravel(f)).reshape(np.shape(f))


@pytest.fixture
def visits(monkeypatch):
    """Counts the solves on the host."""
    counted = Counted(HostSolve._set_up)
    monkeypatch.setattr(HostSolve, "_set_up", lambda *given: counted(*given))
    return counted


@pytest.mark.parametrize("M", [*map(slow, ["amg", "cholesky", "jacobi", "nystrom"])])
def test_each_named_preconditioner_under_each_transformation(M):
    change, weights = noise(*SMALL_K.shape), noise(12, 12, seed=1)

    def solve(k):
        return solve_flow(k, SMALL_F, M=M, rtol=1e-11)

    def loss(k):
        result = solve(k)
        return jnp.vdot(result.x, weights), result

    batch = np.stack([SMALL_K, 2 * SMALL_K])
    gradients, results = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)
    x = exact(SMALL_K, SMALL_F)
    slope = np.vdot(weights, exact(SMALL_K, -flow(change)(x)))
    assert (results.preconditioner, results.status) == (M, Status.CONVERGED)
    assert results.nit.max() < {"jacobi": 70, "amg": 25}.get(M, 4)
    np.testing.assert_allclose(results.x, [x, x / 2], rtol=1e-9)
    np.testing.assert_allclose((gradients * change).sum((1, 2)), [slope, slope / 4], rtol=1e-8)


@pytest.mark.release
def test_forward_mode_and_second_derivatives():
    def energy(scale):
        return solve_flow(scale * K, F, rtol=1e-10).x.sum()

    slope, curvature = jax.jvp(jax.grad(energy), (2.0,), (1.0,))
    np.testing.assert_allclose(
        [slope, curvature], np.array([-1, 1]) * exact(K, F).sum() / 4, rtol=1e-8
    )


def test_nothing_is_stale_and_a_call_repeats_its_bits():
    first, other, again = default(K), default(K.T**2), default(K)
    assert first.nit < 100
    assert (first.nit, first.x.tobytes()) == (again.nit, again.x.tobytes())
    np.testing.assert_allclose(other.x, exact(K.T**2, F), rtol=1e-6)


def test_a_kept_operator_keeps_its_set_up_from_call_to_call():
    kept = ss.operators.as_operator(jax_sparse.BCOO.from_scipy_sparse(flow_matrix(K)))
    solve = jax.jit(lambda b: ss.solve(kept, b))
    first, second = (int(solve(F.ravel()).nit) for _ in range(2))
    assert second < first


def test_easy_systems_and_batches_of_them_stay_in_the_program(visits):
    def solve(shift):
        return ss.solve(ss.operators.Laplacian(F.shape, diagonal=shift), jnp.asarray(F))

    assert jax.vmap(solve)(jnp.array([0.5, 2.0])).success.all()
    assert visits.calls == 0
    mixed = jax.vmap(default)(np.stack([K, K]), np.stack([0 * F, F]))
    assert mixed.success.all()  # which waits for the program
    assert (mixed.nit[0], visits.calls) == (0, 1)


def test_small_systems_and_named_methods_have_no_callback():
    def text(k, f, **options):
        return str(jax.make_jaxpr(lambda k: solve_flow(k, f, **options).x)(k))

    assert "callback" in text(K, F)
    assert "callback" not in text(SMALL_K, SMALL_F) + text(K, F, method="cg")


def test_columns_and_mapped_right_hand_sides_share_one_visit(visits):
    A, B = flow_matrix(K), noise(2, F.size, 3)
    solve = jax.vmap(partial(ss.solve, M="cholesky"), (None, 0))
    X = np.asarray(jax.jit(solve)(jax_sparse.BCSR.from_scipy_sparse(A), B).x)
    assert max(relative_residual(A, *pair) for pair in zip(X, B, strict=True)) < 1e-8
    assert visits.calls == 1


@pytest.mark.parametrize("M", [None, "amg"])
def test_a_pattern_that_depends_on_the_values_is_still_solved(M):
    def solve(coupling):
        def product(u):
            far = 2 * u - jnp.roll(u, 7, 0) - jnp.roll(u, -7, 0)
            return flow(K)(u) + jnp.where(coupling > 1, far, 0)

        result = ss.solve(product, jnp.asarray(F), M=M)
        return result, product(result.x)

    (usual, _), (result, image) = map(jax.jit(solve), (0.0, 2.0))
    assert (usual.success, usual.nit < 100, result.success) == (True, True, True)
    np.testing.assert_allclose(image, F, atol=1e-5)
    assert ("set-up on the host failed" in result.message) == (M is not None)


def test_a_failure_on_the_host_is_a_status(monkeypatch):
    named = jax.jit(lambda k: solve_flow(k, F, M="cholesky"))
    for solve in (default, named):
        assert solve(-K).status is Status.NOT_POSITIVE_DEFINITE
        assert solve(np.where(K.max() == K, np.nan, K)).status is Status.NON_FINITE
    monkeypatch.setattr(HostSolve, "_corrections", lambda *_: [][0])
    result = default(K)
    assert (result.success, result.nit > 300, result.preconditioner) == (True, True, None)


@pytest.mark.parametrize("M", [None, "amg"])
def test_a_singular_system_and_its_derivative(M):
    A, b = grid(tridiagonal(100, corners=1)), noise(10_000)
    signs = np.where(noise(10_000, seed=1) > 0, 1.0, -1.0)  # hides the null vector
    matrix = jax_sparse.BCOO.from_scipy_sparse(sparse.coo_array(signs[:, None] * A * signs))
    solve, consistent = jax.jit(partial(ss.solve, M=M)), signs * (b - b.mean())
    assert solve(matrix, signs * (b + 1)).status is Status.SINGULAR
    gradient = jax.grad(lambda rhs: solve(matrix, rhs).x @ (signs * (b + 1)))(consistent)
    assert relative_residual(A, signs * gradient, b - b.mean()) < 1e-6


def test_boundary_rows_and_complex_values():
    is_fixed = np.arange(F.size) % 160 == 0
    inner = sparse.diags_array(1.0 * ~is_fixed) @ flow_matrix(K)
    phases = sparse.diags_array(np.exp(0.1j * noise(F.size)))
    A = sparse.csr_array(phases @ (inner + sparse.diags_array(1.0 * is_fixed)) @ phases.conj())
    b = noise(F.size) + 1j
    result = jax.jit(ss.solve)(jax_sparse.BCOO.from_scipy_sparse(A), b)
    assert (result.success, result.nit < ss.solve(A, b).nit + 20) == (True, True)
    assert relative_residual(A, result.x, b) < 1e-7


def test_limits_and_starts_hold():
    solve = jax.jit(lambda k, x0: solve_flow(k, F, x0, M="amg", maxiter=3, rtol=1e-9))
    result = solve(K, 0 * F)
    assert (result.nit, result.status) == (3, Status.MAX_ITERATIONS)
    assert solve(K, exact(K, F)).nit == 0


def test_what_cannot_be_set_up_is_named():
    with pytest.raises(ValueError, match="needs the entries of A"):
        jax.jit(lambda k: ss.solve(lambda u: k * u + u.sum(), jnp.ones(500), M="amg"))(1.0)
    with pytest.raises(TypeError, match="near_null is traced"):
        jax.jit(lambda v: solve_flow(K, F, near_null=v))(F.ravel())


def test_nystrom_flattens_a_traced_kernel():
    t = np.linspace(0, 9, 500)

    def solve(length):
        kernel = jnp.exp(-((np.subtract.outer(t, t) / length) ** 2))
        return ss.solve(lambda v: kernel @ v + 0.01 * v, jnp.sin(t), M="nystrom", rtol=1e-8)

    result = jax.jit(solve)(1.0)
    assert (result.success, result.nit < 10) == (True, True)


def test_without_buffer_callbacks(monkeypatch):
    monkeypatch.setattr(callback, "buffer_callback", None)
    with jax.enable_x64(False):
        result = jax.vmap(lambda k: solve_flow(k, np.ones((9, 9)), M="cholesky"))(
            jnp.ones((2, 10, 10))
        )
    assert (result.success.all(), result.nit.max(), result.preconditioner) == (True, 1, "cholesky")


def test_a_multigrid_is_an_argument_and_its_update_compiles_nothing():
    k, f, traces = wavy_coefficient(30), np.ones((30, 30)), []
    multigrid = ss.operators.Multigrid(flow(k), like=f)

    @jax.jit
    def solve(k, M):
        traces.append(None)
        return solve_flow(k, f, M=M)

    near, far = solve(k, multigrid), solve(k**1.5, multigrid)
    multigrid.update(flow(k**1.5), like=f)
    updated = solve(k**1.5, multigrid)
    assert (near.nit < 25, updated.nit < far.nit, len(traces)) == (True, True, 1)
    np.testing.assert_allclose(updated.x, exact(k**1.5, f), rtol=1e-6)
    rebuilt = jax.device_put(multigrid)
    assert solve_flow(k**1.5, f, M=rebuilt).nit == updated.nit
    with pytest.raises(TypeError, match="update the original"):
        rebuilt.update(flow(k), like=f)


def test_a_factor_is_a_preconditioner_under_jit():
    factor = ss.operators.Cholesky(flow(SMALL_K), like=SMALL_F)
    solve = jax.jit(jax.vmap(lambda scale: solve_flow(scale * SMALL_K, SMALL_F, M=factor)))
    result = solve(jnp.array([1.0, 3.0]))
    assert (result.success.all(), result.nit.max()) == (True, 1)
