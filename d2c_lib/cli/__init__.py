"""The `d2c` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from d2c_lib.cli import evaluate, reproduce, solve
from d2c_lib.systems.function import SimulatorError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="d2c", description="Control a simulator that you can only step."
    )
    parser.add_argument("--version", action="version", version=f"d2c {version('d2c-lib')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in ("solve", solve), ("evaluate", evaluate), ("reproduce", reproduce):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return args.run(args)
    except (ValueError, OSError, ImportError, MemoryError, SimulatorError) as error:
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _say("interrupted")
        return 130


def _say(text: str) -> None:
    print(f"d2c: {text}", file=sys.stderr)
