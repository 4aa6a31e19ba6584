"""`root` with Anderson acceleration, `M` and a recovered Jacobian."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import stepsizes as ss
from asv_benchmarks import cases, equations
from asv_benchmarks.curvature import scipy_evaluations
from tests.support import Counted, noise


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(set(equations.MAPS) - {"mixture"}))
def test_fixed_point_maps_take_fewer_evaluations_than_scipys_anderson(name):
    residual, x0 = equations.MAPS[name]()
    result = ss.root(residual, x0, rtol=1e-8)
    assert np.linalg.norm(residual(result.x)) <= 1e-8 * np.linalg.norm(residual(x0))
    assert result.nfev < scipy_evaluations(optimize.anderson, residual, x0, 1e-8)


def test_an_implicit_step_of_an_oscillator():
    result = ss.root(lambda y: y - [1, 0] - np.array([y[1], -25 * y[0]]), [1.0, 0.0])
    np.testing.assert_allclose(result.x, [1 / 26, -25 / 26])
    assert result.nfev < 15


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", ["rotation", "general", "complex"])
def test_small_linear_systems_end_about_as_gmres_does(kind, seed):
    A, b = noise(8, 8, seed=seed), noise(8, seed=seed + 10)
    A = {"rotation": A - A.T, "general": A, "complex": A + 1j * A[::-1].T}[kind]
    result = ss.root(lambda x: A @ x - b, np.zeros(8, A.dtype), method="anderson", rtol=1e-10)
    np.testing.assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-6)
    assert result.nfev < (120 if kind == "complex" else 60)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wind", [0, 10, 100, 1000])
def test_evaluations_do_not_grow_with_the_grid(sign, wind):
    def run(m):
        residual, x0 = equations.bratu(m, wind)
        return ss.root(lambda u: sign * residual(u), x0)

    coarse, fine = run(50), run(200)
    assert fine.success
    assert "recovered Jacobian" in fine.message
    assert fine.nfev <= min(coarse.nfev + 12, 60)


@pytest.mark.parametrize("name", ["amg", "cholesky"])
def test_boundary_equations_in_other_units(name):
    def residual(u):
        inner = u[1:-1, 1:-1]
        F = u - 0.1
        F[1:-1, 1:-1] = 41**2 * (np.diff(u, 2, 0)[:, 1:-1] + np.diff(u, 2, 1)[1:-1]) + np.exp(inner)
        return F

    result = ss.root(residual, np.zeros((42, 42)), M=name)
    assert (result.success, result.preconditioner, result.nfev < 40) == (True, name, True)
    np.testing.assert_allclose(result.x, optimize.newton_krylov(residual, 0 * result.x), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "anderson", "abbmin", "bb1"])
def test_a_preconditioner_need_not_be_symmetric(method):
    residual, x0 = equations.bratu(40, wind=100)
    upwind = sparse.diags_array([1.0, -1.0], offsets=[0, -40], shape=(1600, 1600))
    factor = splu(sparse.csc_array(cases.grid_laplacian(40, 40) + 100 / 41 * upwind))
    result = ss.root(
        residual, x0, M=lambda F: factor.solve(F.ravel()).reshape(F.shape), method=method
    )
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual(result.x)))
    assert (result.success, result.nit < 15) == (True, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"M": "amg"}, "M='amg' needs the Jacobian"),
        ({"M": "amg", "method": "bb1"}, "needs method 'auto' or 'anderson'"),
        ({"M": np.zeros((200, 200))}, "M is singular"),
        ({"M": np.eye(3)}, "M has shape"),
    ],
)
def test_what_cannot_work_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ss.root(*equations.chandrasekhar(), **options)


@pytest.mark.parametrize("maxfev", range(9, 24, 2))
def test_maxfev_holds_while_probing(maxfev):
    residual, x0 = equations.bratu(50)
    result = ss.root(counted := Counted(residual), x0, maxfev=maxfev)
    assert (result.status, result.nfev, counted.calls) == (
        ss.Status.MAX_EVALUATIONS,
        maxfev,
        maxfev,
    )


def test_the_history_is_bounded():
    weights = np.linspace(1, 1e6, 100_000)

    def run():
        return ss.root(lambda x: weights * x - 1, 0 * weights, method="anderson", maxiter=60)

    run()
    tracemalloc.start()
    assert run().nit == 60
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (2 * 20 + 16) * weights.nbytes
