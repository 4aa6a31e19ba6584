"""How long a nonlinear run will go on, from its progress so far, and what is then worth doing."""

import math

# The rate of fewer iterations says little.
_FIRST_FORECAST = 10
# A recovery and its first set-up take about as long as this many iterations on the benchmarks'
# energies, and seldom save more than half of what is to come.
LONG_RUN = 60
# A slow start may end suddenly, so a forecast counts up to this many times the iterations so far.
_TRUST = 6


class Forecast:
    """Follows the lowest norm. The first iterations are always fast, so the last half count."""

    def __init__(self) -> None:
        self._lowest: list[float] = []

    def note(self, norm: float) -> None:
        """Take in an iteration."""
        self._lowest.append(min(norm, self._lowest[-1]) if self._lowest else norm)

    def exceeds(self, iterations: float, target: float) -> bool:
        """Whether more than so many are still needed to reach this norm."""
        return len(self._lowest) >= _FIRST_FORECAST and self._iterations(target) > iterations

    def affords(self, target: float) -> float:
        """The evaluations that finding a pattern may take, which should save twice as many."""
        return min(self._iterations(target) / 2, _TRUST * len(self._lowest))

    def calls_for_refresh(self, cost: float, target: float) -> bool:
        """Whether a derivative that costs so many evaluations is due again.

        It must have served as many iterations, so at most half of a run goes into refreshing.
        """
        return len(self._lowest) > cost and self._iterations(target) > cost

    def _iterations(self, target: float) -> float:
        half, now = len(self._lowest) // 2, self._lowest[-1]
        if now <= target:
            return 0.0
        if not (half and now < (then := self._lowest[-1 - half])):
            return math.inf
        return half * math.log(now / max(target, 1e-16 * now)) / math.log(then / now)
