"""The result of a traced solve."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from stepsizes._linear.report import Remark
from stepsizes._result import Result
from stepsizes._status import Status, sentences
from stepsizes.operators._arrays import Array
from stepsizes.operators._preconditioners import NAMES

_NUMBERS = "success", "nit", "nmatvec", "residual_norm", "error_estimate"
_LEAVES = "x", *_NUMBERS, "_status", "_remark", "_choice"
CHOICES = None, None, *NAMES
"""The preconditioners of the host by number. 0 means that the host took no part."""


class Outcome(NamedTuple):
    """Why a solve ended, and its counts."""

    status: Any
    remark: Any
    nit: Any
    nmatvec: Any
    norm: Any
    error: Any
    """That of the residual, and the estimate for x."""
    choice: Any = 0
    """A place in `CHOICES`."""


class TracedResult(Result):
    """Its numbers are arrays. `status` and `message` can be read once those have values."""

    _status: Array
    _remark: Array
    _choice: Array
    _compiled_preconditioner: str | None

    @property
    def preconditioner(self) -> str | None:
        """That of the host if it took part, and otherwise that of the compiled loop."""
        choice = int(np.max(self._choice))
        return CHOICES[choice] if choice else self._compiled_preconditioner

    @property
    def status(self) -> Status:
        """That of the worst member of a batch."""
        return list(Status)[int(np.max(self._status))]

    @property
    def statuses(self) -> Array:
        """Those of the members of a stack or a batch."""
        return np.array(list(Status), object)[self._status] if np.ndim(self._status) else None

    @property
    def message(self) -> str:
        """The same in words."""
        return sentences(self.status.message, list(Remark)[int(np.max(self._remark))].value)

    def __repr__(self) -> str:
        try:
            return super().__repr__()
        except TypeError:
            return "<Result, being traced>"


def flattened(result: TracedResult) -> tuple[list[Array], Hashable]:
    """Its arrays, and the rest."""
    return [getattr(result, name) for name in _LEAVES], result._compiled_preconditioner


def built(preconditioner: str | None, leaves: Any) -> TracedResult:
    """The reverse."""
    result, named = object.__new__(TracedResult), zip(_LEAVES, leaves, strict=True)
    vars(result).update(named, method="cg", _compiled_preconditioner=preconditioner)
    return result
