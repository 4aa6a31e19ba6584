"""A pytest plugin that skips whatever fails only because PyTorch is not installed.

It goes by Python's own message, so it also covers the command line, and scripts in subprocesses.
"""

from importlib.util import find_spec

import pytest

IS_MISSING = find_spec("torch") is None


def _skipping(report):
    if IS_MISSING and report.failed:
        output = report.longreprtext + report.capstderr
        if "No module named 'torch'" in output:
            report.outcome = "skipped"
            report.longrepr = report.fspath, 1, "PyTorch is not installed"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skipping((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skipping((yield))
