"""The documented names, arguments and flags of whichever version is imported."""

import argparse
import enum
import importlib
import inspect
import re
from unittest import mock

MODULES = [
    "stepsizes", "stepsizes.cli", "stepsizes.compat", "stepsizes.directions",
    "stepsizes.line_searches", "stepsizes.operators", "stepsizes.plot", "stepsizes.problems",
    "stepsizes.problems.files", "stepsizes.rules",
]  # fmt: skip


def _parameters(function):
    """Each parameter as 'name kind default'."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # exceptions have no signature
        return []
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in parameters
    ]


def names():
    """The parameters of each public name, and of each public member of a class."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_enum = isinstance(value, enum.EnumType)
            found[path] = _parameters(value) if callable(value) and not is_enum else []
            for owner in getattr(value, "__mro__", ()):
                if owner.__module__.startswith("stepsizes"):
                    for member in (m for m in vars(owner) if not m.startswith("_")):
                        own = getattr(value, member)
                        found[f"{path}.{member}"] = (
                            _parameters(own) if inspect.isfunction(own) else []
                        )
    return found


def documented(manual):
    """The paths in `names` that the text of the user docs shows, or the reference's docstrings."""
    words, shown = set(re.findall(r"[`.](\w+)", manual)), set()
    for module in map(importlib.import_module, MODULES):
        is_shown_whole = f"::: {module.__name__}\n" in manual
        for name in module.__all__ if is_shown_whole else words.intersection(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            shown.add(path)
            if isinstance(value, type):
                listed = re.findall(r"^(\w[\w, ]*) :", inspect.getdoc(value) or "", re.MULTILINE)
                described = {*re.findall(r"\w+", " ".join(listed))}
                described |= {k for k, own in vars(value).items() if inspect.isfunction(own)}
                described |= {k for k, own in vars(value).items() if isinstance(own, property)}
                shown |= {f"{path}.{member}" for member in words | described}
    return shown & set(names())


def flags():
    """The arguments of each command, with the choices of those that have some."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        importlib.import_module("stepsizes.cli").main([])
    (parser,) = print_help.call_args.args
    return {
        f"{command} {flag}": list(action.choices or ())
        for command, own in {"": parser, **parser._actions[-1].choices}.items()
        for action in own._actions
        for flag in action.option_strings or [action.dest]
    }
