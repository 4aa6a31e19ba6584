"""A drop-in for PyTorch's L-BFGS. Only this module of the package imports PyTorch unasked."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch

from stepsizes._arguments import count, number
from stepsizes._descent.api import minimize
from stepsizes._descent.loop import Observer
from stepsizes._descent.path import Path, Point
from stepsizes._monitor import silenced, warn_the_caller
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.directions._base import Direction
from stepsizes.directions._lbfgs import InverseHessian
from stepsizes.line_searches import Armijo, LineSearch, Wolfe
from stepsizes.operators._arrays import Array

_FINISHED = Status.CONVERGED, Status.CALLBACK, Status.MAX_ITERATIONS


class TorchLBFGS(torch.optim.Optimizer):  # type: ignore[misc]
    """A replacement for ``torch.optim.LBFGS`` that runs ``"diagonal-lbfgs"`` with a line search.

    It keeps its history from one `step` to the next, and in ``state_dict``. Frozen and unused
    parameters stay as they are. Freezing or unfreezing a parameter clears the history.

    Parameters
    ----------
    params : iterable
        The parameters, in one group and on one device.
    lr : float
        The first trial of each search, as a fraction of the quasi-Newton step.
    line_search_fn : {None, "strong_wolfe"}
        With None and an `lr` other than 1, steps are as long as `lr` says, and are shortened only
        if they do not lower the loss. Otherwise the search may lengthen them too.
    max_iter, max_eval : int
        A `step` ends after so many iterations, or with the iteration that reaches so many
        evaluations. The default of the latter is ``max_iter * 5 // 4``.
    tolerance_grad, tolerance_change : float
        It also ends at so small a gradient, or so small a change in the loss or the parameters.
    history_size : int
        How many moves are remembered, at two copies of the parameters each.

    Examples
    --------
    >>> import torch, stepsizes as ss
    >>> w = torch.zeros(2, requires_grad=True)
    >>> optimizer = ss.compat.TorchLBFGS([w])
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = ((w - 3) ** 2).sum()
    ...     loss.backward()
    ...     return loss
    >>> optimizer.step(closure).item(), w.tolist()
    (18.0, [3.0, 3.0])
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
    ) -> None:
        number("lr", float(lr))
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(
                f"line_search_fn must be None or 'strong_wolfe', not {line_search_fn!r}."
            )
        max_iter = count("max_iter", max_iter)
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_iter * 5 // 4 if max_eval is None else count("max_eval", max_eval),
            "tolerance_grad": number("tolerance_grad", tolerance_grad, -math.inf),
            "tolerance_change": number("tolerance_change", tolerance_change, -math.inf),
            "history_size": count("history_size", history_size, 1),
            "line_search_fn": line_search_fn,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse any but the first, as PyTorch's own does."""
        if self.param_groups:
            raise ValueError("TorchLBFGS takes one group of parameters, as torch.optim.LBFGS does.")
        super().add_param_group(param_group)

    def state_dict(self) -> Any:
        """Return a copy of the state, which later steps leave as it is."""
        return copy.deepcopy(super().state_dict())

    def load_state_dict(self, state_dict: Any) -> None:
        """Take over a copy of such a state. That of ``torch.optim.LBFGS`` gives only settings."""
        super().load_state_dict(copy.deepcopy(state_dict))
        # PyTorch has rounded the history to the type of the first parameter.
        first = self.param_groups[0]["params"][0]
        for own in state_dict["state"].values():
            if "history" in own:
                self.state[first]["history"] = _copied_to(own["history"], first.device)

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, closure: Callable[[], Any]) -> Any:
        """Do up to `max_iter` iterations, and return the first loss.

        Parameters
        ----------
        closure : callable
            Computes the loss, calls its ``backward`` and returns it. If it raises, the parameters
            go back to where this step began.
        """
        group = self.param_groups[0]
        model, state = _Model(group["params"], closure), self.state[group["params"][0]]
        if not (model.moving and group["lr"]):
            return model.loss()
        # Whatever interrupts the run leaves no history that it has half changed.
        stored = state.pop("history", None)
        is_valid = state.get("moving") == model.places and state.get("version") == 1
        method = _Resumed(group, stored if is_valid else None)
        x = model.vector([own.detach() for own in model.moving])
        settings = {"gtol": max(group["tolerance_grad"], 0), "maxiter": group["max_iter"]}
        settings.update(jac=True, method=method, callback=_Limits(group, model))
        try:
            with silenced():
                result = minimize(model.evaluate, x, **settings)
            x = result.x
        finally:
            model.assign(x)
        if result.status in _FINISHED:
            state.update(version=1, moving=model.places, history=method.stored())
        elif result.status in (Status.NON_FINITE, Status.UNBOUNDED):
            warn_the_caller(result.message, ConvergenceWarning)
        state["func_evals"] = state.get("func_evals", 0) + result.nfev
        state["n_iter"] = state.get("n_iter", 0) + result.nit
        return model.first_loss


class _Model:
    """The parameters that are not frozen, as one real vector."""

    def __init__(self, parameters: list[Array], closure: Callable[[], Any]) -> None:
        self.places = [k for k, own in enumerate(parameters) if own.requires_grad]
        self.moving, self._closure = [parameters[k] for k in self.places], closure
        self.first_loss, self.evaluations = None, 0
        if any(torch.finfo(own.dtype).bits < 32 for own in self.moving):
            raise TypeError("Half precision is too coarse to converge in: use model.float().")

    def vector(self, tensors: list[Array]) -> Array:
        return torch.cat([_real(own.to_dense()).reshape(-1) for own in tensors])

    def assign(self, x: Array) -> None:
        views = list(map(_real, self.moving))
        for view, part in zip(views, x.split([own.numel() for own in views]), strict=True):
            view.copy_(part.view_as(view))

    def loss(self) -> Any:
        with torch.enable_grad():
            return self._closure()

    def evaluate(self, x: Array) -> tuple[Any, Array]:
        self.assign(x)
        for own in self.moving:
            own.grad = None
        loss = self.loss()
        if loss is None or all(own.grad is None for own in self.moving):
            raise TypeError("The closure must call backward on the loss, and return the loss.")
        self.first_loss = self.first_loss if self.evaluations else loss
        self.evaluations += 1
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.moving]
        return loss, self.vector(gradients)


def _copied_to(value: Any, device: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied_to(own, device) for key, own in value.items()}
    return value.to(device, copy=True) if torch.is_tensor(value) else value


def _real(tensor: Array) -> Array:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class _Resumed(Direction):
    """`DiagonalLBFGS`, beginning with what an earlier run has learnt."""

    _restarts = True

    def __init__(self, group: dict[str, Any], stored: dict[str, Any] | None) -> None:
        self._pairs, self._lr, self._stored = group["history_size"], float(group["lr"]), stored
        self._may_lengthen = self._lr == 1 or group["line_search_fn"]
        self._inverse: InverseHessian | None = None

    @property
    def _default_search(self) -> LineSearch:
        return Wolfe() if self._may_lengthen else Armijo()

    def _directions(self, path: Path, first_step: float | None) -> Iterator[Array]:
        # Weights are initialised with care, so the first move is short. On the benchmarks' network,
        # `minimize`'s own first step ends at twice the loss.
        step = min(1.0, path.here.scale / math.sqrt(path.here.gg))
        self._inverse = InverseHessian(path, self._pairs, learns_diagonal=True, first_step=step)
        if self._stored:  # a restart forgets it
            self._inverse.restore(self._stored)
        self._stored = None
        return (d if self._lr == 1 else self._lr * d for d in self._inverse.directions())

    def stored(self) -> dict[str, Any] | None:
        return self._inverse.stored() if self._inverse else self._stored


class _Limits(Observer):
    """PyTorch's tests, which are made between iterations."""

    def __init__(self, group: dict[str, Any], model: _Model) -> None:
        self._group, self._model = group, model
        self._before: Point | None = None

    def ends_run(self, point: Point, passes: bool) -> bool:
        before, self._before, least = self._before, point, self._group["tolerance_change"]
        if before is None:
            return False
        is_spent = self._model.evaluations >= self._group["max_eval"]
        return bool(is_spent or abs(point.f - before.f) < least or math.sqrt(point.ss) <= least)
