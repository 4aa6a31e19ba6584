"""Fit a Gaussian Markov random field to noisy observations, by maximum likelihood."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import stepsizes as ss

side, noise, rng = 200, 0.3, np.random.default_rng(0)
laplacian, identity = ss.operators.Laplacian((side, side)).tocsr(), sparse.eye_array(side**2)


def precision(logs):
    """That of the field, and its derivatives by the logarithms of its stiffness and its shift."""
    parts = np.exp(logs[0]) * laplacian, np.exp(logs[1]) * identity
    return sum(parts), parts


truth = np.log([2.0, 0.05])
prior = ss.operators.Cholesky(precision(truth)[0])
posterior = ss.operators.Cholesky(precision(truth)[0])
i, j = np.indices((side, side)).reshape(2, -1)
is_seen = (rng.random(side**2) < 0.3) & (np.hypot(i - 70, j - 120) > 30)
data = is_seen * (prior.sample(rng.standard_normal(side**2)) + rng.normal(0, noise, side**2))


def deviance(logs):
    """Minus twice the log-likelihood, but for a constant, and its gradient."""
    Q, parts = precision(logs)
    prior.update(Q)
    posterior.update(Q + sparse.diags_array(is_seen / noise**2))
    mean = posterior @ (data / noise**2)
    change = posterior.selected_inverse() - prior.selected_inverse()
    value = posterior.logdet - prior.logdet + data @ (data - mean) / noise**2
    return value, np.array([(change * part).sum() + mean @ (part @ mean) for part in parts])


fit = ss.minimize(deviance, [0.0, -1.0], jac=True, gtol=1.0)
print(f"Stiffness and shift: {np.exp(fit.x).round(3)}, of truly {np.exp(truth).round(3)}")

deviance(fit.x)
mean = posterior @ (data / noise**2)
pictures = {
    "Mean": mean,
    "Standard deviation": np.sqrt(posterior.selected_inverse().diagonal()),
    "A sample": mean + posterior.sample(rng.standard_normal(side**2)),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for own, (title, values) in zip(axes, pictures.items(), strict=True):
    figure.colorbar(own.imshow(values.reshape(side, side)))
    own.set(title=title, xticks=[], yticks=[])
figure.savefig("random_field.png")
