"""The command line.

Each command is a module with `add_parser(subparsers)`, which sets `run(arguments)` as a default of
its parser. A `ValueError` that jaxfuse raises on purpose is the user's to mend, and is shown
without a traceback. Any other error is reported as a bug.
Commands import pandas and matplotlib inside `run`, so that `--help` does not wait for them.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from importlib import metadata

import jax

from jaxfuse._cli.errors import describe

COMMANDS = ["smooth", "fit", "demo"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    arguments = make_parser().parse_args(argv)
    try:
        with jax.enable_x64(True):
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # As with `| head`. The flush at exit would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        status, message = describe(error)
        print(message, file=sys.stderr)
        return status
    return 0


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="jaxfuse", description="Fill the gaps in a record, with error bars."
    )
    parser.add_argument("--version", action="version", version=f"jaxfuse {_version()}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    for command in subparsers.choices.values():
        # Released scripts pass this flag, which has no effect.
        command.add_argument("--no-cache", action="store_true", help=argparse.SUPPRESS)
    return parser


def _version() -> str:
    try:
        return metadata.version("jaxfuse")
    except metadata.PackageNotFoundError:
        return "(not installed)"
