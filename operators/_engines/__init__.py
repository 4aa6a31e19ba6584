"""Engines take the steps of a linear solve, all behind one seam."""

from stepsizes.operators._engines.action import Action, scaling
from stepsizes.operators._engines.choice import iterates_for, vectors_for
from stepsizes.operators._engines.seam import Iterates, Products, System

__all__ = ["Action", "Iterates", "Products", "System", "iterates_for", "scaling", "vectors_for"]
