"""Multigrid takes few steps on each kind of matrix that it is meant for."""

import pickle
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, cg
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass

import stepsizes as ss
from asv_benchmarks import cases
from stepsizes.operators import Multigrid
from stepsizes.operators._distributed.row_block import RowBlock
from stepsizes.operators._preconditioners.multigrid.components import find_components
from tests.support import (
    SOLVE_METHODS,
    failing,
    grid,
    noise,
    periodic,
    relative_residual,
    tridiagonal,
)

PLANE = grid(tridiagonal(90))


def components_of(A):
    return find_components(RowBlock.alone(A))


def elements(mesh, element, form=laplace):
    basis = skfem.Basis(mesh, element)
    free = basis.complement_dofs(basis.get_dofs())
    return form.assemble(basis)[free][:, free]


def beam(length=8):
    """A clamped beam, and its rigid-body modes."""
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, length, 15 * length), np.linspace(0, 1, 15))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    (along, across), modes = basis.nodal_dofs, np.zeros((basis.N, 3))
    modes[along, 0] = modes[across, 1] = 1
    modes[along, 2], modes[across, 2] = -mesh.p[1], mesh.p[0]
    free = np.sort(basis.nodal_dofs[:, mesh.p[0] > 0].ravel())
    stiffness = linear_elasticity(*lame_parameters(2e11, 0.3)).assemble(basis)
    return stiffness[free][:, free], modes[free]


def body(cells, is_fixed, stiffness=None):
    """Elasticity on unit cells, less the unknowns that `is_fixed` picks from the nodes' positions.

    Also returns the rigid-body modes, and each unknown's node and component.
    """
    axes = len(cells)
    mesh, element = {
        2: (skfem.MeshQuad, skfem.ElementQuad1),
        3: (skfem.MeshHex, skfem.ElementHex1),
    }[axes]
    mesh = mesh.init_tensor(*(np.arange(count + 1.0) for count in cells))
    basis = skfem.Basis(mesh, skfem.ElementVector(element()), intorder=2)
    parts = linear_elasticity(*lame_parameters(1, 0.3)).elemental(basis)
    if stiffness is not None:
        corners = mesh.p[:, mesh.t].min(axis=1).astype(int)
        parts.data = (parts.data.reshape(-1, mesh.nelements) * stiffness[tuple(corners)]).ravel()
    points, units = mesh.p.T, np.eye(axes)
    modes = [np.tile(unit, len(points)) for unit in units] + [
        (points @ (np.outer(a, b) - np.outer(b, a))).ravel() for a, b in combinations(units, 2)
    ]
    free = np.flatnonzero(~is_fixed(points))
    A = sparse.csr_array((parts.data, tuple(parts.indices)))
    A.sum_duplicates()  # SciPy 1.13.0 does not
    return A[free][:, free], np.column_stack(modes)[free], *np.divmod(free, axes)


def clamped(points):
    return np.repeat(points[:, :1] == 0, points.shape[1], axis=1)


def clamped_with_rollers(count):
    """At a few nodes, each with another component. With one of each, every count is as before."""

    def is_fixed(points):
        fixed = clamped(points)
        for k in range(min(count, points.shape[1])):
            fixed[len(points) * (k + 1) // 4 + 3, k] = True
        return fixed

    return is_fixed


def with_phases(A, spread):
    """Hermitian, with a random phase on each connection."""
    upper = sparse.triu(A, 1, "csr")
    upper.data = upper.data * np.exp(1j * spread * noise(upper.nnz))
    return cases.tidy(upper + upper.conj().T + sparse.diags_array(A.diagonal()))


def rough_plane(side):
    rng = np.random.default_rng(1)
    upper = sparse.triu(grid(tridiagonal(side)), 1, "coo")
    upper.data = np.exp(3 * rng.standard_normal(upper.nnz))
    weights = upper + upper.T
    return cases.tidy(sparse.diags_array(weights.sum(axis=1) + 1e-3) - weights)


def iterations(A, near_null=None):
    b = noise(A.shape[0])
    result = ss.solve(A, b, M=Multigrid(A, near_null), rtol=1e-6)
    assert relative_residual(A, result.x, b) <= 1e-6
    return result.nit


def by_component(A, count):
    order = np.arange(A.shape[0]).reshape(-1, count).T.ravel()
    return A[order][:, order]


def similar(A, factors):
    return sparse.diags_array(factors.conj()) @ A @ sparse.diags_array(factors)


def magnetic():
    A = PLANE.tocoo()
    flux = np.where(abs(A.row - A.col) == 1, 1e-3 * (A.row // 90) * (A.row - A.col), 0)
    return similar(
        sparse.csr_array((A.data * np.exp(1j * flux), A.coords)), np.exp(3j * noise(8100))
    )


def unmerged(A):
    """Each entry as two halves, in reverse order."""
    A = A[::-1]
    columns, values = (np.repeat(own[::-1], 2) for own in (A.indices, A.data / 2))
    return sparse.csr_array((values, columns, 2 * (A.nnz - A.indptr[::-1])))


def stretched():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 80), np.linspace(0, 0.03, 80))
    return elements(mesh, skfem.ElementQuad1())


# Each with the most steps that it may take.
KINDS = {
    "line": (lambda: tridiagonal(5000), 16),
    "plane": (lambda: PLANE, 14),
    "cube": (lambda: cases.grid_laplacian(20, 20, 20), 14),
    "anisotropy": (lambda: cases.layered((90, 90), (1, 1e-3)), 14),
    "stretched elements": (stretched, 20),
    "sharp jumps": (lambda: cases.by_cells(cases.jumps((90, 90), 2)), 20),
    "unrelated cells": (lambda: cases.by_cells(np.exp(4 * noise(90, 90))), 24),
    "P2": (lambda: elements(skfem.MeshTri().refined(5), skfem.ElementTriP2()), 20),
    "P4": (lambda: elements(skfem.MeshTri().refined(4), skfem.ElementTriP4()), 30),
    "mass": (lambda: elements(skfem.MeshTri().refined(6), skfem.ElementTriP1(), mass), 10),
    "elasticity": (lambda: cases.elasticity(12), 35),
    "elasticity by component": (lambda: by_component(cases.elasticity(50, 2), 2), 30),
    "hubs": (lambda: cases.hubs(20_000), 25),
    "shuffled": (lambda: cases.delaunay(8000, local=False), 18),
    "complex": (magnetic, 16),
    "real as complex": (lambda: PLANE.astype(complex), 14),
    "other units": (lambda: similar(PLANE, np.exp(2 * noise(8100))), 25),
    "tiny": (lambda: 1e-40 * PLANE, 14),
    "huge": (lambda: 1e200 * PLANE, 14),
    "unmerged": (lambda: unmerged(PLANE), 18),
    "integers": (lambda: PLANE.astype(int), 14),
    "dense": (lambda: grid(tridiagonal(20)).toarray(), 14),
    "diagonal": (lambda: sparse.diags_array(np.arange(1.0, 500)), 1),
    "one unknown": (lambda: np.array([[2.0]]), 1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_few_steps(kind):
    make, most = KINDS[kind]
    A = make()
    b, before = noise(A.shape[0]), pickle.dumps(A.data if sparse.issparse(A) else A)
    result = ss.solve(A, b, M="amg", rtol=1e-6)
    assert result.nit <= most
    assert pickle.dumps(A.data if sparse.issparse(A) else A) == before
    assert relative_residual(A, result.x, b) <= 1e-6


@pytest.mark.parametrize(
    "A",
    [
        grid(periodic(100)),
        grid(tridiagonal(200, corners=1)),
        grid(tridiagonal(5, corners=1)),
        sparse.block_diag(
            [grid(tridiagonal(m, corners=1)) for m in [70, 2, 30, *[4] * 200]] + [[[0.0]]], "csr"
        ),
    ],
    ids=["periodic", "Neumann", "small", "components"],
)
@pytest.mark.parametrize("M", ["amg", "cholesky", None])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_consistent_singular_systems_converge(A, M, dtype):
    smooth = np.cos(2 * np.pi * (np.arange(A.shape[0]) + 0.5) / A.shape[0])
    b, rtol = A @ (smooth + 1e-2 * noise(A.shape[0])), 1e-9 if dtype is np.float64 else 1e-3
    result = ss.solve(A.astype(dtype), b.astype(dtype), M=M, rtol=rtol)
    assert relative_residual(A, result.x, b) <= 1.1 * rtol
    assert M is None or result.nit < 25
    assert abs(result.x).max() < 10


@pytest.mark.parametrize("side", [4, 7, 8, 30])
@pytest.mark.parametrize("shift", [1e-6, 1e-7, 1e-8, 1e-9, 1e-11])
def test_a_nearly_singular_coarsest_level_stays_positive_definite(side, shift):
    A = grid(tridiagonal(side, corners=1)) + shift * sparse.eye_array(side**2)
    b = noise(side**2)
    result = ss.solve(A, b, M="amg", rtol=1e-4)
    assert result.nit <= 15
    assert relative_residual(A, result.x, b) <= 1e-4


@pytest.mark.parametrize("method", SOLVE_METHODS)
def test_every_rule_can_use_it(method):
    b = noise(8100)
    result = ss.solve(PLANE, b, M="amg", method=method, rtol=1e-12)
    assert relative_residual(PLANE, result.x, b) <= 1e-12
    assert result.nit < 70


@pytest.mark.parametrize("scale", [1e-35, 1e35])
def test_single_precision_inside_limits_no_range(scale):
    M, b = Multigrid(PLANE), noise(8100)
    assert "single precision" in repr(M)
    np.testing.assert_allclose(M @ (scale * b) / scale, M @ b, atol=1e-4)


def test_a_huge_contrast_is_cycled_in_double_precision():
    A = cases.by_cells(cases.jumps((60, 60), 2, contrast=1e11))
    M = Multigrid(A)
    assert "double precision" in repr(M)
    assert ss.solve(A, A @ noise(3600), M=M, rtol=1e-10).nit < 35


def test_components_are_found_in_either_numbering():
    A = cases.elasticity(9)
    n = A.shape[0]
    np.testing.assert_array_equal(components_of(A).kind, np.arange(n) % 3)
    np.testing.assert_array_equal(components_of(by_component(A, 3)).node, np.arange(n) % (n // 3))
    assert components_of(elements(skfem.MeshTri().refined(3), skfem.ElementTriP3())) is None


SUPPORTS = {
    "one roller": clamped_with_rollers(1),
    "a roller for each component": clamped_with_rollers(3),
    "planes of symmetry": lambda points: points == 0,
}


@pytest.mark.parametrize("cells", [(48, 24), (12, 8, 8)])
@pytest.mark.parametrize("supports", SUPPORTS)
@pytest.mark.parametrize("is_by_component", [False, True])
def test_rollers_cost_nothing(cells, supports, is_by_component):
    A, modes, node, kind = body(cells, SUPPORTS[supports])
    order = np.argsort(kind, kind="stable") if is_by_component else np.arange(kind.size)
    A = A[order][:, order]
    found = components_of(A)
    # Next to the corner between two supports, the entries that are left fit either component.
    corner = (1, cells[1] + 1) if supports == "planes of symmetry" and len(cells) == 2 else ()
    is_clear = ~np.isin(node[order], corner)
    np.testing.assert_array_equal(found.kind[is_clear], kind[order][is_clear])
    ours, true = found.node[is_clear], node[order][is_clear]
    assert len({*zip(ours, true, strict=True)}) == len({*ours}) == len({*true})
    whole, its_modes, *_ = body(cells, clamped)
    assert iterations(A) <= iterations(whole) + 2
    assert iterations(A, modes[order]) <= iterations(whole, its_modes) + 2


def test_nodes_are_found_without_the_entries_that_cancel():
    A, modes, _, kind = body((48, 24), SUPPORTS["one roller"])
    A.data[abs(A.data) < 1e-12] = 0
    A.eliminate_zeros()
    assert np.mean(components_of(A).kind == kind) > 0.97
    assert iterations(A, modes) <= 12


@pytest.mark.parametrize(("cells", "width"), [((90, 40), 8), ((16, 10, 10), 2)])
def test_stiff_and_soft_materials_with_rigid_body_modes(cells, width):
    A, modes, *_ = body(cells, SUPPORTS["planes of symmetry"], cases.jumps(cells, width))
    assert iterations(A, modes) <= 22


def test_new_values_on_the_transfer_operators_of_rigid_body_modes():
    A, modes, *_ = body((48, 24), SUPPORTS["one roller"])
    changed, *_ = body((48, 24), SUPPORTS["one roller"], np.exp(0.2 * noise(48, 24)))
    M = Multigrid(A, modes)
    P = M._hierarchy.levels[0].P
    M.update(changed)
    assert M._hierarchy.levels[0].P is P
    assert ss.solve(changed, noise(A.shape[0]), M=M, rtol=1e-6).nit <= 12


@pytest.mark.parametrize("spread", [1e-3, 0.1, 3])
def test_phases_cost_little_beside_the_real_matrix(spread):
    real = rough_plane(100)
    A, most = with_phases(real, spread), iterations(real) + 4
    assert iterations(A) <= most
    assert iterations(similar(A, np.exp(3j * noise(10_000)))) <= most


def test_rigid_body_modes_cut_the_steps_on_a_slender_beam():
    A, modes = beam(24)
    b = noise(A.shape[0])
    plain, helped = (ss.solve(A, b, M=Multigrid(A, own), rtol=1e-6).nit for own in (None, modes))
    assert helped <= 20 < plain
    dependent = np.column_stack([modes, modes[:, 0]])
    assert ss.solve(A, b, M=Multigrid(A, dependent), rtol=1e-6).nit <= 25


def test_the_reusable_form():
    A, B = PLANE.copy(), noise(8100, 3)
    M = Multigrid(A)
    A.data[:] = np.nan
    assert repr(M).splitlines()[2].split() == ["0", "8,100", "40,140"]
    result = ss.solve(PLANE, B, M=M, rtol=1.5e-8)
    assert result.nit < 18
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(M)) @ B, M @ B)
    np.testing.assert_allclose(M @ (1j * B), 1j * (M @ B), atol=1e-4)
    assert cg(PLANE, B[:, 0], M=M, maxiter=15)[1] == 0
    stencil = ss.operators.Laplacian((90, 90))
    for form in (stencil, aslinearoperator(PLANE), PLANE.__matmul__):
        np.testing.assert_allclose(Multigrid(form, like=B[:, 0]) @ B, M @ B, atol=1e-4)
    assert ss.solve(stencil, B[:, 0].reshape(90, 90), M=Multigrid(stencil), rtol=1.5e-8).nit < 18


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PLANE, np.ones(7)), "near_null has shape"),
        ((PLANE, np.zeros(8100)), "no column of zeros"),
        ((PLANE, 1j * np.ones(8100)), "near_null is complex"),
        ((sparse.tril(PLANE),), "not symmetric"),
        ((np.cumsum,), "pass a vector that it acts on"),
        ((aslinearoperator(np.ones((300, 300))),), "needs the entries of A"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Multigrid(*arguments)


@pytest.mark.parametrize("A", [-PLANE, PLANE - 0.05 * sparse.eye_array(8100)])
def test_an_indefinite_matrix_is_blamed_and_not_the_cycle(A):
    assert failing(ss.solve, A, noise(8100), M="amg").status is ss.Status.NOT_POSITIVE_DEFINITE


LARGER = {
    "graph": lambda: (cases.delaunay(60_000), None),
    "elasticity": lambda: (cases.elasticity(130, 2), None),
    "rollers": lambda: body((150, 80), lambda points: points == 0, cases.jumps((150, 80), 8))[:2],
    "complex": lambda: (with_phases(rough_plane(200), 1e-3), None),
}


@pytest.mark.parametrize("kind", LARGER)
def test_the_bits_do_not_depend_on_the_workers(kind):
    A, near_null = LARGER[kind]()
    solvers = (ss.LinearSolver(A, M="amg", near_null=near_null, workers=k) for k in (1, 2, 5))
    one, *others = (solver.solve(noise(A.shape[0]), rtol=1e-6).x for solver in solvers)
    np.testing.assert_array_equal(others, [one, one])


@pytest.mark.parametrize("shape", [(300, 300), (45, 45, 45)])
def test_set_up_takes_at_most_four_times_the_matrix(shape):
    A = cases.variable_diffusion(*shape)
    b = noise(A.shape[0])
    ss.solve(A, b, M="amg", maxiter=1)
    tracemalloc.start()
    ss.solve(A, b, M="amg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 4 * (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)


@pytest.mark.parametrize("kind", ["rollers", "complex"])
def test_phases_and_modes_keep_set_up_within_four_times_the_matrix(kind):
    A, near_null = LARGER[kind]()
    A = cases.tidy(A)
    Multigrid(A, near_null)
    tracemalloc.start()
    Multigrid(A, near_null)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 4 * (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)
