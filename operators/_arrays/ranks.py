"""The processes that share a run: one, or the ranks of an MPI communicator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

_NOTHING = nullcontext()


class Ranks:
    """One process, which has nothing to exchange."""

    count = 1
    leader = True

    def combine(self, values: list[float], maxima: int) -> list[float]:
        """Sum `values` over the ranks, except for the last `maxima`, which take the largest."""
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, in rank order. Too slow for use in an iteration."""
        return [value]

    def defer(self, error: Exception) -> None:
        """Raise an error from the user's code, once every rank can do so too."""
        raise error

    def agreeing(self) -> AbstractContextManager[None]:
        """A block without communication; if it raises on one rank, it raises on all."""
        return _NOTHING

    def require_same(self, **settings: Any) -> None:
        """Refuse settings that differ between ranks, which would then stop at different times."""


class MpiRanks(Ranks):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, but got {type(comm).__name__}.")
        self.comm, self.count, self.rank = comm, comm.Get_size(), comm.Get_rank()
        self.leader = self.rank == 0
        self._error: Exception | None = None

    def combine(self, values: list[float], maxima: int) -> list[float]:
        # One all-reduce carries the sums, a slot for each rank's maxima, and an error flag.
        sums = len(values) - maxima
        mine = np.zeros(sums + maxima * self.count + 1)
        mine[:sums], mine[-1] = values[:sums], self._error is not None
        mine[sums + self.rank : -1 : self.count] = values[sums:]
        everyone = np.empty_like(mine)
        self.comm.Allreduce(mine, everyone)
        if everyone[-1]:
            self._raise_everywhere()
        largest = everyone[sums:-1].reshape(maxima, self.count).max(axis=1)
        return [*everyone[:sums].tolist(), *largest.tolist()]

    def gather(self, value: Any) -> list[Any]:
        return list(self.comm.allgather(value))

    def defer(self, error: Exception) -> None:
        self._error = self._error or error

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.defer(error)
        self._raise_everywhere()

    def require_same(self, **settings: Any) -> None:
        shown = self.gather({name: repr(value) for name, value in settings.items()})
        for name in settings:
            if len(values := {own[name] for own in shown}) > 1:
                raise ValueError(f"{name} must be the same on all ranks, but got {sorted(values)}.")

    def _raise_everywhere(self) -> None:
        error, self._error = self._error, None
        kind = next((k for k in (TypeError, ValueError) if isinstance(error, k)), RuntimeError)
        reports = self.gather(error and (kind, f"{type(error).__name__}: {error}"))
        if error:
            raise error
        for rank, report in enumerate(reports):
            if report:
                raise report[0](f"Rank {rank} failed with {report[1]}")


def ranks_of(comm: Any) -> Ranks:
    """The ranks behind a `comm` argument."""
    return Ranks() if comm is None else MpiRanks(comm)
