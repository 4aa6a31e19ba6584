"""Implicit time steps for the heat equation in a cube, by one solver and without a matrix."""

import numpy as np

import stepsizes as ss

points, dt, steps = 48, 1e-3, 20
h = 1 / (points + 1)
x, y, z = np.meshgrid(*[h * np.arange(1, points + 1)] * 3, indexing="ij", sparse=True)
slow = np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)
u = slow + np.random.default_rng(0).uniform(-0.1, 0.1, slow.shape)

# Backward Euler, times h^2 / dt: (L + h^2 / dt) u_new = (h^2 / dt) u.
shift = h**2 / dt
solver = ss.LinearSolver(ss.operators.Laplacian((points,) * 3, diagonal=shift))
counts = []
for _ in range(steps):
    result = solver.solve(shift * u, x0=u)
    u = result.x
    counts.append(result.nit)

# The noise has died out, and the slowest mode has decayed as it should.
error = np.abs(u - np.exp(-3 * np.pi**2 * dt * steps) * slow).max()
print(f"Iterations for each time step: {counts}; error {error:.1e}")
print(solver)
assert error < 1e-2
