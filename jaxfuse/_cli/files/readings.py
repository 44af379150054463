"""From a logger's file to readings in order of time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._cli.files import limits
from jaxfuse._cli.files.header import SEPARATORS, find_header
from jaxfuse._cli.files.numbers import parse_numbers, without_sentinels
from jaxfuse._cli.files.options import Column, ReadOptions
from jaxfuse._cli.files.table import read_cells, refuse
from jaxfuse._cli.files.text import read_text
from jaxfuse._cli.files.times import find_time_columns, join_columns, parse_times


class Readings(NamedTuple):
    columns: Sequence[Column]
    times: pd.Index  # Distinct and rising: dates or floats.
    values: np.ndarray  # (times, columns), with NaN for a missing reading.
    resets: np.ndarray  # Like `values`.
    rows: np.ndarray  # For each row of the file, in order of time, its place in `times`.
    notes: list[str]  # How the file was read.


def read_readings(path: str, columns: Sequence[Column], options: ReadOptions) -> Readings:
    """Read some columns of a table. What the file leaves open raises a `ValueError`."""
    try:
        return _read(path, columns, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: str, columns: Sequence[Column], options: ReadOptions) -> Readings:
    text, encoding = read_text(path, limits.TABLE_BYTES)
    names = [column.name for column in columns]
    if max(map(text.count, "\r\n")) > limits.ROWS + 1:
        raise ValueError(f"the file has more than the limit of {limits.ROWS:,} rows. Split it.")
    try:
        header = find_header(text, [*names, *options.time])
        places = [header.find(name) for name in names]
    except ValueError as error:
        if encoding == "Latin-1":
            error = f"{error} The file was read as Latin-1: if it is not, save it as UTF-8."
        raise ValueError(error) from None
    clocks = [header.find(name) for name in options.time] or find_time_columns(header, places)
    for place in places + clocks:
        if (places + clocks).count(place) > 1:
            raise ValueError(f"column {header.names[place]!r} is named twice. Name it once.")
    notes = [f"{encoding}, {SEPARATORS[header.separator]}, header in line {header.line}"]
    table = read_cells(text, header, clocks, places, notes)
    cells = {place: table.loc[:, place].rename(header.names[place]) for place in table}

    stamps = join_columns([cells[place] for place in clocks])
    notes.append(f"time from {stamps.name!r}")
    times = parse_times(stamps, header, options, notes)
    if not times.is_monotonic_increasing:
        notes.append("sorted the rows by time")
    if times.nunique() < 2:
        raise ValueError(f"column {stamps.name!r} has only one time. A record needs two or more.")
    rows, distinct = pd.factorize(times, sort=True)
    if len(distinct) < len(rows):
        notes.append(f"{len(rows) - len(distinct)} rows repeat the time of another")

    values = np.full((len(distinct), len(columns)), np.nan)
    resets = np.zeros(values.shape, bool)
    for k, (column, place) in enumerate(zip(columns, places, strict=True)):
        numbers = parse_numbers(cells[place], header, options.decimal, options.missing)
        numbers = without_sentinels(numbers, column.name, notes)
        merged = _one_for_each_time(numbers, rows, stamps, column.name, options.repeats)
        values[merged.index, k] = merged["value"]
        if column.kind == "total":
            resets[merged.index, k] = _resets(merged, cells[place], options.falls)
    return Readings(columns, pd.Index(distinct), values, resets, np.sort(rows), notes)


def _one_for_each_time(
    numbers: pd.Series, rows: np.ndarray, stamps: pd.Series, name: str, repeats: str | None
) -> pd.DataFrame:
    """The value and the line of each reading, indexed by the place of its time."""
    frame = pd.DataFrame({"value": numbers, "line": numbers.index, "row": rows}).dropna()
    if frame.empty:
        raise ValueError(f"column {name!r} has no readings.")
    groups = frame.groupby("row")
    if repeats is None:
        clashes: Any = frame["value"] != groups["value"].transform("first")
        earlier = groups["line"].transform("first")[clashes.idxmax()]
        refuse(
            stamps,
            clashes,
            f"repeats the time of line {earlier}, with another reading of {name!r}. If the clocks "
            "went back, pass --timezone with a name such as Europe/Berlin. Otherwise pass "
            "--repeats first, last or mean.",
        )
    return groups.agg({"value": repeats or "first", "line": "first"})


def _resets(merged: pd.DataFrame, cells: pd.Series, falls: str | None) -> np.ndarray:
    fell = (merged["value"].diff() < 0).to_numpy()
    if falls is None and fell.any():
        before, low, *after = merged["value"].iloc[fell.argmax() - 1 :][:3]
        advice = "Pass"
        if len(fell) > 12 and fell.mean() > 0.25:
            advice = "If each row holds its own amount, use --increment. Otherwise pass"
        elif after and after[0] >= before:
            advice = f"If that one reading is a glitch, pass --missing {low:.15g}. Otherwise pass"
        refuse(
            cells,
            pd.Series(fell, merged["line"]),
            f"is a total that falls, from {before:.15g}. {advice} --resets if the meter was reset, "
            "replaced or rolled over, or --allow-falls if it can run backwards.",
        )
    return fell & (falls == "reset")
