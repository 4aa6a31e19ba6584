"""Small models that PyTorch's users train by L-BFGS. Each gives its parameters and its loss."""

import contextlib

import numpy as np


def physics_informed(dtype, seed):
    """A network for -u'' + u^3 = f on (0, 1), whose solution is sin(2 pi x)."""
    import torch
    from torch import nn

    torch.manual_seed(seed)
    layers = nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    network, x = nn.Sequential(*layers).to(dtype), torch.linspace(0, 1, 64, dtype=dtype)[:, None]
    exact = torch.sin(2 * np.pi * x)
    source, x = 4 * np.pi**2 * exact + exact**3, x.requires_grad_()

    def loss():
        derivatives = [u := network(x)]
        for _ in range(2):
            derivatives += torch.autograd.grad(derivatives[-1].sum(), x, create_graph=True)
        return ((u**3 - derivatives[2] - source) ** 2).mean() + 100 * (u[[0, -1]] ** 2).mean()

    return list(network.parameters()), loss


def logistic(dtype, seed):
    """Of scikit-learn's digits, with pixels between 0 and 1 and a small ridge."""
    import torch
    from sklearn.datasets import load_digits

    torch.manual_seed(seed)
    X, y = load_digits(return_X_y=True)
    X, y = torch.tensor(X / 16, dtype=dtype), torch.tensor(y)
    model = torch.nn.Linear(64, 10).to(dtype)

    def loss():
        return torch.nn.functional.cross_entropy(model(X), y) + 1e-4 * (model.weight**2).sum()

    return list(model.parameters()), loss


def loss_after(evaluations, make_optimizer, parameters, loss):
    """The lowest loss among so many evaluations, in steps with the optimiser's settings."""
    optimizer, seen = make_optimizer(parameters), []

    def closure():
        if len(seen) == evaluations:
            raise StopIteration
        optimizer.zero_grad()
        (value := loss()).backward()
        seen.append(value.item())
        return value

    with contextlib.suppress(StopIteration):
        while True:
            optimizer.step(closure)
    return np.nanmin(seen)
