"""Why a run ended."""

from enum import Enum


class ConvergenceWarning(RuntimeWarning):
    """A run failed, for a reason other than the user's own limit or callback."""


class Status(Enum):
    """The reason that a run ended. Members are listed from best to worst.

    Examples
    --------
    >>> import stepsizes as ss
    >>> ss.solve([[2.0]], [1.0]).status is ss.Status.CONVERGED
    True
    """

    CONVERGED = "converged"
    CALLBACK = "callback"
    MAX_ITERATIONS = "max_iterations"
    MAX_EVALUATIONS = "max_evaluations"
    STALLED = "stalled"
    LINE_SEARCH_FAILED = "line_search_failed"
    SINGULAR = "singular"
    UNBOUNDED = "unbounded"
    DIVERGED = "diverged"
    GRADIENT_MISMATCH = "gradient_mismatch"
    NOT_SYMMETRIC = "not_symmetric"
    PRECONDITIONER_NOT_POSITIVE_DEFINITE = "preconditioner_not_positive_definite"
    NOT_POSITIVE_DEFINITE = "not_positive_definite"
    NON_FINITE = "non_finite"

    __hash__ = object.__hash__  # Enum's own is written in Python

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]

    def __repr__(self) -> str:
        return f"Status.{self.name}"


KINK = "Is f smooth here? A term with a kink, such as an L1 norm, belongs in regularizer."
_MESSAGES = {
    Status.CONVERGED: "Converged: the stopping test holds at x.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.MAX_ITERATIONS: "Reached the iteration limit. Raise maxiter, or try a preconditioner M.",
    Status.MAX_EVALUATIONS: "Reached the evaluation limit. Raise maxfev, or loosen the tolerance.",
    Status.STALLED: (
        "Stalled: rounding errors keep the tolerance out of reach. Loosen the tolerance (rtol), "
        "or work in higher precision."
    ),
    Status.LINE_SEARCH_FAILED: f"The line search found no acceptable step. {KINK}",
    Status.SINGULAR: (
        "A looks singular, and b is not in its range. Remove the null space from b, fix a "
        "boundary value, or add a small shift to the diagonal."
    ),
    Status.UNBOUNDED: "The function looks unbounded below. Check its sign, or add bounds.",
    Status.DIVERGED: "Diverged: the steps are too long. Try another method, or a line search.",
    Status.GRADIENT_MISMATCH: (
        "The gradient does not match the function: f rises in the direction in which jac says "
        "that it falls. Check jac, and its sign, with stepsizes.check_gradient."
    ),
    Status.NOT_SYMMETRIC: (
        "An operator is not symmetric (Hermitian), or not linear. Probe it with "
        "stepsizes.operators.check_operator, or use stepsizes.root, which needs no symmetry."
    ),
    Status.PRECONDITIONER_NOT_POSITIVE_DEFINITE: (
        "The preconditioner M is not positive definite. It must approximate the inverse of a "
        "positive definite matrix; check its sign, or leave it out."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "A is not positive definite: it has a direction of negative curvature. If it is negative "
        "definite, negate A and b. If it is indefinite, use a direct solver such as SciPy's "
        "spsolve, or for a saddle-point system solve with the Schur complement."
    ),
    Status.NON_FINITE: (
        "A non-finite value (NaN or infinity) appeared. Check the function or operator for "
        "overflow and for arguments outside its domain."
    ),
}


class RunEnded(Exception):
    """Ends a run from deep within a step."""

    def __init__(self, status: Status) -> None:
        self.status = status


def sentences(*parts: str) -> str:
    """A message, from those parts that say something."""
    return " ".join(filter(None, parts))
