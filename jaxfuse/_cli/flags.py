"""The flags that `smooth` and `fit` share, and the checks that need no data."""

import argparse
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxfuse._base.atomic import replacing
from jaxfuse._cli.files.options import SECONDS, UNIT_NAMES, Column, ReadOptions

_KINDS = {
    "total": "a running total, such as a meter",
    "increment": "the amount since the row before, such as rainfall",
    "sample": "a value at that instant, such as a temperature",
}
_UNITS = {name: unit for unit, name in UNIT_NAMES.items()} | {"sec": "s", "min": "min", "hr": "h"}


class Duration(NamedTuple):
    size: float
    unit: str | None


def unit(text: str) -> str:
    word = text.lower()
    word = word if word in SECONDS else _UNITS.get(word.removesuffix("s"))
    if word is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a unit. Use {', '.join(SECONDS)}.")
    return word


def duration(text: str) -> Duration:
    found = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)? *([A-Za-z]*)", text.strip())
    if not (text.strip() and found and 0 < float(found[1] or 1) < 1e300):
        raise argparse.ArgumentTypeError(f"{text!r} is not a step above zero, such as 15min or 1h.")
    if found[2] == "MS":  # To pandas, that is the start of a month.
        raise argparse.ArgumentTypeError(
            "months differ in length. Use 30d, or ms for milliseconds."
        )
    return Duration(float(found[1] or 1), unit(found[2]) if found[2] else None)


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table with a header; - is standard input")
    add = parser.add_argument_group(
        "columns (one at least; each flag may be repeated)"
    ).add_argument
    for kind, meaning in _KINDS.items():
        column = lambda name, kind=kind: Column(name.strip(), kind)  # noqa: E731
        add(f"--{kind}", dest="columns", action="append", type=column, metavar="COL", help=meaning)
    add = parser.add_argument_group("time").add_argument
    add("--time", action="append", metavar="COL", help="the time column; twice for date and time")
    add("--time-unit", type=unit, metavar="UNIT", help="of rates (default h), or of numeric times")
    add("--interval", type=duration, metavar="STEP", help="what one increment covers at most")

    group = parser.add_argument_group("where the file is ambiguous, an error names one of these")
    add = group.add_mutually_exclusive_group().add_argument
    for first, date in (("day", "1 Feb 2003"), ("month", "2 Jan 2003"), ("year", "3 Feb 2001")):
        add(f"--{first}-first", **_sets("order", first), help=f"01/02/03 is {date}")
    add = group.add_mutually_exclusive_group().add_argument
    add("--resets", **_sets("falls", "reset"), help="a total that falls starts a new baseline")
    add("--allow-falls", **_sets("falls", "allow"), help="a total can run backwards")
    add = group.add_argument
    add("--timezone", metavar="ZONE", help="of the stamps and the output, such as Europe/Berlin")
    add("--repeats", choices=("first", "last", "mean"), help="of readings that share a time")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--missing", action="append", metavar="TEXT", help="another spelling of a missing reading")


def _sets(dest: str, const: str) -> dict[str, Any]:
    return {"dest": dest, "const": const, "action": "store_const"}


def require_columns(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if not arguments.columns or not all(column.name for column in arguments.columns):
        parser.error("name a column with --total, --increment or --sample")
    if arguments.interval and all(column.kind != "increment" for column in arguments.columns):
        parser.error("--interval applies only to --increment")
    if arguments.falls and all(column.kind != "total" for column in arguments.columns):
        parser.error("--resets and --allow-falls apply only to --total")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    given = {name: getattr(arguments, name) for name in ReadOptions._fields}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def check_outputs(inputs: dict[str, str | None], outputs: dict[str, str | None]) -> None:
    """Refuse, before the work is done, what could not be written or would destroy another file."""
    taken = {flag: path for flag, path in inputs.items() if path not in (None, "-")}
    for flag, path in outputs.items():
        if path is None or path == "-":
            continue
        target = Path(path).resolve()
        for other, used in taken.items():
            if target == Path(str(used)).resolve() or _same_file(path, str(used)):
                raise ValueError(f"{flag} {path} would overwrite {other}. Choose another name.")
        if target.is_dir() or path.endswith(("/", os.sep)):
            raise ValueError(f"{flag} {path} is a folder. Give the name of a file.")
        if not os.path.exists(path) and not target.parent.is_dir():
            raise ValueError(f"{flag} {path}: there is no folder {target.parent}. Make it first.")
        if not os.access(path if os.path.exists(path) else target.parent, os.W_OK):
            raise ValueError(f"{flag} {path} cannot be written. Choose another place.")
        taken[f"the file of {flag}"] = path


def _same_file(first: str, second: str) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def write(path: str | None, chunks: Iterable[bytes]) -> None:
    """Write a file whole or not at all. None and `-` are standard output."""
    if path is None or path == "-":
        sys.stdout.buffer.writelines(chunks)
        return
    with replacing(path) as file:
        file.writelines(chunks)
