"""The examples in docstrings."""

import doctest
import importlib
import pkgutil

import stepsizes


def test_docstring_examples():
    attempted = 0
    for found in pkgutil.walk_packages(stepsizes.__path__, "stepsizes."):
        needs_cupy = ".cuda." in found.name or found.name.endswith("on_device")
        if not (found.name.endswith("__main__") or needs_cupy):
            outcome = doctest.testmod(importlib.import_module(found.name))
            assert not outcome.failed, found.name
            attempted += outcome.attempted
    assert attempted > 50
