"""The drop-in for `torch.optim.LBFGS`."""

import inspect
import io
from functools import partial

import numpy as np
import pytest

import stepsizes as ss
from asv_benchmarks import training

torch = pytest.importorskip("torch")


def closure_for(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


def train(optimizer, loss, steps):
    return [optimizer.step(closure_for(optimizer, loss)).item() for _ in range(steps)]


def test_it_takes_pytorchs_arguments():
    ours, theirs = (inspect.signature(own) for own in (ss.compat.TorchLBFGS, torch.optim.LBFGS))
    assert [(p.name, p.default) for p in ours.parameters.values()] == [
        (p.name, p.default) for p in theirs.parameters.values()
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_gets_a_lower_loss_than_by_pytorchs_own(dtype):
    ours, theirs = (
        np.median(
            [training.loss_after(200, make, *training.physics_informed(dtype, k)) for k in range(3)]
        )
        for make in (ss.compat.TorchLBFGS, torch.optim.LBFGS)
    )
    assert ours < theirs


@pytest.mark.parametrize("factor", [1, 1e39])
def test_many_steps_are_one_long_run(factor):
    def final(max_iter, steps):
        parameters, loss = training.logistic(torch.float64, 0)
        optimizer = ss.compat.TorchLBFGS(parameters, max_iter=max_iter, max_eval=99)
        train(optimizer, lambda: factor * loss(), steps)
        return parameters[0].detach()

    np.testing.assert_allclose(final(1, 24), final(24, 1), atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_checkpoint_resumes_to_the_bit(dtype):
    make = partial(ss.compat.TorchLBFGS, max_iter=7, history_size=10)
    parameters, loss = training.physics_informed(dtype, 0)
    train(optimizer := make(parameters), loss, 2)
    values, state = [own.detach().clone() for own in parameters], optimizer.state_dict()
    expected = train(optimizer, loss, 3)
    torch.save(state, file := io.BytesIO())
    for own, value in zip(parameters, values, strict=True):
        own.data = value
    resumed = make(parameters)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert train(resumed, loss, 3) == expected


def test_frozen_unused_sparse_and_complex_parameters():
    table, z = (
        torch.nn.Embedding(4, 2, sparse=True),
        torch.zeros(2, dtype=torch.cfloat, requires_grad=True),
    )
    frozen, unused = torch.ones(2), torch.ones(3, requires_grad=True)
    optimizer = ss.compat.TorchLBFGS([frozen, unused, table.weight, z])

    def loss():
        return (
            ((table(torch.tensor(1)) - frozen) ** 2).sum()
            + (abs(z - 2j) ** 2).sum()
            + (frozen**2).sum()
        )

    train(optimizer, loss, 2)
    assert (frozen.tolist(), unused.tolist()) == ([1] * 2, [1] * 3)
    np.testing.assert_allclose([*table.weight[1].tolist(), *z.tolist()], [1, 1, 2j, 2j], atol=1e-3)
    frozen.requires_grad_()
    assert train(optimizer, loss, 3)[-1] < 1e-6


def test_an_error_in_the_closure_loses_nothing():
    parameters, loss = training.logistic(torch.float64, 0)
    optimizer, before, calls = (
        ss.compat.TorchLBFGS(parameters),
        parameters[0].tolist(),
        iter(range(4)),
    )
    with pytest.raises(StopIteration):
        train(optimizer, lambda: loss() + next(calls) * 0, 1)
    assert parameters[0].tolist() == before


def test_bad_input_is_named():
    w = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="one group"):
        ss.compat.TorchLBFGS([{"params": [w]}, {"params": [torch.ones(1)]}])
    with pytest.raises(TypeError, match="must call backward"):
        ss.compat.TorchLBFGS([w]).step(w.sum)
    with pytest.raises(TypeError, match="Half precision"):
        ss.compat.TorchLBFGS([w.detach().half().requires_grad_()]).step(w.sum)
    with pytest.warns(ss.ConvergenceWarning, match="not finite"):
        train(ss.compat.TorchLBFGS([w]), lambda: np.nan * w.sum(), 1)


@pytest.mark.parametrize("lr", [0.0, 0.05, 0.3])
def test_lr_scales_the_steps_as_in_pytorch(lr):
    def after_five_iterations(kind):
        w = torch.zeros(1, dtype=torch.float64, requires_grad=True)

        def closure():
            w.grad, loss = None, ((w - 3) ** 2).sum()
            loss.backward()
            return loss

        kind([w], lr=lr, max_iter=5, max_eval=50).step(closure)
        return w.item()

    theirs = after_five_iterations(torch.optim.LBFGS)
    assert after_five_iterations(ss.compat.TorchLBFGS) == pytest.approx(theirs)


def test_a_checkpoint_in_two_precisions_resumes_to_the_bit():
    def train(optimizer, parameters):
        def closure():
            optimizer.zero_grad()
            x = torch.cat(parameters)
            (loss := (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()).backward()
            return loss

        optimizer.step(closure)

    first = [torch.zeros(3, dtype=own, requires_grad=True) for own in (torch.float, torch.double)]
    train(optimizer := ss.compat.TorchLBFGS(first, max_iter=5), first)
    second = [own.detach().clone().requires_grad_() for own in first]
    (resumed := ss.compat.TorchLBFGS(second)).load_state_dict(optimizer.state_dict())
    train(optimizer, first)
    train(resumed, second)
    assert torch.equal(first[1], second[1])
