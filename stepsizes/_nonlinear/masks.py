"""Questions about a Boolean vector that all ranks must answer alike."""

from stepsizes.operators._arrays import Array, Vectors


def anywhere(vectors: Vectors, mask: Array) -> bool:
    """Whether any entry is true, on any rank."""
    return vectors.reduce([vectors.xp.count_nonzero(mask)])[0] > 0
