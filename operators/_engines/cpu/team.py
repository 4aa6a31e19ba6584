"""How threads share the phases of a kernel without leaving it.

Thread 0 leads: it issues a ticket for each round of two phases. Every thread claims its own part
of a phase, and the leader alone stands in for helpers that are asleep or were never started. So a
round takes two compare-and-swaps for each thread, and never waits for a thread that may not come.
"""

from stepsizes.operators._arrays import Array
from stepsizes.operators._engines.cpu.atomics import claim, give_way, increment, read
from stepsizes.operators._engines.cpu.jit import inlined

# Places in the signals, a cache line apart. Each part then has a line of its own, with a claim for
# each phase and a count of its helper's comings and goings.
_LINE = 8
_TICKET, _FINISHED, _PARTS = 0, _LINE, 2 * _LINE
_VISITS = 2
# How often a helper gives way, at about a microsecond each, before it goes to sleep.
_PATIENCE = 1000
# How often the leader gives way to a helper that is present, whose cache holds the part.
_COURTESY = 20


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
    return increment(signals, _TICKET) + 1  # type: ignore[no-any-return]


@inlined
def await_ticket(signals: Array, last: int) -> int:
    """As a helper, return the ticket after `last`, or 0 if none comes soon."""
    ticket, waited = read(signals, _TICKET), 0
    while ticket == last and waited < _PATIENCE:
        give_way()
        ticket, waited = read(signals, _TICKET), waited + 1
    return 0 if ticket == last else ticket


@inlined
def wins(signals: Array, own: int, part: int, phase: int, ticket: int) -> bool:
    """Whether this thread is the one to do a part of a phase."""
    line = _PARTS + part * _LINE
    courtesy = _COURTESY if part != own and read(signals, line + _VISITS) % 2 else 0
    while courtesy and read(signals, line + phase) < ticket:
        give_way()
        courtesy -= 1
    return read(signals, line + phase) < ticket and claim(signals, line + phase, ticket)  # type: ignore[no-any-return]


@inlined
def report_part(signals: Array) -> None:
    """Count a part as done."""
    increment(signals, _FINISHED)


@inlined
def await_phase(signals: Array, parts: int, phase: int, ticket: int) -> None:
    """Wait until every part of a phase is done."""
    while read(signals, _FINISHED) < (2 * ticket - 1 + phase) * parts:
        give_way()
