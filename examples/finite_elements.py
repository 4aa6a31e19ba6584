"""Poisson's equation on a disc, from scikit-fem, with and without algebraic multigrid."""

import skfem
from skfem.models.poisson import laplace, unit_load

import stepsizes as ss

basis = skfem.Basis(skfem.MeshTri.init_circle(7), skfem.ElementTriP1())
A, b, _, _ = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())

for M in ("jacobi", "amg"):
    result = ss.solve(A, b, M=M, history=True)
    print(f"{M}: {result.nit} steps, condition number {result.condition_number:.0f}")
    assert abs(result.x.max() - 1 / 4) < 1e-3  # the exact solution is (1 - r^2) / 4
