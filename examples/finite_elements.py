"""Poisson's equation on a disc, from scikit-fem, with each way to impose its boundary values."""

import skfem
from skfem.models.poisson import laplace, unit_load

import stepsizes as ss


def solver(A, b):
    result = ss.solve(A, b)
    print(f"{result.nit} iterations, ending with {result.preconditioner}")
    return result.x


basis = skfem.Basis(skfem.MeshTri.init_circle(7), skfem.ElementTriP1())
system = laplace.assemble(basis), unit_load.assemble(basis)
for impose in (skfem.condense, skfem.enforce, skfem.penalize):
    u = skfem.solve(*impose(*system, D=basis.get_dofs()), solver=solver)
    assert abs(u.max() - 1 / 4) < 1e-3  # the exact solution is (1 - r^2) / 4
