"""`minimize` with a given or a recovered Hessian."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import stepsizes as ss
from asv_benchmarks import cases, energies
from asv_benchmarks.curvature import beside_lbfgsb, ours
from tests.support import Counted, noise, tridiagonal

M = 40
BRATU, HESSIAN = energies.combustion(M)._replace(rtol=1e-7), energies.combustion_hessian(M)
MINIMISER = ours(BRATU, method="lbfgs").x


def assert_solves_bratu(result):
    assert result.success
    np.testing.assert_allclose(result.x, MINIMISER, atol=1e-6)


@pytest.mark.parametrize("name", energies.TUNED)
def test_energies_take_fewer_evaluations_than_lbfgsb(name):
    energy = energies.TUNED[name](80)
    contest = beside_lbfgsb(energy)
    result, theirs = contest.ours(), contest.theirs()
    assert contest.is_right(result)
    assert result.fun <= theirs.fun + 1e-7 * abs(theirs.fun)
    assert result.nfev < theirs.nfev * (0.6 if name == "total_variation" else 0.4)
    assert (result.method, "recovered Hessian" in result.message) == ("newton", True)


def test_evaluations_do_not_grow_with_the_grid():
    coarse, fine = (ours(energies.combustion(m)).nfev for m in (50, 250))
    assert fine <= 1.3 * coarse  # for 25 times the unknowns


FORMS = {
    "sparse": HESSIAN,
    "dense": lambda u: HESSIAN(u).toarray(),
    "scipy operator": lambda u: aslinearoperator(HESSIAN(u)),
    "stencil": lambda u: ss.operators.Laplacian(
        (M, M), -5 * np.exp(u.reshape(M, M)) / (M + 1) ** 2
    ),
    "function": lambda u: HESSIAN(u).dot,
}


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("form", FORMS)
def test_a_hessian_in_any_form_is_evaluated_once_at_a_point(form, method):
    points = []

    def hess(u):
        points.append(u.tobytes())
        return FORMS[form](u)

    result = ours(BRATU, hess=hess, method=method)
    assert_solves_bratu(result)
    assert 0 < result.nhev == len(points) == len(set(points))
    assert result.nfev < (10 if method == "newton" else 40)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_hessp_is_used_and_counted(method):
    hessp = Counted(lambda u, v: HESSIAN(u) @ v)
    result = ours(BRATU, hessp=hessp, method=method)
    assert_solves_bratu(result)
    assert (result.nhev, result.nfev < 40) == (hessp.calls, True)


@pytest.mark.parametrize("given", [{}, {"hess": HESSIAN}, {"hessp": lambda u, v: HESSIAN(u) @ v}])
@pytest.mark.parametrize("name", ["amg", "cholesky"])
def test_a_preconditioner_by_name(name, given):
    result = ours(BRATU, M=name, **given)
    assert_solves_bratu(result)
    assert (result.preconditioner, result.nfev < 40) == (name, True)


def test_newton_takes_the_users_own_preconditioner():
    cycle = Counted(ss.operators.Multigrid(HESSIAN(BRATU.x0)).__matmul__)
    assert_solves_bratu(ours(BRATU, hessp=lambda u, v: HESSIAN(u) @ v, method="newton", M=cycle))
    assert 0 < cycle.calls < 40


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("bounds", [None, (-0.5, 0.8)])
def test_newton_is_safe_under_negative_curvature(seed, bounds):
    """Starts near a maximum, to which the plain method would go."""
    A, x0 = 0.1 * tridiagonal(30), 0.01 * noise(30, seed=seed)
    result = ss.minimize(
        lambda x: (x @ (A @ x) / 2 + np.sum((x * x - 1) ** 2), A @ x + 4 * x * (x * x - 1)),
        x0, jac=True, hess=lambda x: A + sparse.diags_array(12 * x * x - 4), method="newton",
        bounds=bounds, history=True,
    )  # fmt: skip
    assert result.success
    assert np.abs(result.x).min() > 0.49
    assert (np.diff(result.history.fun) <= 1e-12).all()


def test_newton_on_rosenbrock_is_level_with_trust_exact():
    given = {"jac": optimize.rosen_der, "hess": optimize.rosen_hess}
    result = ss.minimize(optimize.rosen, [-1.2, 1.0], method="newton", **given)
    theirs = optimize.minimize(optimize.rosen, [-1.2, 1.0], method="trust-exact", **given)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.nhev <= theirs.nhev


def test_a_short_run_never_asks_for_the_hessian():
    hess = Counted(lambda x: np.diag(np.cosh(x)))
    result = ss.minimize(lambda x: np.cosh(x).sum(), noise(50), jac=np.sinh, hess=hess)
    assert (result.success, result.nhev, hess.calls) == (True, 0, 0)


@pytest.mark.parametrize(
    "hess",
    [
        lambda u: sparse.triu(HESSIAN(u), format="csr"),
        lambda u: HESSIAN(u) * np.nan,
        lambda u: -HESSIAN(u),
        lambda u: np.eye(3),
        lambda u: sparse.diags_array(HESSIAN(u).diagonal()),
    ],
)
def test_auto_leaves_a_useless_hessian(hess):
    result = ours(BRATU, hess=hess)
    assert_solves_bratu(result)
    assert "Left the Hessian" in result.message
    assert result.nfev < 1.5 * ours(BRATU, method="diagonal-lbfgs").nfev


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "newton", "hess": lambda u: sparse.triu(HESSIAN(u))}, "hess is not symmetric"),
        ({"method": "newton", "hess": lambda u: np.eye(3)}, "hess has shape"),
        ({"method": "newton", "project": np.abs}, "does not take project"),
        ({"method": "bbq", "M": "amg"}, "needs method 'auto' or 'newton'"),
        ({"M": "nystrom"}, "pass 'amg', 'cholesky'"),
    ],
)
def test_what_cannot_work_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ours(BRATU, **options)


def _not_local():
    spectrum, b = np.linspace(1e-3, 1, 301), noise(600)

    def evaluate(x):
        product = np.fft.irfft(spectrum * np.fft.rfft(x))
        return x @ (product / 2 - b), product - b

    return evaluate, np.zeros(600)


@pytest.mark.parametrize("make", [_not_local, lambda: cases.rosenbrock(1000)])
def test_anything_else_costs_a_few_evaluations(make):
    auto, plain = (ss.minimize(*make(), jac=True, method=m) for m in ("auto", "diagonal-lbfgs"))
    np.testing.assert_array_equal(auto.x, plain.x)
    assert plain.nfev < auto.nfev <= plain.nfev + 4


def test_a_name_needs_a_local_gradient():
    with pytest.raises(ValueError, match="M='amg' needs the Hessian: pass hess"):
        ss.minimize(*_not_local(), jac=True, M="amg")


@pytest.mark.parametrize("size", [1e-13, 1e-11, 1e-9, 1e-8])
def test_noise_in_the_gradient_does_no_harm(size):
    def evaluate(x):
        f, g = BRATU.evaluate(x)
        return f, g + size * np.sin(1e12 * x + np.arange(x.size))

    noisy = BRATU._replace(evaluate=evaluate, rtol=1e-4)
    auto, plain = ours(noisy), ours(noisy, method="diagonal-lbfgs")
    assert auto.success
    assert auto.nfev < plain.nfev + 50


@pytest.mark.parametrize("name", ["combustion", "minimal_surface", "torsion"])
def test_single_precision_does_no_harm(name):
    energy = energies.TUNED[name](80)

    def evaluate(x):
        f, g = energy.evaluate(x.astype(float))
        return np.float32(f), g.astype(np.float32)

    single = energy._replace(evaluate=evaluate, x0=energy.x0.astype(np.float32), rtol=3e-3)
    auto, plain = ours(single), ours(single, method="diagonal-lbfgs")
    assert (auto.success, auto.x.dtype) == (True, np.float32)
    assert auto.nfev < plain.nfev


def test_probing_stays_within_the_bounds():
    energy = energies.torsion(50)
    lower, upper = energy.bounds.lb.copy(), energy.bounds.ub.copy()
    lower[::7] = upper[::7] = 0

    def evaluate(x):
        assert ((lower <= x) & (x <= upper)).all()
        return energy.evaluate(x)

    result = ours(energy._replace(evaluate=evaluate, bounds=(lower, upper)), M="amg")
    assert (result.success, result.method) == (True, "newton")


@pytest.mark.parametrize("maxfev", range(9, 28, 2))
def test_maxfev_holds_while_probing(maxfev):
    evaluate = Counted(BRATU.evaluate)
    result = ours(BRATU._replace(evaluate=evaluate), maxfev=maxfev)
    assert (result.status, result.nfev) == (ss.Status.MAX_EVALUATIONS, maxfev)
    assert (evaluate.calls, result.fun) == (maxfev, BRATU.evaluate(result.x)[0])


def test_the_drop_in_uses_the_hessian():
    result = optimize.minimize(
        BRATU.evaluate, BRATU.x0, jac=True, hess=HESSIAN, method=ss.compat.minimizer, tol=1e-10
    )
    assert_solves_bratu(result)
    assert result.nfev < 30


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_hessian_may_have_more_digits_than_x(method):
    result = ours(
        BRATU._replace(x0=BRATU.x0.astype(np.float32), rtol=1e-2), hess=HESSIAN, method=method
    )
    assert (result.success, result.x.dtype, result.method) == (True, np.float32, "newton")


def test_a_pattern_that_is_not_quite_regular_is_left():
    A = cases.grid_laplacian(30, 30).tocsr()
    order = sparse.csgraph.reverse_cuthill_mckee(A)
    A = A[order][:, order]
    auto, plain = (
        ss.minimize(lambda x: (x @ (A @ x / 2 - 1), A @ x - 1), np.zeros(900), jac=True, method=m)
        for m in ("auto", "diagonal-lbfgs")
    )
    assert auto.success
    assert auto.nfev < 2 * plain.nfev


@pytest.mark.parametrize("seed", range(6))
def test_newton_solves_a_dense_ill_conditioned_box_qp(seed):
    R = np.geomspace(1, 1e3, 25)[:, None] * np.linalg.qr(noise(25, 25, seed=seed))[0]
    y, lower = R @ noise(25, seed=seed + 9), np.resize([-np.inf, -0.3], 25)
    result = ss.minimize(
        lambda x: (np.sum((R @ x - y) ** 2) / 2, R.T @ (R @ x - y)), np.zeros(25), jac=True,
        hess=R.T @ R, method="newton", bounds=(lower, None), maxiter=60,
    )  # fmt: skip
    exact = optimize.lsq_linear(R, y, (lower, np.inf), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(result.x, exact, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_auto_goes_on_using_a_gauss_newton_hessian(seed):
    t, truth = np.linspace(0, 5, 80), np.array([3, 2, 4, 0.3])

    def model(p):
        decays = np.exp(-np.outer(t, p[2:]))
        return decays @ p[:2], np.c_[decays, -decays * t[:, None] * p[:2]]

    def misfit(p):
        values, J = model(p)
        return np.sum((values - data) ** 2) / 2, J.T @ (values - data)

    data, x0 = model(truth)[0] + noise(80) / 100, truth * np.exp(noise(4, seed=seed) / 3)
    given, plain = (
        ss.minimize(misfit, x0, jac=True, gtol=1e-6, hess=hess)
        for hess in (lambda p: model(p)[1].T @ model(p)[1], None)
    )
    assert (given.success, given.nfev < plain.nfev) == (True, True)
    assert given.fun == pytest.approx(plain.fun)
