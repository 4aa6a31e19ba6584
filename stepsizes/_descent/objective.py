"""The user's objective and its derivatives, as functions of flat vectors."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stepsizes._arguments import with_args
from stepsizes._descent.differences import Differences, Differencing
from stepsizes._nonlinear.start import Start
from stepsizes._status import RunEnded, Status
from stepsizes.operators._arrays import Array, Box, backend_of, type_name
from stepsizes.operators._internal import UserFunction

# This power of epsilon is 1e-10 in double precision: room for the rounding of a long sum in f.
_ROUNDING = 0.639
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps) ** _ROUNDING


class Objective:
    """Evaluates and counts. Under MPI, the value of `fun` is this rank's term of f."""

    def __init__(
        self, fun: Any, jac: Any, args: Any, start: Start, maxfev: float, box: Box | None
    ) -> None:
        """A drop-in may pass its `Differencing` as `jac`."""
        differencing, jac = (jac, None) if isinstance(jac, Differencing) else (Differencing(), jac)
        self.vectors, self.shape = vectors, shape = start.vectors, start.shape
        if vectors.is_complex:
            raise TypeError(
                "x0 is complex, but minimize takes real variables: stack the real and imaginary "
                "parts in one real array."
            )
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise TypeError(f"jac must be True, a function or None, but got {jac!r}.")
        self.maxfev, self._mapper, self.nfev, self.njev = maxfev, differencing.mapper, 0, 0
        self.fun, self.jac = with_args(fun, args), with_args(jac, args) if callable(jac) else jac
        is_given = jac or vectors.ranks.count > 1
        self._autodiff = None if is_given else vectors.backend.value_and_gradient(self.fun)
        self._fun = UserFunction(self._autodiff or self.fun, vectors, shape, "fun")
        self._jac = UserFunction(self.jac, vectors, shape, "jac") if callable(jac) else None
        self.is_joint = jac is True or self._autodiff is not None
        is_differenced = not (self.is_joint or self._jac)
        if is_differenced and (vectors.size > differencing.most or vectors.ranks.count > 1):
            raise ValueError(
                f"jac is needed: by finite differences, one gradient in {vectors.total_size} "
                f"variables would take {2 * vectors.total_size} evaluations (the limit is "
                f"{differencing.most} variables, on one process). Pass jac, or write fun in "
                "PyTorch or JAX for automatic differentiation."
            )
        self._waiting_gradient: Any = None
        given = self._values, vectors, box, differencing
        self.differences = Differences(*given) if is_differenced else None
        self.rounding: float = vectors.eps**_ROUNDING
        """A change in f below this fraction of it may be rounding."""
        self.pattern: Any = None
        """For differences of the gradient, if the user knows the Hessian's."""
        self.noise = 0.0
        """A further change that may be noise, once a failed search has had it measured."""

    @property
    def precision(self) -> float:
        """Epsilon, or that of f's values if differences have found them coarser."""
        return self.differences.precision if self.differences else self.vectors.eps

    def value(self, x: Array) -> Any:
        """F at `x`, as a scalar that may still be on the device."""
        if self.nfev >= self.maxfev:
            raise RunEnded(Status.MAX_EVALUATIONS)
        self.nfev += 1
        self._waiting_gradient = None
        try:
            answer = self._fun(x)
            if self.is_joint:
                self.njev += 1
                if not isinstance(answer, (tuple, list)) or len(answer) != 2:
                    raise TypeError("With jac=True, fun must return a pair: (value, gradient).")
                answer, self._waiting_gradient = answer
            return answer if isinstance(answer, float) else self._scalar(answer)
        except Exception as error:
            self.vectors.ranks.defer(error)
            return 0.0

    def _scalar(self, answer: Any) -> Any:
        vectors, backend = self.vectors, backend_of(answer)
        if isinstance(answer, tuple | list) and len(answer) == 2:
            raise TypeError("fun returned a pair; if it is (value, gradient), pass jac=True.")
        answer = answer if backend else np.asarray(answer)
        if any(length != 1 for length in answer.shape):
            raise ValueError(f"fun must return one number, not shape {tuple(answer.shape)}.")
        if not any(kind in type_name(answer.dtype) for kind in ("float", "int")):
            raise TypeError(f"fun must return a real number, but returned {answer!r:.60}.")
        if type_name(answer.dtype) == "float32":
            self.rounding = _SINGLE_ROUNDING
        if isinstance(answer, np.ndarray | np.generic):
            return float(answer.item())
        assert backend is not None
        if self.jac is True:
            answer = backend.without_own_graph(answer, vectors.size)
        answer = backend.detach(answer)
        if backend.name != vectors.backend.name:
            return float(answer)
        return vectors.xp.reshape(vectors.xp.astype(answer, vectors.dtype, copy=False), ())

    def gradient(self, x: Array, f: Any) -> Array:
        """The gradient at the point last given to `value`. It may be the user's own buffer."""
        if self.differences:
            self.njev += 1
            return self.differences.gradient(x, float(f))
        try:
            if self._jac is None:
                answer, self._waiting_gradient = self._waiting_gradient, None
            else:
                self.njev += 1
                answer = self._jac(x)
            return self._fun.vector(answer, "The gradient (jac)")
        except Exception as error:
            self.vectors.ranks.defer(error)
            return self.vectors.zeros()

    def _values(self, points: Iterator[Array]) -> list[float]:
        """F at points on the host."""
        vectors, mapper = self.vectors, self._mapper
        if mapper is None:
            return vectors.reduce([self.value(vectors.space.convert(x, "x")) for x in points])
        listed = [x.reshape(self.shape) for x in points]
        if self.nfev + len(listed) > self.maxfev:
            raise RunEnded(Status.MAX_EVALUATIONS)
        self.nfev += len(listed)
        return [self._scalar(answer) for answer in mapper(self.fun, listed)]

    def hessian_product(self) -> Callable[[Array, Array], Array] | None:
        """The Hessian at x times v, if the gradient too comes from automatic differentiation."""
        return self._autodiff and self.vectors.backend.hessian_product(self.fun)
