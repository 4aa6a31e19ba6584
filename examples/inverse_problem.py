"""Find a material's absorption from one measurement, by differentiating a solve under jit."""

import jax
import jax.numpy as jnp

import stepsizes as ss

jax.config.update("jax_enable_x64", True)
side = 32
laplacian, source = ss.operators.Laplacian((side, side)), jnp.ones((side, side))


def state(absorption):
    return ss.solve(lambda u: laplacian @ u + absorption * u, source).x


line = jnp.linspace(-1, 1, side)
truth = 1 + jnp.exp(-8 * (line[:, None] ** 2 + line**2))
measured = state(truth)

misfit = jax.jit(jax.value_and_grad(lambda guess: jnp.sum((state(guess) - measured) ** 2)))
found = ss.minimize(misfit, jnp.ones_like(truth), jac=True, bounds=(0.1, 10))
error = jnp.abs(found.x - truth).max()
print(f"{found.nfev} solves and as many adjoint solves; the largest error is {error:.1e}")
assert error < 1e-3
