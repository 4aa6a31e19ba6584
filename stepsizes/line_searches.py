"""Line searches for `stepsizes.minimize`. Pass one, or its name, as ``line_search``."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

from stepsizes._arguments import count, number, store_counts
from stepsizes._descent.path import Path, Point
from stepsizes._status import RunEnded, Status

__all__ = [
    "GLL",
    "Armijo",
    "DaiFletcher",
    "LineSearch",
    "Shortened",
    "Sweep",
    "Wolfe",
    "ZhangHager",
]

_Search = Callable[[float], Point]
# Yields how far the reference value lies above the current f; is sent each change in f.
_Allowances = Generator[float, float, None]

_MOST_TRIALS = 200
# After this many trials, a bracketing search settles for the lowest.
_ENOUGH_TRIALS = 20


@dataclass(frozen=True, kw_only=True)
class LineSearch(ABC):
    """The settings that all line searches share. They are keywords only.

    Parameters
    ----------
    decrease : float
        The fraction of the decrease predicted by the gradient that a step must achieve.
    rounding : float, optional
        When f changes by less than this, relative to itself, the change is computed from the
        gradients instead. The default is 1e-10 in double precision; 0 turns it off.
    min_step, max_step : float
        Limits on the first trial of each search.
    nonconvex_step : float, optional
        The trial after a move along which the curvature was not positive. By default it is
        |s| / |y|, and the rule restarts.
    """

    decrease: float = 1e-4
    rounding: float | None = None
    min_step: float = 0.0
    max_step: float = math.inf
    nonconvex_step: float | None = None

    def __post_init__(self) -> None:
        number("decrease", self.decrease, 0, 1, strict=True)
        number("rounding", self.rounding or 0, 0, 1)
        number("min_step", self.min_step, 0, self.max_step)
        if not self.max_step > 0:
            raise ValueError(f"max_step must be above 0, but got {self.max_step!r}.")
        if self.nonconvex_step is not None:
            number("nonconvex_step", self.nonconvex_step, strict=True)

    @abstractmethod
    def _start(self, path: Path) -> _Search:
        """A function, for one run, that takes a first trial and returns the accepted point."""

    def _rounding(self, path: Path) -> float:
        return path.objective.rounding if self.rounding is None else self.rounding


class _Rejections:
    """Why trials fail. A wrong gradient shows when f rises in proportion to the step."""

    def __init__(self, path: Path) -> None:
        self._path, self._ratios, self.blame_gradient = path, deque[float](maxlen=3), False
        self._was_finite = True

    def reject(self, trial: Point, change: float) -> None:
        self._was_finite = trial.is_finite
        self._ratios.append(change / -trial.slope if trial.slope < 0 else math.nan)
        steady = len(self._ratios) == 3 and all(
            0.9 < self._ratios[0] / r < 1.1 if r > 0 else False for r in self._ratios
        )
        if steady and not self.blame_gradient:
            # Beyond a kink or a minimum, the gradient would have turned round.
            self.blame_gradient = 0.9 < self._path.complete(trial).end_slope / trial.slope < 1.1

    def failure(self, otherwise: Status) -> RunEnded:
        if self.blame_gradient:
            return RunEnded(Status.GRADIENT_MISMATCH)
        return RunEnded(otherwise if self._was_finite else Status.NON_FINITE)


@dataclass(frozen=True, kw_only=True)
class _Backtracking(LineSearch):
    shrink: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shrink is not None:
            number("shrink", self.shrink, 0, 1, strict=True)

    @abstractmethod
    def _allowances(self, path: Path) -> _Allowances:
        """References are kept relative to f, so they stay exact when f itself is flat."""

    def _start(self, path: Path) -> _Search:
        allowances, rounding = self._allowances(path), self._rounding(path)
        change: float = None  # type: ignore[assignment]  # a generator is first sent None

        def search(step: float) -> Point:
            nonlocal change
            allowance, rejections = allowances.send(change), None
            if path.here.yy == 0:  # no curvature was seen, so this trial is a guess and must pay
                allowance = 0.0
            for _ in range(_MOST_TRIALS):
                trial = path.at(step)
                change, flat = path.change(trial, rounding)
                if rejections and (trial.slope == 0 or (flat and rejections.blame_gradient)):
                    raise rejections.failure(Status.STALLED)
                passes = -math.inf < change <= allowance - self.decrease * abs(trial.slope)
                if passes and path.complete(trial).is_finite:
                    return trial
                rejections = rejections or _Rejections(path)
                rejections.reject(trial, change)
                step *= self.shrink or _parabola(trial, change)
                del trial  # its vectors make room for the next
            assert rejections is not None
            raise rejections.failure(Status.LINE_SEARCH_FAILED)

        return search


def _parabola(trial: Point, change: float) -> float:
    """Where the parabola through what is known has its minimum, as a fraction of the trial step."""
    if not (trial.is_finite and change > trial.slope):
        return 0.1
    return min(max(trial.slope / (trial.slope - change) / 2, 0.1), 0.5)


@dataclass(frozen=True)
class Armijo(_Backtracking):
    """Monotone backtracking (Armijo 1966). Its name is ``"armijo"``.

    Parameters
    ----------
    shrink : float, optional
        A keyword of every backtracking search: the factor on a rejected step. By default a
        parabola chooses it between 0.1 and 0.5.
    """

    def _allowances(self, path: Path) -> _Allowances:
        while True:
            yield 0.0


@dataclass(frozen=True)
class GLL(_Backtracking):
    """Backtracking to the largest recent value (Grippo, Lampariello and Lucidi 1986): ``"gll"``.

    Parameters
    ----------
    memory : int
        How many values count, the current one included.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        store_counts(self, memory=1)

    def _allowances(self, path: Path) -> _Allowances:
        recent = [0.0]
        while True:
            change = yield max(recent)
            recent = [*(value - change for value in recent), 0.0][-self.memory :]


@dataclass(frozen=True)
class DaiFletcher(_Backtracking):
    """A reference that falls only when progress stops (Dai and Fletcher 2005): ``"dai-fletcher"``.

    Parameters
    ----------
    patience : int
        After this many iterations without a new lowest value, the reference falls to the largest
        value among them.
    """

    patience: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        store_counts(self, patience=1)

    def _allowances(self, path: Path) -> _Allowances:
        reference = best = candidate = 0.0
        waited = 0
        while True:
            change = yield reference
            reference, best, candidate = reference - change, best - change, candidate - change
            if best > 0:
                best, candidate, waited = 0.0, 0.0, 0
            else:
                candidate, waited = max(candidate, 0.0), waited + 1
                if waited == self.patience:
                    reference, candidate, waited = candidate, 0.0, 0


@dataclass(frozen=True)
class ZhangHager(_Backtracking):
    """Backtracking to a mean of past values (Zhang and Hager 2004): ``"zhang-hager"``.

    Parameters
    ----------
    eta : float
        The weight that the past keeps at each iteration: 0 is monotone, and 1 the plain mean.
    """

    eta: float = 0.85

    def __post_init__(self) -> None:
        super().__post_init__()
        number("eta", self.eta, 0, 1)

    def _allowances(self, path: Path) -> _Allowances:
        reference, weight = 0.0, 1.0
        while True:
            change = yield reference
            past = self.eta * weight
            reference, weight = past * (reference - change) / (past + 1), past + 1


@dataclass(frozen=True)
class Sweep(_Backtracking):
    """Backtracking to the value at the start of an LMSD sweep (Fletcher 2012): ``"sweep"``."""

    def _allowances(self, path: Path) -> _Allowances:
        reference = 0.0
        while True:
            change = yield reference
            reference = reference - change if path.move.continues_sweep else 0.0


class _End(NamedTuple):
    """An end of a bracket. Its change in f and its slope are relative to the first slope."""

    step: float
    rise: float
    slope: float


_AT_START, _OPEN = _End(0.0, 0.0, 1.0), _End(math.inf, math.nan, math.nan)


class _Bracketing(LineSearch):
    """Finds a decrease where the slope is sigma times the first, give or take tau."""

    _measures_rejects = False
    """Whether the slope at a rejected trial is used, where it costs nothing."""

    @abstractmethod
    def _next_trial(self, low: _End, high: _End, sigma: float) -> float:
        """A step within the bracket, which may still be open."""

    def _search(self, path: Path, step: float, sigma: float, tau: float) -> Point:
        low, high, low_slope = _AT_START, _OPEN, 0.0
        best_step, best_change, rejections = 0.0, 0.0, None
        for trials in range(1, _MOST_TRIALS):
            trial = path.at(step)
            change, flat = path.change(trial, self._rounding(path))
            if flat and rejections and rejections.blame_gradient:
                break
            if trial.slope == 0:  # too short to move x
                low = _End(step, -step, 1.0)
            elif (
                -math.inf < change <= self.decrease * trial.slope < 0
                and path.complete(trial).is_finite
            ):
                slope = trial.end_slope / trial.slope
                # A longer step is pointless once bounds keep the move from growing.
                is_blocked = (
                    high is _OPEN and trial.slope >= 1.05 * low_slope and not path.region.is_free
                )
                if abs(slope - sigma) <= tau or is_blocked or trial.norm == 0:
                    return trial
                if change < best_change:
                    best_step, best_change = step, change
                end = _End(step, -step * (change / trial.slope), slope)
                low, high = (end, high) if slope > sigma else (low, end)
                low_slope = trial.slope
            else:
                rejections = rejections or _Rejections(path)
                rejections.reject(trial, change)
                slope = 2 * change / trial.slope - 1  # the slope that a parabola would have here
                if self._measures_rejects and path.objective.is_joint and trial.is_finite:
                    slope = path.complete(trial).end_slope / trial.slope
                high = _End(
                    step, -step * (change / trial.slope) if trial.slope < 0 else math.nan, slope
                )
            if trials >= _ENOUGH_TRIALS and (best_step or low.step):
                break
            step = self._next_trial(low, high, sigma)
            del trial  # its vectors make room for the next
        if best_step:
            return path.complete(path.at(best_step))
        otherwise = Status.STALLED if low.step else Status.LINE_SEARCH_FAILED
        raise rejections.failure(otherwise) if rejections else RunEnded(otherwise)


@dataclass(frozen=True)
class Wolfe(_Bracketing):
    """A decrease, and a slope that has flattened (the strong conditions of Wolfe): ``"wolfe"``.

    Trials come from a cubic through the ends of a bracket. If 20 of them find no such step, the
    lowest is taken.

    Parameters
    ----------
    curvature : float
        The largest magnitude of the slope at the step, as a fraction of that at the start.
    """

    curvature: float = 0.9

    _measures_rejects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        number("curvature", self.curvature, self.decrease, 1, strict=True)

    def _start(self, path: Path) -> _Search:
        return lambda step: self._search(path, step, 0.0, self.curvature)

    def _next_trial(self, low: _End, high: _End, sigma: float) -> float:
        if high is _OPEN:
            return 10 * low.step
        # Nocedal and Wright (2006), (3.59).
        width = high.step - low.step
        d1 = -low.slope - high.slope - 3 * (high.rise - low.rise) / width if width else math.nan
        square = d1 * d1 - low.slope * high.slope
        d2 = math.sqrt(square) if 0 <= square < math.inf else math.nan
        part = 1 - (d2 - d1 - high.slope) / (low.slope - high.slope + 2 * d2 or math.nan)
        part = min(max(part, 0.1 if low.step else 0.02), 0.6) if math.isfinite(part) else 0.1
        return low.step + width * part


@dataclass(frozen=True)
class Shortened(_Bracketing):
    """Stop short of the minimum along the line (Dai and Yuan 2003, (5.2)-(5.3)): ``"shortened"``.

    A step is accepted when the slope there is between sigma - tau and sigma + tau times the slope
    at the start. The paper does not say how trials are chosen. If 20 of them find no such step,
    the lowest is taken.

    Parameters
    ----------
    windows : tuple of (sigma, tau)
        Used in turn. ``((0, 0.1),)`` asks what ``Wolfe(0.1)`` does.
    first_trial : float, optional
        A fixed first trial for every search, in place of the method's own.
    """

    windows: tuple[tuple[float, float], ...] = ((0.2, 0.15),)
    first_trial: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        count("the number of windows", len(self.windows), 1)
        for sigma, tau in self.windows:
            number("tau", tau, 0, 1 - number("sigma", sigma, 0, 1), strict=True)
        if self.first_trial is not None:
            number("first_trial", self.first_trial, strict=True)

    def _start(self, path: Path) -> _Search:
        windows = cycle(self.windows)
        return lambda step: self._search(
            path, self.first_trial / path.move.unit if self.first_trial else step, *next(windows)
        )

    def _next_trial(self, low: _End, high: _End, sigma: float) -> float:
        if high is _OPEN:
            growth = (1 - sigma) / (1 - low.slope) if low.slope < 1 else math.inf
            return low.step * min(max(growth, 1.1), 10)
        part = (low.slope - sigma) / (low.slope - high.slope) if high.slope < sigma else 0.1
        return low.step + (high.step - low.step) * min(max(part, 0.1), 0.9)
