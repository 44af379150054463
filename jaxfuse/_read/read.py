"""The public face of the reader. It loads pandas only when it is called."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

from jaxfuse._base import checks
from jaxfuse._base.errors import is_deliberate
from jaxfuse._base.types import TimeSpan
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._record.units import Duration, in_nanoseconds, parse_unit

if TYPE_CHECKING:
    import pandas as pd

Words: TypeAlias = str | float | Sequence[str | float]

_CHOICES = {
    "order": ("day", "month", "year"),
    "decimal": ("point", "comma"),
    "repeats": ("first", "last", "mean"),
    "falls": ("reset", "allow"),
    "stamps": ("start", "end"),
}
_SWITCHES = {f"{first}-first": f"order={first!r}" for first in _CHOICES["order"]}
_SWITCHES |= {"resets": "falls='reset'", "allow-falls": "falls='allow'"}
_SWITCHES |= {
    k: f"{k.replace('-', '_')}=True" for k in ("keep-extremes", "keep-flagged", "extra-cells")
}
_FLAG = re.compile(r"(?<=\s)--([a-z-]+)(?:[ =]('[^']*'|[^\s,]*[^\s,.)]))?")


def read(
    path: str | os.PathLike[str],
    *,
    sample: Words = (),
    total: Words = (),
    increment: Words = (),
    input: Words = (),
    by: str | int | None = None,
    where: Mapping[str, Words] | Sequence[tuple[str, Words]] = (),
    sheet: str | int | None = None,
    time: Words = (),
    time_format: str | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    order: Literal["day", "month", "year"] | None = None,
    stamps: Literal["start", "end"] | None = None,
    interval: TimeSpan | float | None = None,
    repeats: Literal["first", "last", "mean"] | None = None,
    falls: Literal["reset", "allow"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    missing: Words = (),
    keep_extremes: bool = False,
    keep_flagged: bool = False,
    extra_cells: bool = False,
) -> "pd.DataFrame":
    r"""Read a logger's file as the command does. Where it could mean two things, this raises.

    Args:
        path: a table of text, a workbook, Parquet or NEM12, perhaps compressed.
        sample: the columns that hold a value at an instant. Give one or a list, each by its name,
            the start of that, its number from 1, or its label in a long table. With no column
            named, all that hold numbers are read as samples.
        total: the columns that hold a running total.
        increment: those that hold the amount in a period. Each goes to its period's end.
        input: known drivers of the others, which `fill` takes as its `inputs`.
        by: the column that tells the series of a fleet apart. The table then stays long. A series
            that cannot be read is left out, with a warning.
        where: take only the rows with these values, by column.
        sheet: the sheet of a workbook, or the file in a zip archive.
        time: the column or columns that tell the time, if they are not found.
        time_format: of unusual stamps, in the codes of `strptime`.
        time_unit: what numeric times count, such as `"h"`.
        timezone: of stamps that give none, and of the result, such as `"Europe/Berlin"`.
        order: what comes first in a date such as 01/02/03.
        stamps: which end of its period a row's time is.
        interval: the most that one increment covers, such as `"1h"`.
        repeats: which of several readings at one time to take.
        falls: whether a total that falls was `"reset"`, or may run backwards.
        decimal: the decimal mark.
        missing: further words or numbers for no reading, or `"COLUMN=CODE"` for a status.
        keep_extremes: whether values such as 9999 are real readings.
        keep_flagged: whether to believe the readings that a status column rejects.
        extra_cells: whether to ignore the cells beyond the header's last name.

    Returns:
        Floats by rising time, with NaN for no reading. `attrs["notes"]` says how the file was read.
        `attrs["jaxfuse"]` has the kinds and settings, which `fill` and `learn` take as defaults.

    Examples:
        >>> import jaxfuse as jf, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "meter.csv")
        ...     _ = path.write_text("Datum;Stand\n30.03.2024;4200,5\n31.03.2024;4211,0")
        ...     jf.read(path, total="Stand")["Stand"].tolist()
        [4200.5, 4211.0]
    """
    from jaxfuse._read.readings import read_readings

    words = {
        "order": order,
        "decimal": decimal,
        "repeats": repeats,
        "falls": falls,
        "stamps": stamps,
    }
    for name in (name for name, word in words.items() if word is not None):
        checks.require_word(name, words[name], _CHOICES[name])
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, but is a {type(path).__name__}.")
    kinds = {"sample": sample, "total": total, "increment": increment, "input": input}
    columns = [Column(name, kind) for kind, names in kinds.items() for name in _words(names)]
    step = None
    if isinstance(interval, int | float) and interval > 0:
        step = Duration(interval, None)
    elif interval is not None:
        step = Duration(in_nanoseconds("interval", interval) / 1e9, "s")
    pairs = where.items() if isinstance(where, Mapping) else where
    options = ReadOptions(
        time=_words(time),
        timezone=timezone and str(timezone),
        missing=_words(missing),
        where=[(str(name), label) for name, labels in pairs for label in _words(labels)],
        sheet=None if sheet is None else str(sheet),
        time_format=time_format,
        time_unit=time_unit and parse_unit(time_unit),
        interval=step,
        keep_extremes=keep_extremes,
        extra_cells=extra_cells,
        keep_flagged=keep_flagged,
        by=None if by is None else str(by),
        **words,
    )
    try:
        table, _, failures = read_readings(os.fspath(path), columns, options)
    except ValueError as error:
        if not is_deliberate(error):
            raise
        raise ValueError(_as_keywords(str(error))) from None
    for label, why in failures.items():
        warnings.warn(_as_keywords(f"{by} {label!r} is left out: {why}"), stacklevel=2)
    table.attrs["notes"] = [_as_keywords(note) for note in table.attrs["notes"]]
    return table


def _words(given: Words) -> list[str]:
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    return [str(x).strip() for x in (given if several else [given]) if x is not None]  # pyright: ignore


def _as_keywords(text: str) -> str:
    """A message with the command's flags put as keywords."""

    def keyword(found: re.Match[str]) -> str:
        flag, word = found[1], found[2] or ""
        name, rest = flag.replace("-", "_"), found[0][len(flag) + 2 :]
        if flag in _SWITCHES:
            return _SWITCHES[flag] + rest
        if re.fullmatch("|with|if|is|for|its|and|or|that|needs|cannot|flags|to|an?|has", word):
            return f"{name}={rest}"
        value = word.strip("'")
        return f"where={dict([value.split('=', 1)])}" if name == "where" else f"{name}={value!r}"

    text = _FLAG.sub(keyword, text.replace("(--", "( --")).replace("( ", "(")
    several = r"time='[^']*'( time='[^']*')+"
    return re.sub(several, lambda x: f"time=[{x[0][5:].replace(' time=', ', ')}]", text)
