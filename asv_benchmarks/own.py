"""Your own systems: the file, or the files of the folder, that STEPSIZES_OWN names.

A matrix file gets a random right-hand side. A Python file defines ``A``, in any form that `solve`
takes, and ``b``, which only a function needs.
"""

import os
import runpy
from functools import partial
from pathlib import Path

import stepsizes as ss
from asv_benchmarks import cases
from asv_benchmarks.timing import against_cg


def _files():
    if not (named := os.environ.get("STEPSIZES_OWN")):
        return []
    if not (path := Path(named)).exists():
        raise FileNotFoundError(f"STEPSIZES_OWN names {path}, which does not exist.")
    listed = sorted(path.iterdir()) if path.is_dir() else [path]
    return [own for own in listed if own.is_file() and own.name[0] != "." and own.suffix != ".md"]


def _contest(path):
    given = runpy.run_path(path) if path.suffix == ".py" else {"A": ss.problems.read_matrix(path)}
    if "A" not in given or not ("b" in given or hasattr(given["A"], "shape")):
        raise ValueError(f"{path} must define A, and also b if A is a function.")
    return against_cg(given["A"], given["b"] if "b" in given else cases.noise(given["A"].shape[0]))


CONTESTS = {path.name: partial(_contest, path) for path in _files()}
