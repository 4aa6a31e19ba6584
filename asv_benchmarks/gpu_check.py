"""Check CuPy, PyTorch and JAX on a GPU, time them, and write a report.

Each step has a process and a time limit of its own, so a crash or a hang spoils no other.
"""

import argparse
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
LIBRARIES, STEPS = ["cupy", "torch", "jax"], ["answers", "suite", "times", "costs"]
CASES = ["plane", "cube", "porous 2-D", "triangulation", "elasticity"]
_SUITE = "tests/backends/test_cupy.py", "tests/backends/test_every_backend.py"
_SECONDS = 570


def parsed():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in {"libraries": LIBRARIES, "steps": STEPS, "cases": CASES}.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each step or case")
    parser.add_argument("--report", type=Path, default="gpu-report.md")
    parser.add_argument("--rehearse", action="store_true", help="on the CPU, with small cases")
    return parser.parse_args()


class Check:
    def __init__(self, options):
        self.options, self.end, self.lines = options, time.monotonic() + _SECONDS, []
        paths = [ROOT, *[ROOT / "tests/backends/cupy_double"] * options.rehearse]
        paths = os.pathsep.join([*map(str, paths), os.environ.get("PYTHONPATH", "")])
        self.environment = os.environ | {"PYTHONPATH": paths}

    def run(self, *command):
        """Whether it passed, and what it printed."""
        limit = min(self.options.limit, self.end - time.monotonic())
        settings = {"cwd": ROOT, "env": self.environment, "capture_output": True, "text": True}
        try:
            done = subprocess.run([sys.executable, "-m", *command], timeout=limit, **settings)
        except subprocess.TimeoutExpired:
            return False, "out of time"
        error = done.stderr.strip().splitlines()[-1:] if done.returncode else []
        lines = done.stdout.splitlines()[-12:] + error
        return not done.returncode, "<br>".join(lines).replace("|", "/")

    def step(self, library, *step):
        device = "cpu" if self.options.rehearse else "gpu"
        return self.run("asv_benchmarks.gpu_steps", library, device, *step)

    def note(self, library, step, passed, text):
        outcome = {True: "passed", False: "FAILED", None: "skipped"}[passed]
        self.lines.append(f"| {library} | {step} | {outcome} | {text} |")
        print(self.lines[-1], flush=True)

    def finds(self, library):
        if not (find_spec(library) or (library == "cupy" and self.options.rehearse)):
            return self.note(library, "device", None, "not installed")
        passed, text = self.step(library, "device")
        self.note(library, "device", passed or None, text)
        return passed

    def go_through(self, library, step):
        if step == "times":
            for case in self.options.cases:
                self.note(library, case, *self.step(library, step, case))
        elif step == "answers" or (step, library) == ("costs", "cupy"):
            self.note(library, step, *self.step(library, step))
        elif library == "cupy" and all(map(find_spec, ("pytest", "hypothesis", "skfem"))):
            options = "-q", "--tb=no", "-k", "cupy"
            self.note(library, step, *self.run("pytest", *options, *_SUITE))
        elif library == "cupy":
            self.note(library, step, None, "it needs pytest, hypothesis and scikit-fem")


def main():
    check = Check(options := parsed())
    if not (libraries := list(filter(check.finds, options.libraries))):
        sys.exit("No GPU: no library finds one. To rehearse on the CPU, pass --rehearse.")
    for step in options.steps:
        for library in libraries:
            check.go_through(library, step)
    title = "# A rehearsal on the CPU" if options.rehearse else "# On a GPU"
    head = title, "", "| Library | Step | Outcome | Details |", "|---|---|---|---|"
    options.report.write_text("\n".join([*head, *check.lines, ""]), encoding="utf-8")
    if failures := sum("| FAILED |" in line for line in check.lines):
        sys.exit(f"{failures} failed; see {options.report}.")


if __name__ == "__main__":
    main()
