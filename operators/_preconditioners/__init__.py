"""The library's own preconditioners."""

from stepsizes.operators._preconditioners.named import NAMES, jacobi_if_useful, named

__all__ = ["NAMES", "jacobi_if_useful", "named"]
