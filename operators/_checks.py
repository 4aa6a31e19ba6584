"""Probes of an operator that can only be multiplied with."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepsizes.operators._adapters import adapt_like, outside_a_solve
from stepsizes.operators._arrays import Array, Vectors
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._functions import ComplexOutputError

_LANCZOS_ITERATIONS = 60
# The Ritz value of a null vector comes out some roundings away from zero, on either side.
_NULL_EPS = 32


@dataclass(frozen=True)
class OperatorReport:
    """What `check_operator` found. It is true if all three properties held.

    Attributes
    ----------
    linear, symmetric, positive_definite : bool
        Whether each probe passed. A failure is a proof; a pass is evidence.
    message : str
        What failed, and by how much.
    """

    linear: bool
    symmetric: bool
    positive_definite: bool
    message: str

    def __bool__(self) -> bool:
        return self.linear and self.symmetric and self.positive_definite


def check_operator(A: Any, like: Any = None) -> OperatorReport:
    """Probe an operator for linearity, symmetry and positive definiteness.

    It takes about 65 matvecs. Definiteness is judged by 60 Lanczos iterations, which can miss a
    negative eigenvalue that is tiny beside the largest. An eigenvalue within rounding of zero
    counts as zero.

    Parameters
    ----------
    A : matrix, operator or function
        Anything that `stepsizes.solve` takes.
    like : array, optional
        A vector of the shape, type and backend that `A` acts on, such as ``b``. A plain
        function needs it.

    Returns
    -------
    OperatorReport

    Examples
    --------
    >>> import numpy as np, stepsizes as ss
    >>> report = ss.operators.check_operator(np.cumsum, like=np.ones(5))
    >>> report.linear, report.symmetric
    (True, False)
    """
    operator = adapt_like(A, like)

    def report(dtype: str | None) -> OperatorReport:
        with outside_a_solve(operator, like, dtype) as vectors:
            return _report(operator._bind(vectors, "A", check=False), vectors)

    try:
        return report(None)
    except ComplexOutputError:
        return report("complex")


def _report(bound: BoundOperator, vectors: Vectors) -> OperatorReport:
    skew, gap = probe(bound, vectors)
    if not math.isfinite(skew + gap):
        return OperatorReport(False, False, False, "A returns NaN or infinity.")
    lowest = _lowest_ritz_ratio(bound, vectors)
    tolerance, zero = math.sqrt(vectors.eps), _NULL_EPS * vectors.eps
    findings = [
        (gap <= tolerance, f"not linear: A(a u + b v) is {gap:.1g} away from a A u + b A v"),
        (skew <= tolerance, f"not symmetric: u.Av is {skew:.1g} away from v.Au"),
        (lowest > zero, f"not positive definite: v.Av / v.v reaches {lowest:.1g} |A|"),
    ]
    faults = "; it is ".join(text for passed, text in findings if not passed)
    message = f"A is {faults}." if faults else "A looks linear, symmetric and positive definite."
    return OperatorReport(findings[0][0], findings[1][0], findings[2][0], message)


def _signed(vectors: Vectors, seed: int) -> Array:
    u = vectors.random(seed) - 1.5
    return u + 1j * (vectors.random(seed + 100) - 1.5) if vectors.is_complex else u


def probe(bound: BoundOperator, vectors: Vectors) -> tuple[float, float]:
    """How far u.Av is from v.Au, and A(a u + b v) from a Au + b Av, for their usual sizes."""
    u, v = _signed(vectors, 3), _signed(vectors, 4)
    factor = -1.5 + 0.5j if vectors.is_complex else -1.5
    Au, Av, of_both = vectors.control.map(bound.exact, [u, v, 3 * u + factor * v])
    forward, backward = vectors.reduce(vectors.dots((u, Av), (v, Au)))
    usual = vectors.norm(Au) + vectors.norm(Av)  # the entries of u and v are of order 1
    combined = 3 * Au + factor * Av
    gap = vectors.norm(of_both - combined)
    ratio = vectors.control.ratio
    return ratio(abs(forward - backward), usual), ratio(gap, vectors.norm(combined))


def _lowest_ritz_ratio(bound: BoundOperator, vectors: Vectors) -> float:
    """The lowest Ritz value of a short Lanczos run, relative to the largest in magnitude."""
    from scipy.linalg import eigvalsh_tridiagonal

    previous, v = vectors.zeros(), _signed(vectors, 5)
    diagonal: list[float] = []
    beside = [vectors.norm(v)]
    for _ in range(min(_LANCZOS_ITERATIONS, vectors.total_size)):
        (v,) = vectors.settle(v / beside[-1])
        w = bound.exact(v) - beside[-1] * previous
        diagonal += vectors.reduce(vectors.dots((v, w)))
        previous, v = v, w - diagonal[-1] * v
        beside.append(vectors.norm(v))
        if not math.sqrt(vectors.eps) * abs(diagonal[-1]) < beside[-1] < math.inf:
            break
    if not diagonal or not np.isfinite(diagonal).all():
        return math.nan if diagonal else 1.0
    values = eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0] / max(np.abs(values).max(), vectors.tiny))
