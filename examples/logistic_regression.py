"""Logistic regression, with the gradient from PyTorch's automatic differentiation."""

import torch

import stepsizes as ss

torch.manual_seed(0)
features, true_weights = torch.randn(5000, 50), torch.randn(50)
labels = torch.bernoulli(torch.sigmoid(features @ true_weights))


def loss(weights):
    fit = torch.nn.functional.binary_cross_entropy_with_logits(features @ weights, labels)
    return fit + 1e-4 * weights @ weights


result = ss.minimize(loss, torch.zeros(50))
accuracy = ((features @ result.x > 0) == labels).float().mean()
print(f"{result.nfev} evaluations, loss {result.fun:.4f}, accuracy {accuracy:.1%}")
assert result.success
assert result.fun < loss(true_weights)
