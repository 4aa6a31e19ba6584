"""The processes that share a run: one, or the ranks of an MPI communicator."""

import pickle
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property
from typing import Any

import numpy as np

_NOTHING = nullcontext()
_SET_UP_TAG = 22250
_SPARE: list[Any] = []


class Ranks:
    """One process, which has nothing to exchange."""

    count, rank, leader = 1, 0, True
    comm: Any = None

    def combine(self, values: list[float], maxima: int) -> list[float]:
        """Sum `values` over the ranks, except for the last `maxima`, which take the largest."""
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, in rank order. Too slow for use in an iteration."""
        return [value]

    def delivered(
        self, parts: dict[int, Any], senders: Iterable[int] | None = None
    ) -> dict[int, Any]:
        """Send each of these ranks its part, and return ours in the order of their `senders`.

        It is faster if those are known. Like `gather`, it is for a set-up.
        """
        return {}

    @property
    def on_this_machine(self) -> int:
        """How many ranks share our memory. The first call is collective."""
        return 1

    def have_all_met(self, error: Exception) -> bool:
        """Whether every rank is raising for the same cause, so that all may go on together."""
        return True

    def defer(self, error: Exception) -> None:
        """Raise an error from the user's code, once every rank can do so too."""
        raise error

    def agreeing(self) -> AbstractContextManager[None]:
        """A block that raises on all ranks if it does on one.

        It may communicate only by this object's `gather` and `delivered`, which carry the error.
        """
        return _NOTHING

    def guarded(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The user's function, whose error also reaches ranks that wait in its ``A @ u``."""
        return function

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
            self.gather(None)  # which raises the error
        largest = everyone[sums:-1].reshape(maxima, self.count).max(axis=1)
        return [*everyone[:sums].tolist(), *largest.tolist()]

    def gather(self, value: Any) -> list[Any]:
        error, self._error = self._error, None
        kinds = (own for own in (TypeError, ValueError, MemoryError) if isinstance(error, own))
        report = error and (next(kinds, RuntimeError), f"{type(error).__name__}: {error}")
        values, reports = zip(*self.comm.allgather((value, report)), strict=True)
        for rank, report in enumerate(reports):
            if report:
                error = error or report[0](f"Rank {rank} failed with {report[1]}")
                vars(error)["_ranks_that_raise_it"] = self.count
                raise error
        return list(values)

    def delivered(
        self, parts: dict[int, Any], senders: Iterable[int] | None = None
    ) -> dict[int, Any]:
        # What can fail is done before the gather, after which no rank may leave the others waiting.
        pickled = {rank: pickle.dumps(own, pickle.HIGHEST_PROTOCOL) for rank, own in parts.items()}
        self.gather(None)
        if senders is None:
            each = self.comm.alltoall([pickled.get(rank) for rank in range(self.count)])
            received = {rank: own for rank, own in enumerate(each) if own}
        else:
            requests = [self.comm.isend(own, rank, _SET_UP_TAG) for rank, own in pickled.items()]
            received = {rank: self.comm.recv(None, rank, _SET_UP_TAG) for rank in senders}
            for request in requests:
                request.wait()
        return {rank: pickle.loads(own) for rank, own in received.items()}

    @cached_property
    def on_this_machine(self) -> int:
        return self.gather(name := socket.gethostname()).count(name)

    def have_all_met(self, error: Exception) -> bool:
        return vars(error).get("_ranks_that_raise_it") == self.count

    def defer(self, error: Exception) -> None:
        self._error = self._error or error

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.have_all_met(error):
                raise
            self.defer(error)
        self.gather(None)

    def guarded(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def agreed(x: Any) -> Any:
            # Each such product begins with a gather on the private communicator.
            with ranks_of(self.comm.Get_attr(_key())).agreeing():
                return function(x)

        return agreed

    def require_same(self, **settings: Any) -> None:
        shown = self.gather({name: repr(value) for name, value in settings.items()})
        for name in settings:
            if len(values := {own[name] for own in shown}) > 1:
                raise ValueError(f"{name} must be the same on all ranks, but got {sorted(values)}.")


def ranks_of(comm: Any) -> Ranks:
    """The ranks behind a `comm` argument."""
    return Ranks() if comm is None else MpiRanks(comm)


def private_duplicate(comm: Any) -> Any:
    """A communicator on which no message of the user's can meet ours, and that outlives theirs.

    Freeing one is collective, which the garbage collector is not, and MPI has only some thousands.
    So each communicator of the user's has one duplicate, which passes to the next one with the
    same ranks once they have freed theirs.
    """
    duplicate = comm.Get_attr(_key())
    if duplicate is None:
        congruent = sys.modules["mpi4py.MPI"].CONGRUENT
        duplicate = next((own for own in _SPARE if comm.Compare(own) == congruent), None)
        if duplicate is None:
            duplicate = comm.Dup()
            duplicate.Set_attr(_key(), duplicate)
        else:
            _SPARE.remove(duplicate)
        comm.Set_attr(_key(), duplicate)
    return duplicate


@cache
def _key() -> int:
    def keep(comm: Any, key: int, duplicate: Any) -> None:
        _SPARE.append(duplicate)

    return sys.modules["mpi4py.MPI"].Comm.Create_keyval(delete_fn=keep)  # type: ignore[no-any-return]
