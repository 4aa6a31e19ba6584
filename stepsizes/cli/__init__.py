"""The command line. Each command is a module with a `register` function."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from stepsizes import __version__
from stepsizes._monitor import silenced
from stepsizes.cli import _compare, _list, _minimize, _reproduce, _solve

__all__ = ["main"]

_COMMANDS = (_solve, _minimize, _compare, _reproduce, _list)
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments. The default is the process's own.

    Returns
    -------
    int
        The exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted.
    """
    parser = argparse.ArgumentParser(
        prog="stepsizes",
        description="Solve symmetric positive definite systems and minimise smooth functions.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"stepsizes {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in _COMMANDS:
        command.register(commands)
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help()
        return 0
    try:
        with silenced(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            status: int = arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say(f"error: {str(error) or 'out of memory'}")
        return _BAD_INPUT
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED
    return status


def _say(message: str) -> None:
    print(f"stepsizes: {message}", file=sys.stderr)
