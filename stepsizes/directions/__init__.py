"""Methods of `stepsizes.minimize` that change the direction. Pass one as ``method``."""

from stepsizes.directions._diagonal import MDGrad, QuasiCauchy, Quotient, TMDGrad
from stepsizes.directions._lbfgs import LBFGS, DiagonalLBFGS

__all__ = ["LBFGS", "DiagonalLBFGS", "MDGrad", "QuasiCauchy", "Quotient", "TMDGrad"]
