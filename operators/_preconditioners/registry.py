"""The built-in preconditioners by name, and the handle by which a solver holds one."""

from typing import NamedTuple

from stepsizes.operators._arrays import Vectors
from stepsizes.operators._engines import BoundOperator
from stepsizes.operators._preconditioners.base import Hints, Preconditioner
from stepsizes.operators._preconditioners.cholesky.operator import Cholesky
from stepsizes.operators._preconditioners.convolution import Convolution
from stepsizes.operators._preconditioners.costs import Cost, CostTable
from stepsizes.operators._preconditioners.info import MatrixInfo
from stepsizes.operators._preconditioners.jacobi import Jacobi
from stepsizes.operators._preconditioners.multigrid.operator import Multigrid
from stepsizes.operators._preconditioners.nystrom import Nystrom

_CLASSES: tuple[type[Preconditioner], ...] = Jacobi, Multigrid, Cholesky, Nystrom, Convolution
_BY_NAME = {kind._name: kind for kind in _CLASSES}
NAMES = tuple(_BY_NAME)


def estimates(info: MatrixInfo, table: CostTable) -> dict[str, Cost]:
    """The costs of those that may be chosen unasked."""
    return {name: cost for name, kind in _BY_NAME.items() if (cost := kind._estimate(info, table))}


class Requirements(NamedTuple):
    """What a solver must provide before a set-up."""

    entries: bool
    """The matrix of an operator that does not give it."""
    kernels: bool


def checked_name(name: str) -> str:
    """The name of a preconditioner, or an error."""
    if name not in _BY_NAME:
        raise ValueError(f"M={name!r} is not a preconditioner; the names are {NAMES}.")
    return name


def requirements(name: str, A: BoundOperator) -> Requirements:
    """Those of the preconditioner called `name`."""
    kind = _BY_NAME[name]
    is_served = A.matrix or kind._needs == "matvecs"
    is_served = is_served or (kind._needs == "diagonal" and A.diagonal() is not None)
    return Requirements(not is_served, kind._uses_kernels)


class BuiltIn(NamedTuple):
    """A preconditioner in some stage of its set-up. A further stage makes a new one."""

    name: str
    operator: Preconditioner
    nmatvec: int = 0
    """The matvecs that the last stage took."""
    is_indefinite: bool = False
    """Whether the set-up has shown that A is not positive semidefinite."""

    @classmethod
    def analyzed(cls, name: str, A: BoundOperator, vectors: Vectors, hints: Hints) -> "BuiltIn":
        """After the stage for the pattern."""
        operator = object.__new__(_BY_NAME[name])  # a public constructor would check and copy A
        with vectors.ranks.agreeing():
            operator._analyze(A, vectors, hints)
        return cls(name, operator, operator._nmatvec)

    def updated(self, A: BoundOperator, vectors: Vectors) -> "BuiltIn":
        """After the stage for the values, which may be repeated."""
        operator = self.operator._updated(A, vectors)
        return BuiltIn(self.name, operator, operator._nmatvec, operator._is_indefinite)

    @property
    def is_useful(self) -> bool:
        """Whether the set-up has shown nothing that speaks against it."""
        return not (self.is_indefinite or self.operator._is_useless)

    @property
    def is_direct(self) -> bool:
        """Whether it is the inverse of the matrix whose values it has."""
        return self.operator._is_direct

    @property
    def is_approximate(self) -> bool:
        """Whether it is dear to set up, and still serves a matrix that has changed a little."""
        return not self.is_direct and self.operator._needs != "diagonal"

    def cost(self, info: MatrixInfo, table: CostTable) -> Cost | None:
        """The best estimate that there now is."""
        return self.operator._cost(info, table)

    def bind(self, vectors: Vectors) -> BoundOperator:
        """Make it ready for a run."""
        with vectors.ranks.agreeing():
            return self.operator._bind(vectors, "M", False)
