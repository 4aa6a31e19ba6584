"""Nested dicts, lists and tuples as the unknowns of all three solvers."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from jax import numpy as jnp

import stepsizes as ss


class Pair(NamedTuple):
    first: Any
    second: Any


def nested(array, values=(0.0, 0.0, 0.0)):
    w, u, v = (
        array(np.full(shape, own)) for shape, own in zip([(2, 3), 4, ()], values, strict=True)
    )
    return {"w": w, "rest": [Pair(u, v)]}


def leaves(tree):
    ((u, v),) = tree["rest"]
    return tree["w"], u, v


def each(function, tree):
    w, u, v = (function(own, k) for k, own in enumerate(leaves(tree), 1))
    return {"rest": [Pair(u, v)], "w": w}  # the order of the keys must not matter


def assert_holds(backend, tree, values):
    assert isinstance(tree["rest"][0], Pair)
    like = backend.array(np.zeros(1))
    for leaf, expected in zip(leaves(tree), leaves(nested(np.array, values)), strict=True):
        np.testing.assert_allclose(backend.host(leaf, like), expected, atol=1e-5, strict=True)


def test_solve(backend):
    seen = []
    result = ss.solve(
        lambda x: each(lambda own, k: k * own, x), nested(backend.array, (1.0, 1.0, 6.0)),
        nested(backend.array), M=lambda r: r, callback=lambda state: seen.append(state.x),
    )  # fmt: skip
    assert_holds(backend, result.x, (1.0, 0.5, 2.0))
    assert_holds(backend, seen[-1], (1.0, 0.5, 2.0))


def test_root(backend):
    result = ss.root(lambda x, c: each(lambda own, k: own - c * k, x), nested(backend.array), 2.0)
    assert_holds(backend, result.x, (2.0, 4.0, 6.0))
    assert_holds(backend, result.fun, (0.0, 0.0, 0.0))


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, (1.0, 2.0, 3.0)),
        ((None, 1.5), (1.0, 1.5, 1.5)),
        (({"w": 2, "rest": [Pair(None, 0)]}, {"w": None, "rest": [Pair(1, 9)]}), (2.0, 1.0, 3.0)),
        ({"w": (2, None), "rest": [Pair((0, 1), (None, None))]}, (2.0, 1.0, 3.0)),
    ],
)
def test_minimize(backend, bounds, expected):
    def evaluate(x):
        g = each(lambda own, k: own - k, x)
        return sum(backend.xp.sum(own * own) for own in leaves(g)) / 2, g

    result = ss.minimize(evaluate, nested(backend.array), jac=True, bounds=bounds)
    assert_holds(backend, result.x, expected)
    assert_holds(backend, result.jac, np.subtract(expected, (1, 2, 3)))


class Shrinking:
    def __init__(self, xp):
        self.xp = xp

    def __call__(self, x):
        return 1.5 * sum(self.xp.sum(self.xp.abs(own)) for own in leaves(x))

    def prox(self, x, step):
        return each(lambda own, k: own - self.xp.clip(own, -1.5 * step, 1.5 * step), x)


def test_a_regularizer_and_hessp(backend):
    def fun(x):
        return sum(backend.xp.sum((own - k) ** 2) for k, own in enumerate(leaves(x), 1)) / 2

    given = {"x0": nested(backend.array), "jac": lambda x: each(lambda own, k: own - k, x)}
    assert_holds(
        backend, ss.minimize(fun, regularizer=Shrinking(backend.xp), **given).x, (0.0, 0.5, 1.5)
    )
    assert_holds(
        backend, ss.minimize(fun, hessp=lambda x, v: v, method="newton", **given).x, (1.0, 2.0, 3.0)
    )


def test_solve_agrees_with_jaxs_cg_under_its_transformations(x64):
    def loss(solve, shift, b):
        def product(x):
            return jax.tree.map(lambda own: (shift + 2) * own - jnp.flip(own), x)

        return sum(jnp.sum(own**3) for own in jax.tree.leaves(solve(product, b)))

    b = jnp.arange(6.0).reshape(2, 3), {"v": jnp.arange(8.0).reshape(2, 4), "none": None}
    ours, theirs = (
        jax.jit(jax.vmap(jax.grad(lambda *given, s=solve: loss(s, *given), (0, 1))))(jnp.ones(2), b)
        for solve in (
            lambda A, b: ss.solve(A, b).x,
            lambda A, b: jax.scipy.sparse.linalg.cg(A, b)[0],
        )
    )
    jax.tree.map(np.testing.assert_allclose, ours, theirs)


def test_a_class_that_jax_knows_is_a_tree():
    x0 = jax.tree_util.Partial(jnp.add, jnp.zeros(3))
    assert np.allclose(ss.minimize(lambda add: jnp.sum(add(-2.0) ** 2), x0).x(0.0), 2, atol=1e-3)


def test_a_modules_parameters_are_a_tree():
    torch = pytest.importorskip("torch")
    model, X = torch.nn.Linear(2, 1).double(), torch.eye(3, 2, dtype=torch.float64)

    def loss(parameters):
        return (
            (torch.func.functional_call(model, parameters, X).ravel() - torch.arange(3)) ** 2
        ).sum()

    x = ss.minimize(loss, dict(model.named_parameters())).x
    np.testing.assert_allclose(np.append(x["weight"], x["bias"]), [-2, -1, 2], atol=1e-5)


def test_what_was_one_array_still_is():
    assert ss.root(lambda x: x - 1, [np.zeros(3), np.zeros(3)]).x.shape == (2, 3)
    assert ss.root(lambda x: {"a": x["a"] - 1}, {"a": 0.0}).x == {"a": 1}
    with pytest.raises(ValueError, match="not a rectangular array"):
        ss.root(lambda x: x, [[1.0, 2.0], [3.0]])


def test_bounds_that_can_be_read_in_two_ways_are_refused():
    with pytest.raises(ValueError, match=r"could be \(lower, upper\)"):
        ss.minimize(lambda x: x[0].sum(), (np.ones(2), np.ones(3)), bounds=((0, 1), (2, 3)))


def test_parts_of_equal_shape_keep_their_structure(backend):
    fit = ss.minimize(lambda p: (p.first - 1) ** 2 + (p.second - 2) ** 2, Pair(0.0, 1.0))
    assert (type(fit.x), np.allclose(fit.x, (1, 2))) == (Pair, True)
    like = backend.array(np.zeros(2))
    x = ss.root(lambda x: [x[0] - 1, x[1] - 2], [like, like]).x
    assert type(x) is (np.ndarray if backend.target.name == "numpy" else list)
    np.testing.assert_allclose(backend.host(x[1], like), 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: ss.root(lambda x: {"w": x["w"]}, x), "must have the structure of x0"),
        (lambda x: ss.root(lambda x: each(lambda own, k: own.T, x), x), r"leaf of shape \(3, 2\)"),
        (lambda x: ss.solve(np.eye(11), x), "A must be a function"),
        (lambda x: ss.solve(lambda x: x, x, np.zeros(11)), "x0 must have the structure of b"),
        (lambda x: ss.minimize(np.sum, x, hess=np.eye(11)), "Pass hessp"),
        (lambda x: ss.minimize(np.sum, x, bounds={"w": (0, 1)}), "bounds must be"),
        (lambda x: ss.root(lambda x: x, x | {"w": jnp.ones(2)}), "is a NumPy array but"),
    ],
)
def test_a_wrong_structure_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(nested(np.array))
