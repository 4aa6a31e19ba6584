"""The pure functions behind `auto` and behind the convergence test, as tables."""

import math

import numpy as np
import pytest

import stepsizes as ss
from stepsizes._linear.auto import policy
from stepsizes._linear.auto.policy import Candidate, Drop, Forecast, Keep, Switch, Usage
from stepsizes._linear.convergence import Criterion, Residuals, State, check
from stepsizes.operators._arrays import Control
from stepsizes.operators._preconditioners import REDUCTION, Cost, MatrixInfo
from tests.support import noise

# In plain iterations. A solve costs 100 with the first, and 20 with the second.
ITERATIVE = Candidate("iterative", Cost(setup=100, refresh=50, iteration=10, iterations=10))
DIRECT = Candidate("direct", Cost(setup=1000, refresh=600, iteration=20, iterations=0))
RISKY = Candidate("iterative", ITERATIVE.cost._replace(risk=100))
PLAIN = Candidate(None, Cost(setup=0, refresh=0, iteration=1, iterations=500))
REFRESH = Candidate("iterative", ITERATIVE.cost._replace(setup=50), is_refresh=True)


def ahead(iterations, columns=1, iteration=1, reduction=REDUCTION):
    return Forecast(columns, iterations, iteration, reduction)


def past(solves, each, updates=0, overhead=0):
    return Usage(solves, solves * each, solves * REDUCTION, updates, overhead)


DECISIONS = {
    "a short solve": (ahead(150), [ITERATIVE, DIRECT], Usage(), Keep()),
    "a long one": (ahead(250), [ITERATIVE, DIRECT], Usage(), Switch(ITERATIVE)),
    "the cheaper of two that pay": (ahead(9000), [DIRECT, ITERATIVE], Usage(), Switch(ITERATIVE)),
    "little left to reduce": (ahead(150, reduction=3), [ITERATIVE], Usage(), Switch(ITERATIVE)),
    "columns share the set-up": (ahead(150, 3), [ITERATIVE, DIRECT], Usage(), Switch(ITERATIVE)),
    "many columns": (ahead(150, 20), [ITERATIVE, DIRECT], Usage(), Switch(DIRECT)),
    "earlier solves count": (ahead(150), [ITERATIVE], past(2, 150), Switch(ITERATIVE)),
    "easy ones never add up": (ahead(15), [ITERATIVE, DIRECT], past(10**6, 15), Keep()),
    "middling ones do": (ahead(60), [ITERATIVE, DIRECT], past(30, 60), Switch(DIRECT)),
    "unless each has a new matrix": (ahead(60), [DIRECT], past(30, 60, updates=30), Keep()),
    "which costs the present one more": (
        ahead(6, iteration=10), [DIRECT], past(30, 6, updates=30, overhead=20_000), Switch(DIRECT)
    ),
    "a poor preconditioner is replaced": (ahead(200, 1, 10), [DIRECT], Usage(), Switch(DIRECT)),
    "or dropped": (ahead(80, 1, 10), [DIRECT, PLAIN], Usage(), Drop()),
    "a fair one stays": (ahead(40, 1, 10), [DIRECT, PLAIN], Usage(), Keep()),
    "old values serve": (ahead(13, 1, 10), [REFRESH, ITERATIVE], Usage(), Keep()),
    "until losses add up": (ahead(13, 1, 10), [REFRESH, ITERATIVE], past(1, 13), Switch(REFRESH)),
    "a risk favours the other": (ahead(9000), [RISKY, DIRECT], Usage(), Switch(DIRECT)),
    "which is waited for": (ahead(250), [RISKY, DIRECT], Usage(), Keep()),
    "but not plain iterations": (ahead(250), [RISKY], Usage(), Switch(RISKY)),
    "nothing to choose from": (ahead(1e9), [], past(9, 1e9), Keep()),
}  # fmt: skip


@pytest.mark.parametrize("case", DECISIONS)
def test_choose(case):
    *facts, expected = DECISIONS[case]
    decision = policy.choose(*facts)
    assert (type(decision), decision) == (type(expected), expected)


@pytest.mark.parametrize("drift", [4, 100])
def test_the_rate_after_a_drift_is_that_of_cg(drift):
    A = ss.operators.Diagonal(np.linspace(1, drift, 5000))
    nit = ss.solve(A, noise(5000), method="cg", rtol=math.exp(-REDUCTION)).nit
    assert policy.rate_after_drift(0, drift) == pytest.approx(nit, rel=0.15)
    assert policy.rate_after_drift(13, 1) == pytest.approx(13)


PLAIN_TEST = Criterion(b_norm=1.0, tolerance=1e-6, target=1e-6)
WARM, SCALED = PLAIN_TEST._replace(target=1e-9), Criterion(1.0, 1e-6, 1e-6, 1.0, 0.0)
PASSED = State(best=1e-7, has_passed=True, shortfall=100)


def norms(true, updated=1e-12, **more):
    return Residuals(true, updated, **{"reducible": true} | more)


CHECKS = {
    "passes": (State(1), norms(1e-7), PLAIN_TEST, True, "success"),
    "passes at a limit": (State(1), norms(1e-7), WARM, False, "success"),
    "has drifted": (State(1), norms(1e-5), PLAIN_TEST, True, "restart"),
    "has broken down": (State(1), norms(1e-5), PLAIN_TEST, False, "failure"),
    "no progress twice": (State(1e-5, 1), norms(1e-5), PLAIN_TEST, True, "restart"),
    "no progress thrice": (State(1e-5, 2), norms(1e-5), PLAIN_TEST, True, "failure"),
    "none was claimed": (State(1e-5, 2), norms(1e-5, 1e-5), PLAIN_TEST, True, "restart"),
    "progress at last": (State(1e-5, 2), norms(5e-6), PLAIN_TEST, True, "restart"),
    "not finite": (State(1), norms(math.nan), PLAIN_TEST, True, "failure"),
    "at rounding level": (
        State(1e-5), norms(1e-5, is_at_rounding_level=True), PLAIN_TEST, True, "success"
    ),
    "a warm start goes on": (State(1e-7), norms(1e-7), WARM, True, "restart"),
    "until it stops gaining": (PASSED, norms(9e-8), WARM, True, "success"),
    "even if it then fails the test": (PASSED, norms(1e-3), WARM, True, "success"),
    "small rows are unsolved": (State(1), norms(1e-7, scaled=0.1), SCALED, True, "restart"),
    "and now solved": (PASSED, norms(1e-8, scaled=1e-7), SCALED, True, "success"),
}  # fmt: skip


@pytest.mark.parametrize("case", CHECKS)
def test_check(case):
    *facts, expected = CHECKS[case]
    state, decision = check(*facts, Control())
    ending = "success" if state.has_passed else "failure"
    assert ("restart" if decision.restarts else ending) == expected
    assert not decision.restarts or 0 < decision.target < facts[1].true


@pytest.mark.parametrize(("positive", "expected"), [(0, 400), (0.5, 200), (1, 100), (2, 100)])
def test_on_a_solid_the_spectrum_counts_and_the_rate_does_not(positive, expected):
    info = MatrixInfo(10**5, 10**6, False, True, True, positive=positive)
    assert policy.likely_iterations(1600, 100, info) == pytest.approx(expected)
