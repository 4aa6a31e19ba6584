"""The whole jobs beside the better of SciPy's two solvers, which every environment of asv has."""

import math
from functools import partial

from asv_benchmarks import sequences
from asv_benchmarks.peers import direct
from asv_benchmarks.race import race
from asv_benchmarks.timing import ROUNDS

_FOR_CG = "heat_3d", "wave_2d", "picard_3d", "h_curl"


class Jobs:
    param_names, params = sequences.Jobs.param_names, sequences.Jobs.params

    def setup(self, name):
        self.systems = sequences.smaller(name)
        sequences.replayed(self.systems, sequences.Ours())  # compiles

    def track_ratio(self, name):
        peer = partial(direct.ScipyCg, math.inf) if name in _FOR_CG else direct.SuperLu
        runs = {
            make: lambda make=make: sequences.replayed(self.systems, make())[1]
            for make in (sequences.Ours, peer)
        }
        ours, theirs = race(runs, partial(sequences.is_right, self.systems), ROUNDS).values()
        return ours.cost / theirs.cost

    track_ratio.unit = "times the peer's time"
