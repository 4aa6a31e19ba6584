"""What every loop shares: the iteration limit, history, callbacks, progress and the warning."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np

from stepsizes._arguments import count
from stepsizes._result import History, Result, State
from stepsizes._status import ConvergenceWarning, Status
from stepsizes.operators._arrays import Array, Vectors, type_name

Callback = Callable[[State], Any]

_SILENT: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """A block whose caller reports failures itself. Unlike a warnings filter, it is thread-safe."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn_the_caller(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the library."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "stepsizes":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


class Monitor:
    """Watches one call of a solver, and never changes the run except to end it."""

    def __init__(
        self,
        vectors: Vectors,
        maxiter: int | None,
        callback: Callback | None,
        history: bool,
        progress: bool,
        default_maxiter: int,
    ) -> None:
        self._ranks = ranks = vectors.ranks
        with ranks.agreeing():
            self.maxiter = default_maxiter if maxiter is None else count("maxiter", maxiter)
            if callback is not None and not callable(callback):
                raise TypeError(f"callback must be a function, but got {callback!r}.")
        self._callback = None if callback is None else vectors.backend.as_called(callback)
        self.has_own_maxiter = maxiter is not None
        self.keeps_history, self.has_callback = bool(history), callback is not None
        if ranks.count > 1:
            ranks.require_same(maxiter=self.maxiter)
            # If one rank has a callback, all must take part in what it needs.
            self.keeps_history = any(ranks.gather(self.keeps_history))
            self.has_callback = any(ranks.gather(self.has_callback))
        self._shows_progress = bool(progress) and ranks.leader
        self._bar: Any = None
        self.is_watching = self.has_callback or self._shows_progress

    def __enter__(self) -> Self:
        if self._shows_progress:
            from tqdm import tqdm

            self._bar = tqdm(unit=" iterations", file=sys.stderr)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextmanager
    def busy(self, doing: str) -> Iterator[None]:
        """A block of set-up, which the progress bar names."""
        describe = str if self._bar is None else self._bar.set_description_str
        describe(doing)
        try:
            yield
        finally:
            describe("")

    def stops(
        self,
        x: Callable[[], Any],
        nit: int,
        grad_norm: float,
        step: float,
        fun: float | None = None,
    ) -> bool:
        """Report an iteration, and return whether the callback ends the run. `x` makes a copy."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"norm {grad_norm:.1e}", refresh=False)
            self._bar.update(max(nit - self._bar.n, 0))
        if not self.has_callback:
            return False
        stop = False
        try:
            answer = self._callback and self._callback(State(x(), nit, grad_norm, step, fun))
            # Only a true boolean stops: a callback such as file.write returns a count.
            kind: Any = getattr(answer, "dtype", type(answer))
            stop = type_name(kind) == "bool" and bool(answer)
        except StopIteration:
            stop = True
        except Exception as error:
            self._ranks.defer(error)
        return self._ranks.combine([float(stop)], 0)[0] > 0

    def was_users_choice(self, status: Status) -> bool:
        """Whether the user's own limit or callback is what ends the run with this status."""
        is_own_limit = status is Status.MAX_ITERATIONS and self.has_own_maxiter
        return is_own_limit or status in (Status.CALLBACK, Status.MAX_EVALUATIONS)

    def announce(self, result: Result) -> Result:
        """Warn of a failure that the user did not ask for, at the line that called the solver."""
        if not (result.success or self.was_users_choice(result.status) or _SILENT.get()):
            warn_the_caller(result.message, ConvergenceWarning)
        return result


class Watch(Monitor):
    """For `minimize` and `root`, whose iterations it counts and records."""

    def __init__(self, vectors: Vectors, shape: tuple[int, ...], asked: tuple[Any, Any, Any, Any]):
        super().__init__(vectors, *asked, max(10 * vectors.total_size, 20_000))
        self._shown: Callable[[Array], Array] = lambda x: vectors.xp.reshape(vectors.copy(x), shape)
        self.nit, self._rows = 0, list[tuple[float, ...]]()

    def record(self, norm: float, f: float | None, step: float = math.nan, trials: int = 1) -> None:
        """Note an iterate. Equations have no `f`, and show half their squared norm."""
        if self.keeps_history:
            self._rows.append((norm, norm * norm / 2 if f is None else f, step, trials))

    def stops_at(self, x: Array, norm: float, f: float | None, step: float, trials: int) -> bool:
        """Count, record and report an iteration, and return whether the callback ends the run."""
        self.nit += 1
        self.record(norm, f, step, trials)
        return self.is_watching and self.stops(lambda: self._shown(x), self.nit, norm, step, f)

    def history(self) -> History | None:
        """None unless the user wants one."""
        norms, values, steps, trials = np.array(self._rows, float).reshape(-1, 4).T.copy()
        return History(steps[1:], norms, values, trials[1:] > 1) if self._rows else None
