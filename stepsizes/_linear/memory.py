"""What outlives a solve."""

from dataclasses import dataclass, field
from typing import Any

from stepsizes._linear.policy import Work
from stepsizes._linear.projection import Basis
from stepsizes._linear.system import System
from stepsizes.operators._internal import Operand
from stepsizes.operators._preconditioners import BuiltIn, MatrixInfo


@dataclass
class Memory:
    """For one method and one kind of vector. A solve works on a copy, and stores it at its end."""

    A: Operand | None = None
    """That of the last solve. Another one is an update."""
    system: System | None = None
    chosen: str | None = None
    """The preconditioner that `auto` has set up, which is all that a pickle keeps of the system."""
    is_recoverable: bool | None = None
    """Whether probing gives the matrix of the operator; None before an attempt."""
    probing_cost: float = 0.0
    """The matvecs that an attempt takes, if the operator has proved sparse."""
    refused: frozenset[str | None] = frozenset()
    analyses: dict[str, BuiltIn] = field(default_factory=dict)
    """Of the candidates that have not paid yet."""
    sample: MatrixInfo | None = None
    total: Work = Work()
    work: Work = Work()
    """Since the last switch."""
    reviewed: Work = Work()
    """That, as it was at the last review."""
    fresh: Work = Work()
    """With the preconditioner as it was when last built."""
    excess: float = 0.0
    """The iterations beyond that rate, since it last got values."""
    is_refreshed: bool = False
    """Whether it has got values since it was built."""
    reasons: tuple[str, ...] = ()
    basis: Basis = Basis()
    spares: list[Any] = field(default_factory=list)
    """Where an engine may leave its workspace for the next solve."""


Memories = dict[Any, Memory]
