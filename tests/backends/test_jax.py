"""What only JAX does: transformations, compilation and sharding."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse

import stepsizes as ss
from stepsizes.operators._engines.jax import programs
from tests.support import Counted, noise, relative_residual, rotated, run_python, slow, tridiagonal


def shifted(shift):
    return jnp.asarray(tridiagonal(4).toarray()) + jnp.diag(shift)


FORMS = {
    "matrix": shifted,
    "sparse": lambda shift: jax_sparse.BCOO.fromdense(shifted(shift), nse=10),
    "stencil": lambda shift: ss.operators.Laplacian(4, diagonal=shift),
    "as_operator": lambda shift: ss.operators.as_operator(shifted(shift)),
    "closure": lambda shift: lambda v: ss.operators.Laplacian(4) @ v + shift * v,
}
TRANSFORMS = {
    "jit": jax.jit,
    "grad": lambda f: jax.grad(lambda at: jnp.sum(f(at) ** 2)),
    "jvp": lambda f: lambda at: jax.jvp(f, (at,), (at**2,))[1],
    "vmap": lambda f: lambda at: jax.vmap(f)(jnp.stack([at, 3 * at])),
    "jit of hessian": lambda f: jax.jit(jax.hessian(lambda at: jnp.sum(f(at) ** 2))),
}


@pytest.mark.parametrize(
    ("form", "transform"),
    [
        slow(f, t) if "hessian" in t else (f, t)
        for f in FORMS
        for t in TRANSFORMS
        if t in ("jit", "grad") or f in ("matrix", "closure")
    ],
)
def test_transformations_agree_with_a_dense_solve(x64, form, transform):
    def ours(shift):
        b = jnp.ones(4) if form == "closure" else jnp.sin(shift)
        return ss.solve(FORMS[form](shift), b, rtol=1e-13).x

    def dense(shift):
        return jnp.linalg.solve(
            shifted(shift), jnp.ones(4) if form == "closure" else jnp.sin(shift)
        )

    at, apply = jnp.linspace(1, 2, 4), TRANSFORMS[transform]
    np.testing.assert_allclose(apply(ours)(at), apply(dense)(at), atol=1e-11)


def test_complex_derivatives_and_columns(x64):
    A, b = map(jnp.asarray, rotated(np.linspace(1, 5, 4), dtype=complex))
    B = jnp.stack([b, b[::-1]], axis=1)

    def gradient(solve):
        return jax.grad(lambda A, B: abs(solve(A + A.conj().T, B)).sum(), (0, 1))(A, B)

    for pair in zip(
        gradient(lambda *given: ss.solve(*given, rtol=1e-13).x),
        gradient(jnp.linalg.solve),
        strict=True,
    ):
        np.testing.assert_allclose(*pair, atol=1e-11)


def test_the_result_leaves_jit_and_is_verified():
    solve = jax.jit(lambda A, b: ss.solve(A, b, rtol=1e-5))
    A, b = map(jnp.asarray, rotated(np.linspace(1, 5, 20), dtype=np.float32))
    result = solve(A, 1e25 * b)
    assert result.success
    assert (result.status, result.method) == (ss.Status.CONVERGED, "cg")
    assert relative_residual(A, result.x / 1e25, b) <= 1.01e-5
    assert "Converged" in repr(result)
    hard, _ = rotated(np.geomspace(1, 1e6, 20), dtype=np.float32)
    for spoilt, status in [
        ((-A, b), ss.Status.NOT_POSITIVE_DEFINITE),
        ((A, b.at[0].set(np.nan)), ss.Status.NON_FINITE),
        ((hard, b), ss.Status.STALLED),  # though the recursively updated residual passes
    ]:
        result = solve(*spoilt)
        assert (bool(result.success), result.status) == (False, status)
        assert np.isnan(result.x).all()
    batch = jax.vmap(solve, (0, None))(jnp.stack([A, -A]), b)
    assert batch.success.tolist() == [True, False]
    assert solve(A, 0 * b).success


def test_under_jit_penalty_rows_and_warm_starts_give_usable_answers(x64):
    matrix, b = tridiagonal(30, corners=1e30).toarray(), np.array([1e30, *[1e-3] * 28, 1e30])
    solve = jax.jit(lambda *given: ss.solve(*given).x)
    exact = np.linalg.solve(matrix, b)
    np.testing.assert_allclose(solve(jnp.asarray(matrix), jnp.asarray(b)), exact, rtol=1e-6)
    u = jnp.full(4, 300.0, jnp.float32)
    assert solve(jnp.eye(4, dtype=u.dtype), u.at[0].add(0.1), u)[0] == pytest.approx(
        300.1, abs=1e-3
    )


def test_a_solve_that_is_cut_short_keeps_its_x_but_has_no_derivative():
    def total(b):
        return ss.solve(ss.operators.Laplacian(50), b, maxiter=2).x.sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(jnp.ones(50))
    assert value == pytest.approx(float(total(jnp.ones(50))), rel=1e-5)
    assert np.isnan(gradient).all()


def test_multigrid_runs_under_jit():
    stencil = ss.operators.Laplacian((40, 40))
    for M in ("amg", ss.operators.Multigrid(stencil)):
        result = jax.jit(lambda b, M=M: ss.solve(stencil, b, M=M, rtol=3e-4))(jnp.ones((40, 40)))
        assert result.success
        assert result.nit < 12


def test_a_constant_matrix_is_checked_under_jit():
    lower = jnp.tril(jnp.ones((3, 3)))
    with pytest.raises(ValueError, match="not symmetric"):
        jax.jit(lambda b: ss.solve(lower, b))(jnp.ones(3))


WATCHED_SOLVES = [
    lambda v: ss.solve(jnp.eye(3), v, method="bbq"),
    lambda v: ss.solve(jnp.diag(v), jnp.ones(3), history=True),
    lambda v: ss.solve(lambda x: v * x, jnp.ones(3), callback=print),
]
NONLINEAR = [
    lambda v: ss.minimize(lambda x: jnp.sum((x - v) ** 2), jnp.zeros(3)),
    lambda v: ss.root(jnp.sin, v),
]
STAGING = [jax.jit, lambda f: lambda v: jax.vmap(f)(v[None])]


@pytest.mark.parametrize(
    ("transform", "run"),
    [(own, run) for own in STAGING for run in WATCHED_SOLVES + NONLINEAR]
    + [(jax.grad, run) for run in WATCHED_SOLVES],
)
def test_tracing_gets_one_clear_error(transform, run):
    with pytest.raises(TypeError, match="Call it outside them"):
        transform(lambda v: run(v).x.sum())(jnp.ones(3))


def test_jax_takes_bcsr_and_jitted_operators():
    matrix = jax_sparse.BCSR.from_scipy_sparse(tridiagonal(4, corners=3, dtype=np.float32))
    for form in (matrix, jax.jit(lambda x: matrix @ x)):
        np.testing.assert_allclose(ss.solve(form, jnp.array([2, 0, 0, 2])).x, 1, rtol=1e-3)


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    seen = []

    def note(event, seconds, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


CHANGING = {
    "float": lambda dt: lambda v: ss.operators.Laplacian(9) @ v + dt * v,
    "array": lambda dt: lambda v: ss.operators.Laplacian(9) @ v + jnp.full(9, dt) * v,
    "stencil": lambda dt: ss.operators.Laplacian(9, diagonal=dt),
    "relu": lambda dt: lambda v: ss.operators.Laplacian(9) @ v + jax.nn.relu(jnp.full(9, dt)) * v,
}


@pytest.mark.parametrize("form", CHANGING)
def test_an_eager_loop_compiles_once_and_sees_fresh_values(compilations, form):
    counts = []
    for dt in (1.0, 0.25, 3.5):
        x = np.asarray(ss.solve(CHANGING[form](dt), jnp.ones(9), rtol=1e-5).x)
        np.testing.assert_allclose(tridiagonal(9) @ x + dt * x, 1, rtol=1e-4)
        counts.append(len(compilations))
    assert counts[0] == counts[2]
    jax.jit(lambda v: v + 0.125)(1.0)
    assert len(compilations) > counts[2]


@pytest.mark.release
def test_an_eager_loop_of_gradients_compiles_once_and_tells_custom_rules_apart(compilations):
    def slope(dt, activation):
        def total(k):
            return ss.solve(lambda v: (dt + activation(k)) * v, jnp.ones(3)).x.sum()

        return float(jax.grad(total)(1.0))

    def with_slope(factor):
        identity = jax.custom_jvp(lambda k: k)
        identity.defjvps(lambda change, *_: factor * change)
        return identity

    assert slope(1.0, jax.nn.relu) == pytest.approx(-3 / 4)
    before = len(compilations)
    assert slope(2.0, jax.nn.relu) == pytest.approx(-3 / 9)
    assert len(compilations) == before
    assert [slope(1.0, with_slope(own)) for own in (2.0, 4.0)] == pytest.approx([-1.5, -3])


def test_compiled_loops_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_COMPILED", 2)
    traces = Counted(lambda static, x: x + static)
    add = programs.compiled(traces)
    assert [add(k, 1) for k in (1, 2, 1, 3, 1, 2)] == [2, 3, 2, 4, 2, 3]
    assert traces.calls == 4


def test_a_function_that_cannot_be_traced_runs_eagerly():
    matrix = tridiagonal(9, dtype=np.float32)
    result = ss.solve(lambda v: jnp.asarray(matrix @ np.asarray(v)), jnp.ones(9))
    np.testing.assert_allclose(matrix @ result.x, 1, rtol=1e-3)


def test_batches_change_no_bit():
    stencil, b = ss.operators.Laplacian((30, 30)), jnp.asarray(noise(900))
    plain, watched = (ss.solve(stencil, b, callback=own) for own in (None, lambda state: None))
    assert plain.nit == watched.nit
    np.testing.assert_array_equal(plain.x, watched.x)


def test_an_operator_that_declares_double_runs_in_the_precision_that_there_is():
    class Declared:
        shape, dtype = (900, 900), np.dtype(float)

        def __matmul__(self, v):
            return ss.operators.Laplacian((30, 30)) @ v

    result = ss.solve(Declared(), jnp.ones(900))
    assert result.success
    assert result.x.dtype == np.float32


def test_our_products_have_full_precision_and_the_users_their_own():
    with jax.default_matmul_precision("bfloat16"):
        matrix = jnp.eye(3)
        ours = str(jax.make_jaxpr(lambda b: ss.solve(matrix, b).x)(jnp.ones(3)))
        seen = set()
        ss.solve(lambda v: seen.add(jax.config.jax_default_matmul_precision) or v, jnp.ones(3))
    assert ours.count("dot_general") == ours.count("precision=(Precision.HIGHEST") > 0
    assert seen == {"bfloat16"}


def test_no_scale_is_subnormal():
    start = jnp.array([88.5])
    found = ss.root(lambda x: jnp.exp(x) - 1, start, atol=1e-3, rtol=0)
    assert abs(found.x[0]) < 2e-3
    found = ss.minimize(lambda x: jnp.sum(jnp.exp(x) - x), start, gtol=1e-3)
    assert abs(found.x[0]) < 2e-3


@pytest.mark.release
def test_sharded_arrays():
    code = """
        import jax, jax.numpy as jnp, numpy as np, stepsizes as ss
        from jax.sharding import Mesh, NamedSharding, PartitionSpec

        rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
        stencil = ss.operators.Laplacian((8, 8))
        dense = stencil.tocsr().toarray()
        b, matrix = jax.device_put((np.ones(64, "f"), dense.astype("f")), rows)
        exact = np.linalg.solve(dense, np.ones(64))
        for x in (
            ss.solve(matrix, b).x,
            ss.solve(lambda v: matrix @ v, b, method="bbq").x,
            ss.solve(stencil, b, M="amg").x,
            jax.jit(lambda A, b: ss.solve(A, b).x)(matrix, b),
            ss.minimize(lambda x: x @ (matrix @ x / 2 - b), b).x,
            ss.root(lambda x: matrix @ x - b, b).x,
        ):
            assert x.sharding.is_equivalent_to(rows, 1), x.sharding
            np.testing.assert_allclose(x, exact, rtol=2e-2)
        print(len(jax.devices()))
    """
    assert run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2") == "2\n"


def test_a_solve_leaks_no_tracer_and_keeps_no_array_alive():
    with jax.checking_leaks():
        jax.make_jaxpr(lambda w: ss.solve(lambda u: w * u, jnp.ones(5)).x)(jnp.arange(1.0, 6))
    alive = weakref.ref(weights := jnp.arange(1.0, 8))
    ss.solve(lambda u: alive() * u, jnp.ones(7))
    del weights
    gc.collect()
    assert alive() is None


@pytest.mark.release
def test_the_gradient_of_plain_cg_can_be_exported():
    gradient = jax.grad(lambda b: ss.solve(ss.operators.Laplacian(2), b, method="cg").x.sum())
    exported = jax.export.export(jax.jit(gradient))(jnp.ones(2))
    np.testing.assert_allclose(exported.call(jnp.ones(2)), 1, rtol=1e-5)


def test_a_matrix_of_zeros_fails_under_jit():
    assert not jax.jit(ss.solve)(jnp.zeros((3, 3)), jnp.ones(3)).success
