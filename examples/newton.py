"""Newton's method for -Laplace(u) + sinh(u) = f, with one solver for all the Jacobians."""

import numpy as np
from scipy import sparse

import stepsizes as ss

points = 200
h = 1 / (points + 1)
laplacian = ss.operators.Laplacian((points, points)).tocsr() / h**2
f, u = np.full(points**2, 100.0), np.zeros(points**2)

solver = ss.LinearSolver(laplacian)
for iteration in range(20):
    residual = f - laplacian @ u - np.sinh(u)
    if np.linalg.norm(residual) < 1e-9 * np.linalg.norm(f):
        break
    solver.update(laplacian + sparse.diags_array(np.cosh(u)))
    step = solver.solve(residual, rtol=1e-6)
    print(f"Newton step {iteration}: {step.nit} iterations with {step.preconditioner}")
    u += step.x

print(solver)
assert iteration < 19
