"""The entries of a distributed vector that a rank reads but does not own, and their exchange.

Each rank owns consecutive entries. Its extended vector is those, and then its halo.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stepsizes.operators._arrays import Array, Ranks

_TAG = 22249


class Halo:
    """Making one is collective, and so is each of its exchanges."""

    def __init__(self, ranks: Ranks, firsts: Array, indices: Array) -> None:
        """`firsts` has each rank's first entry and then their total; `indices` are sorted."""
        self.ranks, self.firsts, self.indices = ranks, firsts, indices
        self.first, end = firsts[ranks.rank : ranks.rank + 2].tolist()
        self.size, self.total = end - self.first, int(firsts[-1])
        self.extended_size = self.size + indices.size
        cuts = indices.searchsorted(firsts).tolist()
        owners = np.flatnonzero(np.diff(cuts)).tolist()
        self.spans = {r: slice(cuts[r], cuts[r + 1]) for r in owners}
        """For each rank that owns some of the halo, where that lies in it."""
        asked = ranks.delivered({rank: indices[span] for rank, span in self.spans.items()})
        self.needed = {rank: own - self.first for rank, own in asked.items()}
        """For each rank whose halo has some of our entries, their places."""

    @classmethod
    def without_entries(cls, ranks: Ranks, size: int) -> "Halo":
        """For a vector of which this rank owns so many."""
        return cls(ranks, np.cumsum([0, *ranks.gather(size)]), np.empty(0, np.int64))

    @classmethod
    def numbering(cls, ranks: Ranks, firsts: Array, indices: Array) -> tuple["Halo", Array]:
        """The halo for these global indices, and their places. That of -1 lies past the end."""
        first, end = firsts[ranks.rank : ranks.rank + 2].tolist()
        places = indices - indices.dtype.type(first)
        (outside,) = ((places < 0) | (places >= end - first)).nonzero()
        foreign = indices[outside]
        halo = cls(ranks, firsts, np.unique(foreign[foreign >= 0]).astype(np.int64))
        found = halo.size + halo.indices.searchsorted(foreign)
        places[outside] = np.where(foreign >= 0, found, halo.extended_size)
        return halo, places.astype(np.int32 if halo.extended_size < 2**31 else np.int64, copy=False)

    def global_indices(self) -> Array:
        """Those of the extended vector."""
        own = np.arange(self.first, self.first + self.size)
        return np.concatenate([own, self.indices], dtype=np.int32 if self.total < 2**31 else int)

    def owners(self) -> Array:
        """The rank of each entry of the halo."""
        return self.firsts.searchsorted(self.indices, "right") - 1

    # In a set-up, where an error on one rank must reach the others.

    def fetched(self, part: Callable[[Array], Any]) -> list[Any]:
        """From each owner in turn, its `part` for the places of our halo."""
        parts = {rank: part(places) for rank, places in self.needed.items()}
        return list(self.ranks.delivered(parts, self.spans).values())

    def returned(self, part: Callable[[slice], Any]) -> list[tuple[Array, Any]]:
        """The reverse: some of our places, and another rank's `part` for that span of its halo."""
        parts = {rank: part(span) for rank, span in self.spans.items()}
        received = self.ranks.delivered(parts, self.needed)
        return [(self.needed[rank], own) for rank, own in received.items()]

    def extended(self, own: Array) -> Array:
        """An array with a row for each of our entries, followed by those of the halo."""
        parts = self.fetched(own.__getitem__)
        return np.concatenate([own, *parts]) if parts else own

    def accumulated(self, extended: Array, combine: Any = np.add) -> Array:
        """Our rows of an extended array, combined in place with all other ranks' copies of them."""
        for places, part in self.returned(extended[self.size : self.extended_size].__getitem__):
            extended[places] = combine(extended[places], part)
        return extended[: self.size]

    # In an iteration, where local work overlaps the messages.

    def begin_fetching(self, own: Array) -> Callable[[], Array]:
        """Send our entries. The function that this returns waits for the halo, and gives it."""
        halo = np.empty(self.indices.size, own.dtype)
        incoming = {rank: halo[span] for rank, span in self.spans.items()}
        wait = self._begin(incoming, {rank: own[places] for rank, places in self.needed.items()})
        return lambda: (wait(), halo)[1]

    def begin_returning(self, halo: Array) -> Callable[[Array], Array]:
        """Send a halo to its owners. The function waits, and adds what has come to our entries."""
        incoming = {rank: np.empty(own.size, halo.dtype) for rank, own in self.needed.items()}
        wait = self._begin(incoming, {rank: halo[span] for rank, span in self.spans.items()})

        def added_to(own: Array) -> Array:
            wait()
            for rank, part in incoming.items():
                own[self.needed[rank]] += part
            return own

        return added_to

    def _begin(self, incoming: dict[int, Array], outgoing: dict[int, Array]) -> Callable[[], None]:
        comm = self.ranks.comm
        requests = [(comm.Irecv(part, rank, _TAG), part) for rank, part in incoming.items()]
        requests += [(comm.Isend(part, rank, _TAG), part) for rank, part in outgoing.items()]

        def wait() -> None:
            for request, _ in requests:
                request.Wait()

        return wait
