"""Other array libraries, and the counts that decide the speed on a GPU."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
from array_api_compat import array_namespace

import stepsizes as ss
from asv_benchmarks.libraries import target
from asv_benchmarks.timing import Suite, Timed
from stepsizes.cli._backends import BACKENDS


def _solve(weights, **options):
    return ss.solve(lambda x: weights * x, weights, **options)


def _minimize(weights, **options):
    xp = array_namespace(weights)

    def evaluate(x):
        pull = weights * (x - xp.roll(x, 1) / 2)  # neighbours are coupled, as in real objectives
        value = pull @ (x - xp.roll(x, 1) / 2) / 2 + xp.sum(xp.exp(x) - x)
        return value, pull - xp.roll(pull, -1) / 2 + xp.expm1(x)

    return ss.minimize(evaluate, xp.ones_like(weights), jac=True, **options)


class Backends(Timed):
    param_names, params = ["backend", "solver"], [list(BACKENDS), ["solve", "minimize"]]

    def setup(self, backend, solver):
        weights = target(backend).array(np.linspace(1, 10, 10**5))
        self.prepare(_solve if solver == "solve" else _minimize, weights)

    def time_run(self, backend, solver):
        self.run()


class DeviceTraffic(Suite):
    """Counted on array-api-strict, as what a longer run adds to a shorter one."""

    cases = {
        "cg": (_solve, {"method": "cg"}),
        "bbq": (_solve, {"method": "bbq"}),
        "lmsd, deferred": (_solve, {"method": "lmsd", "check_every": 6}),
        "chebyshev, deferred": (
            _solve,
            {"method": ss.rules.Chebyshev((1, 1e5)), "check_every": 24},
        ),
        "minimize": (_minimize, {}),
        "minimize, bbq": (_minimize, {"method": "bbq"}),
        "minimize, bounds": (_minimize, {"bounds": (-1, 2)}),
    }
    param_names, room = ["run"], 1.05

    def setup(self, name):
        import array_api_strict as xp

        (solver, options), weights = self.cases[name], xp.asarray(np.geomspace(1, 1e5, 200))
        events = {"_new": "operations", "__dlpack__": "transfers"}
        events |= dict.fromkeys(["__float__", "__bool__", "__int__"], "transfers")
        tallies = []
        for maxiter in (24, 72):
            with ExitStack() as patches:
                spies = {word: patches.enter_context(_spy(type(weights), word)) for word in events}
                result = solver(weights, maxiter=maxiter, rtol=1e-14, **options)
            assert result.nit == maxiter, result.message
            tallies.append(tally := Counter(steps=result.nfev or result.nit))
            for word, spy in spies.items():
                tally[events[word]] += spy.call_count
        self.added = tallies[1] - tallies[0]

    def track_host_transfers(self, name):
        return self.added["transfers"] / self.added["steps"]

    def track_array_operations(self, name):
        return self.added["operations"] / self.added["steps"]

    track_host_transfers.unit = track_array_operations.unit = "for each iteration or trial"


def _spy(owner, name):
    original = getattr(owner, name)
    return mock.patch.object(owner, name, autospec=name != "_new" or None, side_effect=original)
