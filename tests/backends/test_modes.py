"""One table of good and bad inputs, with one outcome when plain, under jit and under autograd."""

import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pytest

import stepsizes as ss
from stepsizes import Status
from tests.support import grid, noise, tridiagonal

jax = pytest.importorskip("jax")
N = 36
T, NEUMANN = tridiagonal(N).toarray(), grid(tridiagonal(6, corners=1)).toarray()
ENDS, b = np.isin(np.arange(N), [0, N - 1]), noise(N)
SKEWED = T + 0.8 * (np.triu(T, 1) - np.tril(T, -1))


class Row(NamedTuple):
    A: Any
    b: Any
    status: Status = Status.CONVERGED
    is_function: bool = False
    is_refused: bool = False
    """Whether a run that can raise does so."""


# Under jit, the rows of one form share a compilation.
ROWS = {
    "well posed": Row(T, b),
    "b is zero": Row(T, 0 * b),
    "huge b": Row(T, 1e300 * b),
    "tiny A": Row(1e-305 * T, np.ones(N)),
    "huge A": Row(1e280 * T, b),
    "identity rows": Row(np.where(ENDS[:, None], np.eye(N), T), 2 + b),
    "identity rows in other units": Row(np.where(ENDS[:, None], np.eye(N), 2e11 * T), 1.0 * ENDS),
    "penalty rows": Row(T + np.diag(1e30 * ENDS), np.where(ENDS, 1e30, b)),
    "singular and consistent": Row(NEUMANN, b - b.mean()),
    "inconsistent": Row(NEUMANN, b + 1, Status.SINGULAR),
    "indefinite": Row(T - 0.5 * np.eye(N), b, Status.NOT_POSITIVE_DEFINITE),
    "negative": Row(-T, b, Status.NOT_POSITIVE_DEFINITE),
    "not symmetric": Row(SKEWED, b, Status.NOT_SYMMETRIC, is_refused=True),
    "NaN in b": Row(T, np.where(ENDS, np.nan, b), Status.NON_FINITE, is_refused=True),
    "NaN in A": Row(T + np.diag(np.where(ENDS, np.nan, 0)), b, Status.NON_FINITE, is_refused=True),
    "function": Row(T, b, is_function=True),
    "function with a huge row": Row(
        np.diag([1e30, *range(1, N)]), np.array([1e30, *np.ones(N - 1)]), is_function=True
    ),
    "function with penalty rows": Row(
        T + np.diag(np.linspace(1e20, 1e25, N) * ENDS), np.where(ENDS, 1e25, b), is_function=True
    ),
    "inconsistent function": Row(NEUMANN, b + 1, Status.SINGULAR, is_function=True),
    "indefinite function": Row(T - 0.5 * np.eye(N), b, Status.NOT_POSITIVE_DEFINITE, True),
    "function that is not symmetric": Row(SKEWED, b, Status.NOT_SYMMETRIC, is_function=True),
}
WEIGHTS = np.cos(np.arange(N)) - np.cos(np.arange(N)).mean()


def solved(A, rhs, is_function):
    return ss.solve((lambda v: A @ v) if is_function else A, rhs)


def plainly(row, convert=np.asarray):
    return solved(convert(row.A), convert(row.b), row.is_function), None


@jax.jit(static_argnums=2)
def _with_gradient(A, rhs, is_function):
    def loss(rhs):
        result = solved(A, rhs, is_function)
        return WEIGHTS @ result.x, result

    return jax.grad(loss, has_aux=True)(rhs)[::-1]


def under_jit(row):
    return _with_gradient(row.A, row.b, row.is_function)


def under_autograd(row):
    torch = pytest.importorskip("torch")
    rhs = torch.tensor(row.b, requires_grad=True)
    result = solved(torch.tensor(row.A), rhs, row.is_function)
    with nullcontext() if result.success else pytest.raises(RuntimeError, match="no derivative"):
        (result.x @ torch.tensor(WEIGHTS)).backward()
    return result, None if rhs.grad is None else rhs.grad.numpy()


MODES = {
    "NumPy": plainly,
    "JAX": lambda row: plainly(row, jax.numpy.asarray),
    "jit": under_jit,
    "autograd": under_autograd,
}


def assert_close(found, exact, is_singular):
    found = np.asarray(found.tolist())
    found = found - found.mean() if is_singular else found
    assert abs(found - exact).max() <= 1e-6 * abs(exact).max()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ROWS)
def test_one_outcome(name, mode):
    row = ROWS[name]
    with jax.enable_x64(), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        if row.is_refused and mode != "jit":
            with pytest.raises(ValueError, match=r"not finite|not symmetric"):
                MODES[mode](row)
            return
        result, gradient = MODES[mode](row)
    assert (result.status, bool(result.success)) == (row.status, row.status is Status.CONVERGED)
    assert result.nit <= 600
    if not result.success:
        assert gradient is None or np.isnan(gradient).all()
        assert (np.isnan if mode == "jit" else np.isfinite)(result.x.tolist()).all()
        assert warned or mode == "jit"
        return
    assert not warned
    is_singular, scale = row.A is NEUMANN, 1 / row.A.diagonal()
    inverse = (
        np.linalg.pinv(row.A) if is_singular else np.linalg.inv(scale[:, None] * row.A) * scale
    )
    assert_close(result.x, inverse @ row.b, is_singular)
    if gradient is not None:
        assert_close(gradient, WEIGHTS @ inverse, is_singular)


@pytest.mark.parametrize("is_traced", [False, True])
def test_single_precision_succeeds_at_rounding_level_unless_inconsistent(is_traced):
    def run(A, rhs, **options):
        def solve(rhs):
            return ss.solve(A, rhs, **options)

        with warnings.catch_warnings(action="ignore"):
            return (jax.jit(solve) if is_traced else solve)(jax.numpy.asarray(rhs, np.float32))

    stencil, rhs = ss.operators.Laplacian((300, 300)), np.ones(90_000)
    result, exact = run(stencil, rhs), ss.solve(stencil, rhs).x
    assert result.success
    assert result.residual_norm > 3.5e-4 * 300
    assert "as good as this precision allows" in result.message
    assert abs(result.x - exact).max() < 1e-5 * exact.max()
    assert run(stencil, rhs, rtol=3e-4).status is Status.STALLED
    neumann = jax.numpy.asarray(NEUMANN * 0.37, np.float32)
    assert not run(neumann, b - b.mean() + 0.01).success
