"""A thread barrier, by which threads divide the phases of a kernel without leaving it.

Thread 0 leads: it issues a ticket for each round of two phases. Every thread claims its own part
of a phase, and the leader alone stands in for helpers that are asleep or were never started. So a
round takes two compare-and-swaps for each thread, and never waits for a thread that may not come.
If it still waits too long, because helpers lose their cores, it goes on alone.
"""

import sys

from stepsizes.operators._arrays import Array
from stepsizes.operators._arrays.contention import TOLERATED_DELAY, added_delay
from stepsizes.operators._engines.cpu.atomics import claim, give_way, increment, now, read
from stepsizes.operators._engines.cpu.jit import inlined, subroutine

# Places in the signals, a cache line apart. Each part then has a line of its own, with a claim for
# each phase, a count of its helper's comings and goings, and its thread's times.
_LINE = 8
_TICKET, _FINISHED, _PARTS = 0, _LINE, 2 * _LINE
_VISITS, _WAITED, _DELAY, _BEGAN = 2, 3, 4, 5
# To give way takes longer than most waits, so a thread first spins this often.
_SPINS = 4000
# How often a helper gives way before it goes to sleep.
_YIELDS_BEFORE_SLEEP = 400
# How often the leader gives way to a helper that is present, whose cache holds the part.
_YIELDS_TO_HELPER = 8

_added_delay = inlined(added_delay)


def signal_count(parts: int) -> int:
    """The length of the int64 array of signals."""
    return _PARTS + parts * _LINE


@inlined
def come_or_go(signals: Array, own: int) -> None:
    """Tell the leader that this helper has come, or is going."""
    increment(signals, _PARTS + own * _LINE + _VISITS)


@inlined
def issue_ticket(signals: Array) -> int:
    """As the leader, begin a round."""
    signals[_PARTS + _BEGAN], signals[_PARTS + _WAITED] = now(), 0
    return increment(signals, _TICKET) + 1  # type: ignore[no-any-return]


@inlined
def await_ticket(signals: Array, own: int, last: int) -> int:
    """As a helper, return the ticket after `last`, or 0 if none comes soon."""
    return (
        read(signals, _TICKET)
        if _reaches(signals, own, _TICKET, last + 1, _YIELDS_BEFORE_SLEEP)
        else 0
    )


@inlined
def wins(signals: Array, own: int, part: int, phase: int, ticket: int) -> bool:
    """Whether this thread is the one to do a part of a phase."""
    line = _PARTS + part * _LINE
    if part != own and read(signals, line + _VISITS) % 2:
        _reaches(signals, own, line + phase, ticket, _YIELDS_TO_HELPER)
    return read(signals, line + phase) < ticket and claim(signals, line + phase, ticket)  # type: ignore[no-any-return]


@inlined
def report_part(signals: Array) -> None:
    """Count a part as done."""
    increment(signals, _FINISHED)


@inlined
def await_phase(signals: Array, own: int, parts: int, phase: int, ticket: int) -> None:
    """Wait until every part of a phase is done."""
    _reaches(signals, own, _FINISHED, (2 * ticket - 1 + phase) * parts, sys.maxsize)


@inlined
def end_round(signals: Array) -> None:
    """As the leader, add this round's waits to the delay."""
    waited, elapsed = signals[_PARTS + _WAITED], now() - signals[_PARTS + _BEGAN]
    signals[_PARTS + _DELAY] = _added_delay(signals[_PARTS + _DELAY], waited, elapsed)


@subroutine
def has_waited_too_long(signals: Array) -> bool:
    """Whether the leader has given up on its helpers."""
    return signals[_PARTS + _DELAY] > TOLERATED_DELAY  # type: ignore[no-any-return]


@subroutine
def _reaches(signals: Array, own: int, place: int, value: int, yields: int) -> bool:
    """Wait for a signal to reach a value, giving way at most `yields` times."""
    since = 0
    for turn in range(yields):
        for _ in range(_SPINS):
            if read(signals, place) >= value:
                return True
        if turn == 0:
            since = now()
        give_way()
        resumed = now()
        signals[_PARTS + own * _LINE + _WAITED] += resumed - since
        since = resumed
    return False
