"""When to use fewer threads than were asked for.

On a busy machine a thread loses its core for milliseconds at a time, and the others wait for it.
No result depends on the number of threads, so this alone may go by the clock. Times are in
nanoseconds.
"""

from time import perf_counter_ns

TOLERATED_DELAY = 10_000_000
"""About three of Linux's time slices, so that one interruption changes nothing."""

# Trying all threads again costs the tolerated delay: a tenth of the first pause, and under 1% of
# the longest, which is how long a machine that has become idle may stay underused.
_FIRST_PAUSE, _LONGEST_PAUSE = 100_000_000, 2_000_000_000


def added_delay(delay: int, waited: int, elapsed: int) -> int:
    """The running total of waits beyond twice the work, after a job with this much waiting.

    Half of the threads would take twice as long to work, so shorter waits are worth bearing.
    """
    return max(0, delay + waited - 2 * (elapsed - waited))


class ThreadLimit:
    """How many threads have lately been able to run side by side.

    Solves in several threads share it without a lock, since a lost update costs only time.
    """

    def __init__(self) -> None:
        self._threads, self._until, self._pause, self._delay = 1, 0, 0, 0

    def allowed(self, threads: int) -> int:
        """How many of these `threads` to use now."""
        return min(threads, self._threads) if perf_counter_ns() < self._until else threads

    def record(self, threads: int, waited: int, elapsed: int) -> None:
        """Note that a job took `elapsed`, of which its caller `waited` for the other threads."""
        self._delay = added_delay(self._delay, waited, elapsed)
        if self._delay > TOLERATED_DELAY:
            self.halve(threads)

    def halve(self, threads: int) -> None:
        """Allow half of these `threads` for a while, and for longer if that was needed lately."""
        now = perf_counter_ns()
        is_repeated = now < self._until + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if is_repeated else _FIRST_PAUSE
        self._threads, self._until, self._delay = max(1, threads // 2), now + self._pause, 0


THREAD_LIMIT = ThreadLimit()
