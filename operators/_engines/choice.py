"""Which implementation serves a run."""

from stepsizes.operators._arrays import NUMPY, Array, Ranks, Space, Vectors, available_cores
from stepsizes.operators._engines import cpu
from stepsizes.operators._engines.action import Action
from stepsizes.operators._engines.array_api import ComposedIterates
from stepsizes.operators._engines.seam import Iterates, System


def vectors_for(space: Space, template: Array, ranks: Ranks, workers: int | None) -> Vectors:
    """The fastest implementation for vectors like `template`."""
    if workers is None:
        workers = 1 if type(ranks) is not Ranks else available_cores()
    if space.backend is NUMPY and cpu.pays_off(template.shape[0]):
        from stepsizes.operators._engines.cpu.vectors import FusedVectors

        return FusedVectors(space, template, ranks, workers)
    return Vectors(space, template, ranks, workers)


def iterates_for(system: System, sides: int) -> Iterates:
    """An implementation on the sweep kernel where one applies, or else the composed one."""
    A, M, vectors = system.A, system.M, system.vectors
    is_fusable = vectors.in_place and vectors.ranks.count == 1 and (A.layout or A.borrow)
    if not is_fusable or (M and not _is_positive_diagonal(M, vectors)):
        return ComposedIterates(system, sides)
    from stepsizes.operators._engines.cpu.iterates import OnePassIterates, TwoPassIterates

    diagonal = M and M.diagonal()
    if A.layout:
        return OnePassIterates(system, sides, A.layout, diagonal)
    return TwoPassIterates(system, sides, diagonal)


def _is_positive_diagonal(M: Action, vectors: Vectors) -> bool:
    if not M.is_diagonal:
        return False
    diagonal = M.diagonal()
    return bool(diagonal.real.min() > 0 and not (vectors.is_complex and diagonal.imag.any()))
