"""Each rule's steps against its definition, computed here with explicit vectors."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg

import stepsizes as ss
from stepsizes import rules
from tests.support import relative_residual, rotated

A, b = rotated(np.geomspace(1, 100, 40))


def replay(rule, count=20, A=A, b=b):
    """The steps taken, the gradients, and each gradient's Cauchy and minimal-gradient step."""
    steps = ss.solve(A, b, method=rule, maxiter=count, history=True, rtol=0).history.step
    g = [-b]
    for step in steps:
        g.append(g[-1] - step * A @ g[-1])
    g = np.array(g)
    curvature = (g * (g @ A)).sum(1)
    return steps, g, (g * g).sum(1) / curvature, curvature / ((g @ A) ** 2).sum(1)


def yuan(k, g, sd):
    p, c, growth = 1 / sd[k - 1], 1 / sd[k], (g[k] @ g[k]) / (g[k - 1] @ g[k - 1])
    return 2 / (np.sqrt((p - c) ** 2 + 4 * growth * p**2) + p + c)


def short_cauchy(g):
    return (A @ g) @ (A @ g) / ((A @ g) @ A @ (A @ g))


def abbmin(k, sd, mg, tau, memory):
    return mg[max(k - 1 - memory, 0) : k].min() if mg[k - 1] < tau * sd[k - 1] else sd[k - 1]


DEFINITIONS = [
    ("sd", lambda k, g, sd, mg: sd[k]),
    ("mg", lambda k, g, sd, mg: mg[k]),
    ("bb1", lambda k, g, sd, mg: sd[k - 1]),
    ("bb2", lambda k, g, sd, mg: mg[k - 1]),
    ("as", lambda k, g, sd, mg: sd[k - k % 2]),
    ("am", lambda k, g, sd, mg: sd[k] if k % 2 else mg[k]),
    (rules.AM(cauchy_first=True), lambda k, g, sd, mg: mg[k] if k % 2 else sd[k]),
    ("ss1", lambda k, g, sd, mg: 0.8 * sd[k]),
    ("ss2", lambda k, g, sd, mg: sd[k] if k % 2 else 0.75 * sd[k]),
    ("retard", lambda k, g, sd, mg: sd[(k - 1) // 4 * 4]),
    (rules.Retard(0, 3), lambda k, g, sd, mg: sd[k // 3 * 3]),
    (rules.Retard(3, 1), lambda k, g, sd, mg: sd[max(k - 3, 0)]),
    ("abb", lambda k, g, sd, mg: abbmin(k, sd, mg, 0.5, 0)),
    ("abbmin", lambda k, g, sd, mg: abbmin(k, sd, mg, 0.8, 5)),
    ("sda", lambda k, g, sd, mg: sd[k] if k % 7 < 3 else 1 / (1 / sd[k // 7 * 7 + 2 :][:2]).sum()),
    ("sdc", lambda k, g, sd, mg: sd[k] if k % 7 < 3 else yuan(k // 7 * 7 + 3, g, sd)),
    ("dy", lambda k, g, sd, mg: sd[k] if k % 4 < 2 else yuan(k, g, sd)),
    ("cs", lambda k, g, sd, mg: short_cauchy(g[k - k % 2]) if k in (10, 11, 18, 19) else sd[k]),
    ("acs", lambda k, g, sd, mg: short_cauchy(g[10]) if k == 10 or (k > 10 and k % 2) else sd[k]),
]


@pytest.mark.parametrize(("rule", "definition"), DEFINITIONS)
def test_steps_follow_the_definition(rule, definition):
    steps, *record = replay(rule)
    np.testing.assert_allclose(steps[1:], [definition(k, *record) for k in range(1, 20)], rtol=1e-6)


def test_abbbon_moves_its_threshold():
    (steps, _, sd, mg), tau = replay("abbbon"), 0.5
    for k in range(1, 20):
        assert steps[k] == pytest.approx(abbmin(k, sd, mg, tau, 2))
        tau *= 0.9 if mg[k - 1] < tau * sd[k - 1] else 1.1


def test_bbqs_short_step_is_exact_in_the_plane():
    steps, *_ = replay(rules.BBQ(tau=1), 3, np.diag([1.0, 30.0]), np.array([3.0, 1.0]))
    assert 1 / steps[2] == pytest.approx(30)


def test_lmsd_takes_the_ritz_values_of_its_last_gradients():
    steps, g, *_ = replay(rules.LMSD(4, interrupt=False), 16)
    for first, length in [(1, 1), (2, 2), (4, 4), (8, 4), (12, 4)]:
        basis = linalg.orth(g[first - length : first].T)
        ritz = np.linalg.eigvalsh(basis.T @ A @ basis)
        np.testing.assert_allclose(1 / steps[first : first + length], ritz[::-1], rtol=1e-6)


def test_golden_arcsine_follows_its_sequence():
    steps, *_ = replay(rules.GA((1, 100)), 6)
    v = np.arange(1, 4) * (1 + 5**0.5) / 2 % 1
    u = np.column_stack([np.minimum(v, 1 - v), np.maximum(v, 1 - v)]).ravel()
    np.testing.assert_allclose(1 / steps, 1 + 99 * (1 + np.cos(np.pi * u)) / 2)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_chebyshev_meets_its_bound_in_one_stable_cycle(condition):
    A, b = rotated(np.linspace(1, condition, 50))
    result = ss.solve(A, b, method=rules.Chebyshev((1, condition)), rtol=1e-6)
    assert result.success
    assert result.nit <= np.ceil(np.sqrt(condition) * np.log(2e6) / 2)


@pytest.mark.parametrize("rule", [rules.Chebyshev, rules.GA])
@pytest.mark.parametrize("bounds", [(1, 10), (50, 100), (30, 30), (1e-3, 1e-2), (1e3, 1e4)])
@pytest.mark.parametrize("check_every", [1, 100])
def test_wrong_bounds_are_corrected(rule, bounds, check_every):
    result = ss.solve(A, b, method=rule(bounds), check_every=check_every)
    assert relative_residual(A, result.x, b) <= 1.5e-8


def test_the_safeguard_sometimes_prefers_the_cauchy_step():
    guarded, plain = (ss.solve(A, b, method=m, history=True) for m in ("bb-safeguarded", "bb1"))
    assert guarded.nmatvec > guarded.nit + 2
    np.testing.assert_array_equal(guarded.history.step[:4], plain.history.step[:4])


@dataclass(frozen=True)
class Fixed(rules.Rule):
    step: float

    def steps(self, run):
        while True:
            yield self.step


@pytest.mark.parametrize("scale", [1.0, 1e200])
def test_a_users_rule_runs_in_every_solver_in_the_users_units(scale):
    def gradient(x):
        return scale * (A @ x - b)

    rule, exact = Fixed(0.019 / scale), np.linalg.solve(A, b)
    for result in (
        ss.solve(scale * A, scale * b, method=rule, history=True),
        ss.minimize(
            lambda x: x @ (gradient(x) - scale * b) / 2,
            0 * b,
            jac=gradient,
            method=rule,
            rtol=1e-8,
            history=True,
        ),
        ss.root(gradient, 0 * b, method=rule, history=True),
    ):
        np.testing.assert_allclose(result.x, exact, atol=1e-6)
        np.testing.assert_allclose(result.history.step, rule.step)


def test_mistakes_in_a_rule_are_explained():
    def rule(steps):
        return type("Mine", (rules.Rule,), {"steps": lambda self, run: steps(run)})()

    with pytest.raises(ValueError, match=r"yield run\.first_step first"):
        ss.solve(A, b, method=rule(lambda run: (run.last.long for _ in range(9))))
    with pytest.raises(ValueError, match="ran out"):
        ss.solve(A, b, method=rule(lambda run: iter([0.01])))
    with pytest.raises(ValueError, match="must be positive"):
        ss.solve(A, b, method=Fixed(-1.0))
    with pytest.raises(TypeError, match="parentheses"):
        ss.solve(A, b, method=rules.BB1)
    with pytest.raises(ValueError, match="secant"):
        ss.root(np.sin, b, method=rules.SD())


@pytest.mark.parametrize(
    ("rule", "name", "value"),
    [
        (rules.ABBmin, "tau", 1.5),
        (rules.LMSD, "memory", 0),
        (rules.SDC, "constant_steps", 0.5),
        (rules.SS1, "gamma", 0),
        (rules.Chebyshev, "bounds", (2, 1)),
    ],
)
def test_bad_settings_are_refused(rule, name, value):
    with pytest.raises(ValueError, match=name[:5]):
        rule(**{name: value})
