"""What the asv benchmarks share."""

from functools import partial


class Timed:
    """A benchmark of one solver call, which must succeed."""

    number, repeat, rounds, warmup_time = 1, (3, 10, 2.0), 2, 0

    def prepare(self, solver, *arguments, **options):
        self._call = partial(solver, *arguments, **options)
        self._call(maxiter=3)  # compiles or loads the kernels

    def run(self):
        result = self._call()
        assert result.success, result.message
        return result
