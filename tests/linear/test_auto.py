"""What `auto` sets up, what it drops, and that neither changes what a result means."""

import sys

import numpy as np
import pytest
from scipy import sparse

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes import Status
from stepsizes._linear import selector
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners import Multigrid
from stepsizes.operators._preconditioners.base import Preconditioner
from stepsizes.operators._preconditioners.info import _diameter
from stepsizes.operators._preconditioners.multigrid.cycle import Cycle
from tests.support import (
    Counted,
    failing,
    grid,
    noise,
    relative_residual,
    rotated,
    run_python,
    shuffled,
    tridiagonal,
)

PLANE, b = grid(tridiagonal(200)), noise(40_000)
EYE = sparse.eye_array(40_000)


@pytest.mark.parametrize(
    ("make", "choice", "most_iterations"),
    [
        (lambda: PLANE, "amg", 35),
        (lambda: ss.operators.Laplacian((200, 200)), "amg", 35),
        (lambda: shuffled(PLANE), "amg", 35),
        (lambda: PLANE + 0.5 * EYE, None, 45),
        (lambda: cases.variable_diffusion(20, 20, 20), "jacobi", 120),
        (lambda: tridiagonal(2000), "cholesky", 45),
        (lambda: rotated(np.geomspace(1, 1e6, 300))[0], "cholesky", 30),
    ],
)
def test_auto_chooses_what_pays(make, choice, most_iterations):
    A = make()
    rhs = b[: A.shape[0]]
    result = ss.solve(A, rhs, rtol=1.5e-8)
    assert (result.method, result.preconditioner) == ("cg", choice)
    assert result.nit <= most_iterations
    assert (f"Chose M={choice!r}" in result.message) == (choice in ("amg", "cholesky"))
    assert relative_residual(A, result.x, rhs) <= 1.5e-8
    assert ss.solve(A, rhs, M=result.preconditioner).success


@pytest.mark.parametrize("shape", [(40_000,), (200, 200), (35, 35, 35)])
def test_the_diameter_of_a_mesh_shows_in_any_numbering(shape):
    A = sparse.csr_array(shuffled(cases.grid_laplacian(*shape)))
    estimates = [_diameter(A, centre) for centre in range(9)]
    assert 0.5 < np.median(estimates) / sum(shape) < 1.5


def test_a_random_graph_and_a_lone_unknown_have_small_diameters():
    ends = np.random.default_rng(0).integers(0, 40_000, (2, 120_000))
    assert _diameter(cases.graph_laplacian(*ends, 40_000, 1e-3), 0) < 25
    assert _diameter(EYE.tocsr(), 0) <= 1


def test_nothing_is_chosen_for_a_named_method_or_beside_a_given_m():
    function = Counted(PLANE.__matmul__)
    for A, options in [
        (PLANE, {"M": EYE}),
        (PLANE, {"method": "cg"}),
        (function, {"method": "cg"}),
    ]:
        result = ss.solve(A, b, rtol=1e-8, **options)
        assert (result.preconditioner, result.nit > 500) == (None, True)
    assert function.calls == result.nmatvec == result.nit + 1
    assert ss.compat.cg(PLANE, b, maxiter=200)[1] == 200


def test_a_switch_keeps_the_iterate_the_history_and_the_bits():
    states = []
    result = ss.solve(PLANE, b, history=True, callback=states.append)
    np.testing.assert_array_equal(result.x, ss.solve(PLANE, b).x)
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    norms = [np.linalg.norm(b - PLANE @ state.x) for state in states]
    values = [state.x @ (PLANE @ state.x) / 2 - b @ state.x for state in states]
    np.testing.assert_allclose(result.history.grad_norm[1:], norms, rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(result.history.fun[1:], values, rtol=1e-6)
    assert (np.diff(values) < 1e-9).all()
    # The estimates are of M A for the M that the result names, whose spectrum ends at 1.
    least, greatest = result.extreme_eigenvalues
    assert 0.1 < least < greatest < 1.0001


def test_columns_that_end_before_a_switch_keep_their_answers():
    wave = np.sin(np.pi * np.arange(1, 201) / 201)
    B = np.column_stack([np.outer(wave, wave).ravel(), b, 0 * b, b[::-1]])
    result = ss.solve(PLANE, B)
    assert result.preconditioner == "amg"
    assert [column.nit < 3 for column in result.columns] == [True, False, True, False]
    assert (
        np.linalg.norm(B - PLANE @ result.x, axis=0) <= 1.5e-8 * np.linalg.norm(B, axis=0)
    ).all()


def test_many_easy_solves_never_add_up_to_multigrid():
    A, u = ss.operators.as_operator(ss.operators.Laplacian((300, 300), 1.0)), noise(90_000)
    for _ in range(50):
        result = ss.solve(A, u, u, rtol=1e-6)
        assert result.preconditioner is None
        u = result.x


def test_a_kept_operator_keeps_its_set_up_and_counts_all_solves_towards_one(monkeypatch):
    made = Counted(Preconditioner._updated)
    monkeypatch.setattr(Preconditioner, "_updated", lambda *given: made(*given))
    A = ss.operators.as_operator(PLANE)
    first, second = ss.solve(A, b), ss.solve(A, b[::-1])
    assert (second.preconditioner, made.calls) == (first.preconditioner, 1)
    assert second.nit < first.nit
    assert ss.solve(A, b, method="cg").preconditioner is None
    small = grid(tridiagonal(14))
    assert ss.solve(small, b[:196], rtol=1e-4).preconditioner is None
    A = ss.operators.as_operator(small)
    assert [ss.solve(A, b[:196], rtol=1e-4) for _ in range(9)][-1].preconditioner == "cholesky"


@pytest.mark.parametrize("apply", [np.negative, lambda g: np.nan * g])
def test_after_a_breakdown_the_solve_goes_on_without_its_set_up(monkeypatch, apply):
    monkeypatch.setattr(Multigrid, "_bind", lambda *_: BoundOperator(apply, is_symmetric=True))
    monkeypatch.setattr(ss.operators.Cholesky, "_estimate", lambda *_: None)  # as in 3-D
    result = ss.solve(PLANE, b)
    assert (result.success, result.preconditioner) == (True, None)
    assert "went on with plain" in result.message


@pytest.mark.parametrize("place", ["check", "set-up", "cycle"])
def test_want_of_memory_costs_only_time(monkeypatch, place):
    def refuse(*_):
        raise MemoryError

    owner, name, stand_in = {
        "check": (selector, "fits_in_memory", lambda _: False),
        "set-up": (Multigrid, "_update", refuse),
        "cycle": (Cycle, "_descend", refuse),
    }[place]
    monkeypatch.setattr(owner, name, stand_in)
    result = ss.solve(PLANE, b)
    assert relative_residual(PLANE, result.x, b) <= 1.5e-8
    assert result.preconditioner != "amg"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_real_limit_on_memory():
    run_python("""
        import resource, numpy as np, stepsizes as ss
        A, b = ss.operators.Laplacian((700, 700)), np.ones(490_000)
        assert ss.solve(A, b, rtol=1e-3).preconditioner == "amg"
        mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + 10 * b.nbytes, -1))
        result = ss.solve(A, b, rtol=1e-3)
        assert (result.success, result.preconditioner) == (True, None)
    """)


@pytest.mark.parametrize(
    ("A", "status"),
    [
        (PLANE - 2e-3 * EYE, Status.NOT_POSITIVE_DEFINITE),
        (grid(tridiagonal(200, corners=1)), Status.SINGULAR),
        (tridiagonal(900, corners=1), Status.SINGULAR),
        (tridiagonal(900) - 1e-4 * sparse.eye_array(900), Status.NOT_POSITIVE_DEFINITE),
        (PLANE + 0.2 * (sparse.triu(PLANE, 1) - sparse.tril(PLANE, -1)), Status.NOT_SYMMETRIC),
    ],
)
@pytest.mark.parametrize("as_function", [False, True])
def test_bad_input_gets_the_diagnosis_of_plain_iterations(A, status, as_function):
    rhs = b[: A.shape[0]]
    result = failing(ss.solve, A.__matmul__ if as_function else A, rhs, check=False)
    assert result.status is status
    assert result.nit < 10_000
    assert result.residual_norm <= np.linalg.norm(rhs) * (1 + 1e-12)


def test_a_tolerance_out_of_reach_stalls_under_multigrid_at_once():
    result = failing(ss.solve, PLANE, b, rtol=1e-17)
    assert (result.status, result.preconditioner, result.nit < 150) == (Status.STALLED, "amg", True)


def test_the_progress_bar_covers_set_up(capsys):
    ss.solve(PLANE.__matmul__, b, progress=True)
    shown = capsys.readouterr().err
    assert "setting up the matrix" in shown
    assert "setting up amg" in shown
