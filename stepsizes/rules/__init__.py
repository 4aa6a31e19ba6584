"""Step-size rules. Pass one, or your own subclass of `Rule`, as ``method``."""

from stepsizes.rules._adaptive import ABB, BBQ, ABBbon, ABBmin
from stepsizes.rules._alignment import ACS, CS, DY, SDA, SDC, yuan_step
from stepsizes.rules._base import Curvature, Rule, Run
from stepsizes.rules._cauchy import AM, AS, MG, SD, SS1, SS2
from stepsizes.rules._lmsd import LMSD
from stepsizes.rules._safeguarded import SafeguardedBB
from stepsizes.rules._search_free import AdaBB, AdaPG, AdGD, BBstab, Polyak, Silver
from stepsizes.rules._spectral import GA, Chebyshev
from stepsizes.rules._two_point import BB1, BB2, Retard

__all__ = [
    "ABB",
    "ACS",
    "AM",
    "AS",
    "BB1",
    "BB2",
    "BBQ",
    "CS",
    "DY",
    "GA",
    "LMSD",
    "MG",
    "SD",
    "SDA",
    "SDC",
    "SS1",
    "SS2",
    "ABBbon",
    "ABBmin",
    "AdGD",
    "AdaBB",
    "AdaPG",
    "BBstab",
    "Chebyshev",
    "Curvature",
    "Polyak",
    "Retard",
    "Rule",
    "Run",
    "SafeguardedBB",
    "Silver",
    "yuan_step",
]
