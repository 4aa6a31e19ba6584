"""Derivatives of minimisers and roots, against finite differences of NumPy's runs."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from jax import numpy as jnp

import stepsizes as ss
from tests.support import Counted, noise, rotated, slow

torch = pytest.importorskip("torch")


def torch_gradient(function, p):
    p = torch.tensor(p, requires_grad=True)
    (function(torch, p) + 0 * p.sum()).backward()
    return p.grad.numpy()


def jax_gradient(function, p):
    return jax.grad(lambda p: function(jnp, p))(jnp.asarray(p))


@pytest.fixture(params=[torch_gradient, slow(jax_gradient)])
def gradient(request, x64):
    return request.param


def assert_matches_differences(gradient, function, p):
    """`function` takes a namespace and p. Differences are taken in PyTorch without a graph."""
    d = noise(*p.shape, seed=5)
    ahead, behind = (float(function(torch, torch.tensor(p + h * d))) for h in (1e-5, -1e-5))
    assert np.sum(gradient(function, p) * d) == pytest.approx(
        (ahead - behind) / 2e-5, rel=1e-4, abs=1e-6
    )


class L1(NamedTuple):
    weight: Any

    def __call__(self, x):
        return self.weight * abs(x).sum()

    def prox(self, x, step):
        return x - x.clip(-step * self.weight, step * self.weight)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "form", ["closure", "args", "jac", "pair", "bounds", "project", "regularizer", "tree"]
)
def test_a_minimiser_and_its_value(gradient, form, seed):
    matrix, weights = rotated(np.linspace(1, 3, 5), seed)

    def outer(xp, p):
        A, x0 = xp.asarray(matrix), xp.asarray(np.zeros(5))

        def fun(x, p=p):
            return x @ (A @ x) / 2 + (p[0] ** 2 * x**4).sum() / 4 - p @ x

        def jac(x):
            return A @ x + p[0] ** 2 * x**3 - p

        options = {
            "args": {"fun": lambda x, q: fun(x, q), "args": (p,)},
            "jac": {"jac": jac},
            "pair": {"fun": lambda x: (fun(x), jac(x)), "jac": True},
            "bounds": {"bounds": (-0.15, 0.1 + p**2 / 20)},
            "project": {"project": lambda x: x / (3 * (x @ x + 1e-99) ** 0.5).clip(min=1)},
            "regularizer": {"regularizer": L1(0.3 + p[1] ** 2 / 10)},
            "tree": {"fun": lambda x: fun(x["x"]), "x0": {"x": x0}},
        }.get(form, {})
        result = ss.minimize(**{"fun": fun, "x0": x0, "gtol": 1e-12} | options)
        return xp.asarray(weights) @ (result.x["x"] if form == "tree" else result.x) + result.fun

    assert_matches_differences(gradient, outer, noise(5, seed=seed + 10))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [0, 1j])
def test_a_root_whose_jacobian_is_not_symmetric(gradient, seed, unit):
    matrix = 3 * np.eye(6) + noise(6, 6, seed=seed) / 2 + unit * noise(6, 6, seed=9) / 2

    def outer(xp, p):
        A = xp.asarray(matrix)
        x = ss.root(lambda x: A @ x + x * abs(x + 2) / 9 - p, 0 * A[0], rtol=1e-13).x
        return (abs(x + 1) ** 3).sum()

    assert_matches_differences(gradient, outer, noise(6, seed=seed + 10))


def test_an_indefinite_jacobian_that_stalls_anderson(gradient):
    matrix, v = noise(60, 60), noise(60, seed=1)

    def outer(xp, p):
        A, x0 = xp.asarray(matrix), xp.asarray(np.linalg.solve(matrix, np.ones(60)))
        return xp.asarray(v) @ ss.root(lambda x: A @ x - p, x0, atol=1e-9).x

    np.testing.assert_allclose(
        gradient(outer, np.ones(60)), np.linalg.solve(matrix.T, v), rtol=1e-4
    )


def test_a_loop_may_rebind_what_the_function_reads(gradient):
    def outer(xp, p):
        u = p
        for dt in (0.1, 0.4, 0.9):
            u = ss.root(lambda x: x - u + dt * x**3, u, rtol=1e-13).x  # noqa: B023
        return u.sum()

    assert_matches_differences(gradient, outer, noise(3))


@pytest.mark.release
def test_a_solve_within_the_objective(gradient):
    def outer(xp, p):
        def fun(x):
            u = ss.solve(lambda v: (1 + p**2) * v, x, rtol=1e-14).x
            return ((u - 1) ** 2).sum()

        return ss.minimize(fun, xp.asarray(np.full(3, 0.25)), gtol=1e-10).x.sum()

    np.testing.assert_allclose(gradient(outer, np.zeros(3) + 0.5), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda x0, p: ss.root(lambda x: x**3 - p, x0 + 9, maxiter=1).x, "the run has failed"),
        (
            lambda x0, p: ss.minimize(lambda x: ((x - p) ** 4).sum(), x0, maxiter=0).fun,
            "has failed",
        ),
        (lambda x0, p: ss.root(lambda x: x - p, x0, rtol=1e-3, maxfev=2).x, "maxfev"),
        (lambda x0, p: ss.minimize(lambda x: (x[0] - p[0]) ** 2, x0).x, "may be singular"),
    ],
)
def test_a_derivative_that_cannot_be_had_is_an_error(gradient, run, cause):
    with pytest.raises(RuntimeError, match=f"x has no derivative.*{cause}"):
        gradient(lambda xp, p: run(xp.asarray(np.zeros(2)), p).sum(), np.ones(2))


def _cube_root(xp, p):
    return ss.root(lambda x: x**3 - p, xp.ones(1)).x.sum()


def test_other_transformations_are_refused():
    for transform in (lambda f: jax.grad(jax.grad(f)), jax.jit, lambda f: jax.jit(jax.grad(f))):
        with pytest.raises(
            (TypeError, RuntimeError), match=r"only first derivatives|Only solve with CG"
        ):
            transform(lambda p: _cube_root(jnp, p))(2.0)
    with pytest.raises(TypeError, match="Only solve with CG"):
        jax.vmap(lambda p: _cube_root(jnp, p))(jnp.ones(2))
    with pytest.raises(RuntimeError, match="forward-mode"):
        jax.jvp(lambda p: _cube_root(jnp, p), (2.0,), (1.0,))
    p = torch.tensor(2.0, requires_grad=True)
    (slope,) = torch.autograd.grad(_cube_root(torch, p), p, create_graph=True)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        slope.backward()
    with pytest.raises(TypeError, match="only first derivatives"):
        torch.func.grad(lambda p: _cube_root(torch, p))(p)


def test_without_parameters_nothing_changes():
    fun, start = Counted(lambda x: ((x - 2) ** 2).sum()), torch.zeros(2, requires_grad=True)
    result = ss.minimize(fun, start)
    assert (result.x.requires_grad, type(result.fun), result.nfev) == (False, float, fun.calls)
    with torch.no_grad():
        assert not ss.minimize(lambda x: ((x - start) ** 2).sum(), start + 1).x.requires_grad
    tied = ss.minimize(fun := Counted(lambda x: ((x - start) ** 2).sum()), start + 1)
    assert (tied.x.requires_grad, tied.nfev) == (True, fun.calls)


def test_a_bound_with_more_digits_than_x(gradient):
    def outer(xp, p):
        return ss.minimize(
            lambda x: (x * x).sum(), xp.ones(3, dtype=xp.float32), bounds=(p, None)
        ).x.sum()

    np.testing.assert_allclose(gradient(outer, np.array([0.1, -1, 0.3])), [1, 0, 1])


def test_what_depends_on_a_parameter_although_x_does_not(gradient):
    def outer(xp, p):
        x0 = xp.asarray(np.zeros(2))
        result = ss.minimize(lambda x: ((x - p) ** 2).sum(), x0, bounds=(-1, 0.5))
        return ss.minimize(lambda x: ((x - 1) ** 2).sum() + p @ p, x0).fun + result.jac.sum()

    np.testing.assert_allclose(gradient(outer, np.array([1.0, 3.0])), [0, 4])


@pytest.mark.parametrize("factor", [1.0, 1e8])
def test_a_lasso_in_single_precision_and_other_units(gradient, factor):
    def outer(xp, p):
        x0 = xp.zeros(3, dtype=xp.float32)
        return ss.minimize(
            lambda x: factor * ((x - p) ** 2).sum(), x0, regularizer=L1(factor), rtol=1e-5
        ).x.sum()

    np.testing.assert_allclose(gradient(outer, np.float32([0.1, 2, -3])), [0, 1, 1], atol=1e-3)


def _by_own_graph(p):
    def evaluate(x):
        value = (((x := x.detach().requires_grad_()) - p) ** 2).sum()
        return value, torch.autograd.grad(value, x)[0]

    return evaluate


@pytest.mark.parametrize(
    "options",
    [
        lambda p: {"fun": _by_own_graph(p), "jac": True},
        lambda p: {"project": lambda x: x / max(1, x.detach().norm().item())},
        lambda p: {"project": lambda x: torch.tensor(x.detach().numpy().clip(0, 1.5))},
    ],
)
def test_a_graph_that_the_user_has_cut_is_an_error(options):
    def outer(xp, p):
        given = {"fun": lambda x: ((x - p) ** 2).sum(), "x0": 0 * p} | options(p)
        return ss.minimize(**given).x.sum()

    with pytest.raises(RuntimeError, match="x has no derivative"):
        torch_gradient(outer, np.array([1.0, 2.0]))
    assert not ss.minimize(_by_own_graph(2.0), torch.zeros(2), jac=True).x.requires_grad


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", ["solve", "minimize", "root"])
def test_each_entry_agrees_with_a_dense_implicit_derivative(gradient, solver, dtype, seed):
    rng, is_single = np.random.default_rng(seed), dtype is np.float32
    core = rotated(np.geomspace(1, 30, 6), seed)[0] * np.kron(np.eye(2), np.ones((3, 3)))
    core += np.triu(core, 1) * (solver == "root") / 2
    units = 10 ** rng.uniform(-1, 1, 6) if is_single else 10 ** rng.uniform(-4, 4, 6)
    matrix, weights = core / np.outer(units, units), np.repeat([1e3, 1], 3) / units
    exact, load = np.linalg.solve(matrix.T, weights), (1 + rng.random(6)) / units

    def outer(xp, p):
        A, x0 = (xp.asarray(own.astype(dtype)) for own in (matrix, np.linalg.solve(matrix, load)))
        run = {
            "solve": lambda: ss.solve(A, p, rtol=1e-2),
            "minimize": lambda: ss.minimize(lambda x: x @ (A @ x) / 2 - p @ x, 0 * x0),
            "root": lambda: ss.root(lambda x: A @ x - p, x0, atol=1e-4 * abs(load).max()),
        }
        return xp.asarray(weights.astype(dtype)) @ run[solver]().x

    found = gradient(outer, load.astype(dtype))
    np.testing.assert_allclose(found, exact, rtol=2e-2 if is_single else 1e-5)


def test_a_term_that_has_only_one_derivative_is_an_error(gradient):
    class Cosh(torch.autograd.Function):
        forward = staticmethod(lambda context, x: (context.save_for_backward(x), x.cosh())[1])
        backward = staticmethod(lambda context, g: g * context.saved_tensors[0].detach().sinh())

    cosh = jax.custom_vjp(jnp.cosh)
    cosh.defvjp(lambda x: (cosh(x), jax.lax.stop_gradient(x)), lambda x, g: (g * jnp.sinh(x),))

    def outer(xp, p):
        term = Cosh.apply if xp is torch else cosh
        return ss.minimize(lambda x: (term(x) + (x - p) ** 2).sum(), xp.asarray([0.0, 0])).x.sum()

    with pytest.raises(RuntimeError, match="only once"):
        gradient(outer, np.array([2.0, 1.0]))


@pytest.mark.parametrize("seed", range(12))
def test_a_length_in_a_floating_truss(seed):
    i, j = torch.triu_indices(4, 4, 1)
    rest, first = torch.tensor([0, 1.4, 1, 1, 1.4, 1]).double(), torch.tensor(1.1).double()
    lengths = rest + first.requires_grad_() * (rest == 0)
    x0 = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]] + noise(4, 2, seed=seed) / 10)
    x = ss.minimize(lambda x: (((x[i] - x[j]).norm(dim=1) - lengths) ** 2).sum(), x0).x
    (x[0] - x[2]).norm().backward()
    assert first.grad.item() == pytest.approx(0.17169, rel=1e-3)
