"""The command line.

Each command is a module with `add_parser(subparsers)`, which sets `run(arguments)` as a default of
its parser. A `ValueError` that jaxfuse raises on purpose is the user's to mend, and is shown
without a traceback. Any other error is reported as a bug.
Commands import pandas and matplotlib inside `run`, so that `--help` does not wait for them.
"""

import argparse
import importlib
import os
import re
import sys
import traceback
from collections.abc import Sequence
from importlib import metadata

import jax

from jaxfuse._base.errors import is_deliberate

COMMANDS = ["smooth", "fit", "demo"]
# How XLA, the loader, the C++ library and the system each say that memory has run out.
_NO_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|[Cc]annot allocate|[Uu]nable to allocate"
    "|failed to map segment|can't start new thread"
)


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
        status, message = _describe(error)
        print(message, file=sys.stderr)
        return status
    return 0


def _describe(error: Exception) -> tuple[int, str]:
    """The exit status for an error, and what to tell the user."""
    cause: BaseException | None = error
    while cause is not None and not is_deliberate(error):
        if isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause)):
            return 1, "jaxfuse: error: out of memory. Take fewer rows or columns at once."
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, OSError) and error.filename:
        return 1, f"jaxfuse: error: {error.filename}: {error.strerror}."
    if isinstance(error, OSError) or is_deliberate(error):
        return 1, f"jaxfuse: error: {error}"
    return 70, "".join(traceback.format_exception(error)) + (  # 70 is the usual EX_SOFTWARE.
        "jaxfuse: internal error. This is a bug in jaxfuse, and not a fault in your file or flags. "
        "Please report it with the lines above."
    )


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
