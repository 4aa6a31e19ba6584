"""Write a step-size rule, and rank it against the others."""

from dataclasses import dataclass

import stepsizes as ss


@dataclass(frozen=True)
class Blend(ss.rules.Rule):
    """A weighted geometric mean of the two Barzilai-Borwein steps."""

    weight: float = 0.5

    def steps(self, run):
        yield run.first_step
        while True:
            yield run.last.long**self.weight * run.last.short ** (1 - self.weight)


problems = ["laplace2d", "dai_yuan_random", "mgh21", "logistic", "tv_denoising"]
methods = [Blend(), Blend(0.9), "bb1", "bb2", "abbmin", "bbq", "scipy-cg", "scipy-lbfgsb"]
print(ss.compare(problems, methods))
