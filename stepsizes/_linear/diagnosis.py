"""Finding out what is wrong with A or M, once a run has gone astray."""

import math

from stepsizes._status import Status
from stepsizes.operators._arrays import Array
from stepsizes.operators._engines import System
from stepsizes.operators._internal import asymmetry


def asymmetric_operator(system: System) -> str | None:
    """The name of an operator that a probe finds asymmetric. A probe costs two products."""
    for name, action in (("A", system.A), ("M", system.M)):
        if action is None or action.is_symmetric:
            continue
        if asymmetry(action, system.vectors) > math.sqrt(system.vectors.eps):
            return name
    return None


def lack_of_curvature(system: System, Ad: Array, dd: float, largest_eigenvalue: float) -> Status:
    """Why d.Ad <= 0: a semidefinite matrix sends d to nothing; an indefinite one does not."""
    vectors = system.vectors
    (AdAd,) = vectors.reduce(vectors.dots((Ad, system.precondition(Ad))))
    is_null = math.sqrt(abs(AdAd) / dd) <= 10 * math.sqrt(vectors.eps) * largest_eigenvalue
    return Status.SINGULAR if is_null else Status.NOT_POSITIVE_DEFINITE
