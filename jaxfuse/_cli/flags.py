"""The flags that `smooth` and `fit` share, and the checks that need no data."""

import argparse
import os
import re
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from jaxfuse._base.atomic import check_writable, replacing
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._record.units import Duration, parse_step, parse_unit

_KIND_HELP = {
    "total": "a running total, such as a meter",
    "increment": "the amount since the row before, such as rainfall",
    "sample": "a value at that instant, such as a temperature",
    "input": "a known driver of the other columns, such as the rain on a river",
}


def unit(text: str) -> str:
    """The `type` of a flag that takes a unit of time."""
    try:
        return parse_unit(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def duration(text: str) -> Duration:
    """The `type` of a flag that takes a step of time."""
    try:
        return parse_step(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def grid_step(text: str) -> Duration | str:
    """The `type` of a flag that also takes months, quarters and years."""
    is_calendar = re.fullmatch(r"\d* *([MQY][SE]?(-\w+)?|(?i:(month|quarter|year)(s|ly)?))", text)
    return text if is_calendar else duration(text)


def _column(kind: str, name: str) -> Column:
    return Column(name.strip(), kind)


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COL=VALUE.")
    return name.strip(), value.strip()


def _bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, pair = text.rpartition("=")
    try:
        ends = ["", ""] if pair.strip().lower() == "none" else pair.split(":")
        low, high = (float(end) if end.strip() else None for end in ends)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not of the form humidity=0:100, flow=0: or none."
        ) from None
    return name.strip(), (low, high)


def _angle(text: str) -> tuple[str, float | None]:
    name, turn = re.fullmatch(r"(?s)(.*?)(?:=(none|\d+\.?\d*))?", text).groups()  # pyright: ignore
    return name.strip(), None if turn == "none" else float(turn or 360)


def add_learning_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what to learn."""
    group = parser.add_argument_group("the model")
    add = partial(group.add_argument, action="append")
    add("--period", type=duration, metavar="STEP", help="another period to learn, such as 12.42h")
    add("--angle", type=_angle, metavar="COL[=TURN]", help="a sample that wraps at 360, or at TURN")
    meaning = "of fills and bands; an empty end is open, and none lifts both"
    add("--bounds", type=_bounds, metavar="[COL=]LOW:HIGH", help=meaning)
    add = partial(group.add_mutually_exclusive_group().add_argument, action="store_const")
    add("--drop-outliers", dest="outliers", const="drop", help="treat suspect readings as gaps")
    add("--keep-outliers", dest="outliers", const="keep", help="trust every reading")
    parser.set_defaults(outliers="flag")


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    """Add the file, and the flags that say how to read it."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a table: text, gzip, zip, Excel or Parquet; - is standard input",
    )
    title = "columns (one at least; by name, start of a name or number; each flag may be repeated)"
    add = parser.add_argument_group(title).add_argument
    for kind, meaning in _KIND_HELP.items():
        column = partial(_column, kind)
        add(f"--{kind}", dest="columns", action="append", type=column, metavar="COL", help=meaning)
    add = parser.add_argument_group("part of a file").add_argument
    add("--where", action="append", type=_condition, metavar="COL=VALUE", help="only these rows")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the file in a zip archive")
    add = parser.add_argument_group("time").add_argument
    add("--time", action="append", metavar="COL", help="the time column; twice for date and time")
    add("--time-format", metavar="FORMAT", help="of unusual stamps, such as '%%Y.%%j %%H%%M'")
    add("--time-unit", type=unit, metavar="UNIT", help="of rates (default h), or of numeric times")
    add("--interval", type=duration, metavar="STEP", help="what one increment covers at most")
    add("--stamps", choices=("start", "end"), help="which end of its period a row's time is")

    group = parser.add_argument_group("where the file is ambiguous, an error names one of these")
    add = partial(group.add_mutually_exclusive_group().add_argument, action="store_const")
    for first, date in (("day", "1 Feb 2003"), ("month", "2 Jan 2003"), ("year", "3 Feb 2001")):
        add(f"--{first}-first", dest="order", const=first, help=f"01/02/03 is {date}")
    add = partial(group.add_mutually_exclusive_group().add_argument, action="store_const")
    add("--resets", dest="falls", const="reset", help="a total that falls starts a new baseline")
    add("--allow-falls", dest="falls", const="allow", help="a total can run backwards")
    add = group.add_argument
    add("--timezone", metavar="ZONE", help="of the stamps and the output, such as Europe/Berlin")
    add("--repeats", choices=("first", "last", "mean"), help="of readings that share a time")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--missing", action="append", metavar="TEXT", help="another spelling of a missing reading")
    add("--keep-extremes", action="store_true", help="values such as 9999 are real readings")
    add("--keep-flagged", action="store_true", help="believe readings that their status rejects")
    add("--extra-cells", action="store_true", help="ignore cells beyond the header's last name")


def require_columns(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Stop unless a column is named, and every flag has a column of the kind that it is for."""
    names = [name for name, kind in arguments.columns or () if kind != "input"]
    if not names or not all(column.name for column in arguments.columns):
        parser.error("name a column with --total, --increment or --sample")
    if arguments.interval and all(column.kind != "increment" for column in arguments.columns):
        parser.error("--interval applies only to --increment")
    if arguments.falls and all(column.kind != "total" for column in arguments.columns):
        parser.error("--resets and --allow-falls apply only to --total")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """What the flags of `add_table_flags` say to the reader."""
    given = {name: getattr(arguments, name, None) for name in ReadOptions._fields}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def check_outputs(inputs: dict[str, str | None], outputs: dict[str, str | None]) -> None:
    """Refuse, before the work is done, what could not be written or would destroy another file."""
    taken = {flag: path for flag, path in inputs.items() if path not in (None, "-")}
    for flag, path in outputs.items():
        if path is None or path == "-":
            continue
        target = Path(os.path.realpath(path))
        for other, used in taken.items():
            if target == Path(os.path.realpath(str(used))) or _same_file(path, str(used)):
                raise ValueError(f"{flag} {path} would overwrite {other}. Choose another name.")
        if target.is_dir() or path.endswith(("/", os.sep)):
            raise ValueError(f"{flag} {path} is a folder. Give the name of a file.")
        if not os.path.exists(path) and not target.parent.is_dir():
            raise ValueError(f"{flag} {path}: there is no folder {target.parent}. Make it first.")
        try:
            check_writable(path)
        except OSError as error:
            raise ValueError(
                f"{flag} {path} cannot be written ({error.strerror}). Choose another place."
            ) from None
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
