"""What a rule is, and what it may ask of a run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple


class Curvature(NamedTuple):
    """Three inner products along a direction d, with H the Hessian. All are positive.

    With a preconditioner they are taken in its metric. Where they would overflow or underflow,
    d is rescaled, which changes neither step.

    Attributes
    ----------
    dd, dHd, HdHd : float
        The inner products d.d, d.Hd and Hd.Hd.
    """

    dd: float
    dHd: float
    HdHd: float

    @property
    def long(self) -> float:
        """The step that minimises f along d: d.d / d.Hd."""
        return self.dd / self.dHd

    @property
    def short(self) -> float:
        """The step that minimises the gradient's norm along d: d.Hd / Hd.Hd."""
        return self.dHd / self.HdHd


class Run(ABC):
    """A rule's view of the run that it steers. The loops implement it; rules only read it.

    Attributes
    ----------
    last_step : float
        The step last taken, which a line search may have shortened.
    spectrum : tuple of float
        The least and the greatest Rayleigh quotient of the Hessian that the run has met, or
        (inf, 0) before any. Reading it costs nothing.
    is_proximal : bool
        Whether each step is followed by a projection or a prox.
    """

    last_step: float = math.nan
    spectrum: tuple[float, float] = (math.inf, 0.0)
    is_proximal: bool = False

    @property
    @abstractmethod
    def first_step(self) -> float:
        """The user's first step, or else a safe one. After a restart, the loop's fallback."""

    @property
    def now(self) -> Curvature:
        """The curvature along the current gradient: Cauchy and minimal-gradient steps."""
        raise self._unavailable("the curvature along the current gradient")

    @property
    @abstractmethod
    def last(self) -> Curvature:
        """The curvature along the previous direction: the two Barzilai-Borwein steps."""

    @property
    @abstractmethod
    def reduction(self) -> float:
        """The reduction of the gradient's norm that is still needed."""

    @property
    def value(self) -> float:
        """The current f, with any regulariser. Only `minimize` has one."""
        raise self._unavailable("the value of f")

    @property
    def gradient_norm(self) -> float:
        """The length of the current gradient; with a preconditioner M, the root of g.Mg."""
        raise self._unavailable("the gradient's norm")

    def probe(self) -> float:
        """The Cauchy step along H g, where g is the gradient. It costs one more matvec."""
        raise self._unavailable("Hessian-vector products")

    def gram(self, count: int) -> tuple[Any, list[float]]:
        """The Gram matrix of up to `count` past gradients and the current one, oldest first.

        Returns it with the steps that were taken from the past ones. `Rule.gradients_kept` is
        the limit on `count`.
        """
        raise self._unavailable("past gradients")

    def sweep(self, steps: Iterable[float], interrupt: bool = True) -> Generator[float, None, int]:
        """Yield `steps` as one sweep, and return how many were taken.

        With `interrupt`, it ends early if the gradient grows or the line search backtracks.
        """
        taken = 0
        for step in steps:
            yield step
            taken += 1
            if interrupt and self._had_setback():
                break
        return taken

    def _had_setback(self) -> bool:
        return False

    def _unavailable(self, what: str) -> Exception:
        return ValueError(f"This method needs {what}, which this run cannot give.")

    def _observe(self, lowest: float, highest: float) -> None:
        lo, hi = self.spectrum
        if lowest < lo or highest > hi:
            self.spectrum = min(lo, lowest), max(hi, highest)


class Rule(ABC):
    """A step-size rule: frozen settings, and a generator of step lengths.

    A rule keeps no state between runs, and a restart is a new generator. The same object serves
    `solve`, `minimize` and `root`.

    Attributes
    ----------
    needs_line_search : bool
        If false, `minimize` takes the steps as they are by default, and waits for a new lowest
        point however long that takes.

    Examples
    --------
    >>> import math, numpy as np, stepsizes as ss
    >>> class GeometricMean(ss.rules.Rule):
    ...     def steps(self, run):
    ...         yield run.first_step
    ...         while True:
    ...             yield math.sqrt(run.last.long * run.last.short)
    >>> ss.solve(np.diag([1.0, 5.0, 9.0]), np.ones(3), method=GeometricMean()).success
    True
    """

    needs_line_search: ClassVar[bool] = True

    @abstractmethod
    def steps(self, run: Run) -> Iterator[float]:
        """Yield a positive step length for each iteration."""

    @property
    def gradients_kept(self) -> int:
        """The largest count that the rule will pass to `Run.gram`."""
        return 0


def next_step(steps: Iterator[float], rule: Any) -> float:
    """Ask a rule's generator for a step, and refuse what no loop could take."""
    step = next(steps, None)
    if step is None:
        raise ValueError(f"{type(rule).__name__}.steps ran out; it must keep yielding steps.")
    if not step >= 0:
        raise ValueError(f"{type(rule).__name__}.steps yielded {step}; steps must be positive.")
    return float(step)


def no_previous_step() -> Exception:
    """The error for a rule that looks back before there is anything to see."""
    return ValueError("run.last does not exist before the first step: yield run.first_step first.")


def in_units(dd: float, dHd: float, HdHd: float, unit: float) -> Curvature:
    """The curvature of a rescaled problem, whose step 1 is the user's step `unit`."""
    return Curvature(dd * unit, dHd, HdHd / unit)
