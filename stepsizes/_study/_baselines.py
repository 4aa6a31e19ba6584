"""SciPy's solvers, counted and stopped by the same test as the library's own."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stepsizes._status import Status
from stepsizes._study._host import on_host
from stepsizes._study._runs import Outcome
from stepsizes._study._tasks import Task
from stepsizes.operators._arrays import Array

# SciPy's limits on evaluations cannot be turned off. This many per iteration lets maxiter decide.
_EVALUATIONS_PER_STEP = 100


class _Stopped(Exception):
    """Carries the last iterate out of SciPy's loop."""


class _Referee:
    """Counts a baseline's work and tests each iterate, at no charge in work or time."""

    def __init__(self, task: Task, maxiter: int) -> None:
        self.task, self.maxiter, self.x0 = task, maxiter, on_host(task.x0).copy()
        self.steps, self.work, self.own_seconds = 0, 0, 0.0
        # Conversions would add to SciPy's time, so NumPy problems go without.
        self._native = np.asarray if isinstance(task.x0, np.ndarray) else task.flat

    def call(self, function: Callable[[Array], Any], x: Array) -> Any:
        """Make one matvec or evaluation."""
        self.work += 1
        return function(self._native(x))

    def norm(self, x: Array) -> float:
        """The tested norm at `x`."""
        began = time.perf_counter()
        norm = self.task.norm(self.task.flat(x))
        self.own_seconds += time.perf_counter() - began
        return norm

    def step(self, x: Array) -> None:
        """Count an iteration, and end the run if it passed, broke down or was the last."""
        self.steps += 1
        if not self.task.tolerance < self.norm(x) < np.inf or self.steps >= self.maxiter:
            raise _Stopped(x)


class _Claim(NamedTuple):
    """What SciPy said when it stopped by itself."""

    x: Array
    success: bool
    message: str


def _krylov(name: str, referee: _Referee) -> _Claim:
    from scipy.sparse import linalg

    task, x0 = referee.task, referee.x0
    A = linalg.LinearOperator(
        (x0.size, x0.size), lambda v: on_host(referee.call(task.product, v)), dtype=x0.dtype
    )
    # SciPy ignores x0 when b = 0, so it solves for the correction to x0.
    residual = -on_host(referee.call(task.residual, x0)) if x0.any() else on_host(task.b)
    own_test = {"atol": task.tolerance} if name == "cg" else {}
    correction, info = getattr(linalg, name)(
        A,
        residual,
        rtol=0.0,
        maxiter=referee.maxiter,
        callback=lambda correction: referee.step(x0 + correction),
        **own_test,
    )
    return _Claim(x0 + correction, info == 0, f"info = {info}")


def _lbfgsb(referee: _Referee) -> _Claim:
    from scipy import optimize

    def fun_and_jac(x: Array) -> tuple[float, Array]:
        value, gradient = referee.call(referee.task.fun_and_jac, x)
        return float(value), on_host(gradient)

    if np.iscomplexobj(referee.x0):
        raise TypeError("L-BFGS-B takes real variables only.")
    box, most = referee.task.region.box, referee.maxiter
    result = optimize.minimize(
        fun_and_jac,
        referee.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=None if box is None else optimize.Bounds(*map(on_host, box)),
        callback=referee.step,
        options={"ftol": 0, "gtol": 0, "maxiter": most, "maxfun": _EVALUATIONS_PER_STEP * most},
    )
    return _Claim(result.x, result.success, result.message)


def _df_sane(referee: _Referee) -> _Claim:
    from scipy import optimize

    most = _EVALUATIONS_PER_STEP * referee.maxiter
    result = optimize.root(
        lambda x: on_host(referee.call(referee.task.residual, x)),
        referee.x0,
        method="df-sane",
        # Its first call shows the start, which is not an iteration.
        callback=lambda x, _: referee.step(x) if referee.work > 1 else None,
        options={"ftol": 0, "fatol": referee.task.tolerance, "maxfev": most},
    )
    return _Claim(result.x, result.success, result.message)


# Each with the solver whose problems it takes.
BASELINES: dict[str, tuple[str, Callable[[_Referee], _Claim]]] = {
    "scipy-cg": ("solve", partial(_krylov, "cg")),
    "scipy-minres": ("solve", partial(_krylov, "minres")),
    "scipy-lbfgsb": ("minimize", _lbfgsb),
    "scipy-df-sane": ("root", _df_sane),
}


def baseline_named(name: str) -> str | None:
    """The baseline that a spelling such as "L-BFGS-B" means. Plain "cg" is the library's own."""
    letters = "".join(filter(str.isalnum, name.lower()))
    for known in BASELINES:
        if known.replace("-", "") in (letters, f"scipy{letters}") and letters != "cg":
            return known
    return None


def run_baseline(name: str, task: Task, maxiter: int) -> Outcome:
    """Run one of SciPy's solvers, and judge the point that it reaches."""
    referee, claim = _Referee(task, maxiter), None
    x, began = referee.x0, time.perf_counter()
    with task.start:
        try:
            if referee.norm(x) > task.tolerance:
                claim = BASELINES[name][1](referee)
                x = claim.x
        except _Stopped as stopped:
            (x,) = stopped.args
        norm = referee.norm(x)
    seconds = time.perf_counter() - began - referee.own_seconds
    message = f"The recomputed norm is {norm:.2g}, for a tolerance of {task.tolerance:.2g}."
    if norm <= task.tolerance:
        status = Status.CONVERGED.value
    elif claim is None:
        status = (Status.MAX_ITERATIONS if np.isfinite(norm) else Status.NON_FINITE).value
    else:
        status = "false_success" if claim.success else "gave_up"
        verdict = "success" if claim.success else "failure"
        message = f"SciPy reported {verdict} ({claim.message}). {message}"
    return Outcome(status, message, referee.steps, referee.work, seconds, norm)
