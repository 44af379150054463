"""From a pandas table and a user's arguments to a sheet and its grid. This module loads pandas."""

import math
import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from jaxfuse._base.types import Kind
from jaxfuse._learn.table.arguments import ColumnKinds, Names, names_in
from jaxfuse._learn.table.sheet import LONG_STEP, MICROSECOND, Inputs, Sheet
from jaxfuse._learn.table.stamps import far_stamps
from jaxfuse._record import axes, units
from jaxfuse._record.columns import split_table
from jaxfuse._record.index import DatedIndex, readings_of
from jaxfuse._record.labels import make_labels

GRID_ROWS = 2_000_000  # The most that `every` may make.
_MONTHS = re.compile(
    r"(?P<count>[1-9]\d*)? *(?:(?P<code>[MQY])(?P<edge>[SE])?(?P<anchor>-[A-Z]{3})?"
    r"|(?P<word>(?i:month|quarter|year))(?i:s|ly)?)"
)
_TICK = np.timedelta64(1, "us")


def frame_of(table: object) -> pd.DataFrame:
    """A Series as a table of one column, or the DataFrame itself."""
    if isinstance(table, pd.Series):
        return table.to_frame("y0" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"table must be a pandas Series or DataFrame, but is a {type(table).__name__}. Wrap "
            "it: pd.Series(values, times)."
        )
    return table


def read_table(
    table: object,
    kind: ColumnKinds,
    time_unit: str | None,
    interval: object,
    resets: bool,
    step: float = math.nan,
    inputs: Names = None,
) -> Sheet:
    """The sheet of a user's table. `step`, in seconds if timed, serves a table of one row."""
    frame = frame_of(table)
    inputs = names_in("inputs", inputs, list(frame.columns))
    for name, column in frame.items():
        if column.dtype.kind not in "biuf":
            _refuse_text(name, column)
    if kind is None:
        raise ValueError("kind must be 'sample', 'increment' or 'total', or a dict of these.")
    if isinstance(frame.index, pd.MultiIndex):
        raise ValueError("table must be indexed by time alone. Name its other level with by=.")
    drivers, frame = frame[list(inputs)], frame.drop(columns=list(inputs)) if inputs else frame
    if inputs and not len(frame.columns):
        raise ValueError("every column is an input, so there is nothing to fill.")
    if isinstance(kind, Mapping):
        kind = {name: word for name, word in kind.items() if name not in inputs}
    labels, kinds, values, *_ = split_table(
        frame.reset_index(drop=True), None, kind, None, None, None
    )
    index, names, values = frame.index, labels.columns, np.array(values, float)
    for row, place in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"column {names[place]!r} is infinite at {index[row]}. Make that NaN.")
    if index.has_duplicates:
        raise ValueError(
            f"the index has {index[index.duplicated()][0]} twice. If the clocks went back, give it "
            "its time zone. Otherwise keep one row, as with table.groupby(level=0).mean(), or "
            "name the column of a fleet's meters with by=."
        )
    falls = (pd.DataFrame(values).ffill().diff() < 0).to_numpy() & (np.array(kinds) == "total")
    kinds = cast(tuple[Kind, ...], kinds)
    sheet = make_sheet(index, names, kinds, values, falls & resets, time_unit, interval, step)
    return with_inputs(sheet, inputs, drivers.to_numpy(float, na_value=np.nan))


def with_inputs(sheet: Sheet, names: tuple[Hashable, ...], values: np.ndarray) -> Sheet:
    """The sheet with known drivers, which have one row for each of the table's own."""
    offsets = sheet.offsets[sheet.rows]
    for row, place in np.argwhere(np.isinf(values))[:1]:
        time = sheet.index_of(offsets)[row]
        raise ValueError(f"input {names[place]!r} is infinite at {time}. Make that NaN.")
    return sheet._replace(inputs=Inputs(names, offsets, values)) if names else sheet


def _refuse_text(name: Hashable, column: pd.Series) -> None:
    for time, cell in column.dropna().items():
        if not isinstance(cell, Real):
            raise ValueError(
                f"column {name!r} has {cell!r} at {time}, which is not a number. Drop the column, "
                "or convert it with pd.to_numeric(..., errors='coerce')."
            )


def make_sheet(
    index: pd.Index,
    names: tuple[Hashable, ...],
    kinds: tuple[Kind, ...],
    values: np.ndarray,
    resets: np.ndarray,
    time_unit: str | None,
    interval: object,
    step: float = math.nan,
) -> Sheet:
    """The sheet of readings at distinct times. `time_unit` is what a numeric index counts."""
    numeric = not any(isinstance(reading, DatedIndex) for reading in readings_of(index))
    labels = make_labels(index, names, kinds, None if numeric else "us", None)
    if numeric:
        numbers = np.asarray(readings_of(index)[0])
        axis, own = axes.Numbers(float(numbers[0]), 1.0), np.asarray(numbers - numbers[0], float)
        tick = None if time_unit is None else units.in_nanoseconds("time_unit", time_unit) / 1e9
    else:
        dates = labels.axis.dates if isinstance(labels.axis, axes.Periods) else labels.axis
        own, tick = np.asarray(labels.times - labels.times[0], float), MICROSECOND
        first = cast(axes.Elapsed, dates).to_index(np.asarray(labels.times[:1]))[0]
        axis = axes.Elapsed(first, 1000.0)
    steps = np.diff(own)
    usual = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else step / (tick or 1)
    unit = time_unit if numeric else None
    sheet = Sheet(axis, unit, tick, own, names, kinds, values, resets, np.arange(len(own)), usual)
    read = ~np.isnan(values[:, np.array(kinds) == "increment"]).all(1)
    covers = None if interval is None else step_of(sheet, "interval", interval)
    before = np.append(np.inf, steps)
    apart = np.isinf(before) if covers is None else before > LONG_STEP * covers
    starts = own[read & apart] - (covers or (usual if usual > 0 else 1.0))
    offsets = np.union1d(own, starts)
    rows = np.searchsorted(offsets, own)
    spread = np.full((len(offsets), len(names)), np.nan)
    restarts = np.zeros(spread.shape, bool)
    spread[rows], restarts[rows] = values, resets
    return sheet._replace(offsets=offsets, values=spread, resets=restarts, rows=rows)


def step_of(sheet: Sheet, name: str, given: object) -> float:
    """A length of time as an offset. `name` is that of the argument or the flag."""
    elapsed = sheet.elapsed
    if isinstance(given, units.Duration):
        given = given.size if given.unit is None else f"{given.size!r}{given.unit}"
    if isinstance(given, Real) and not isinstance(given, bool | np.timedelta64):
        if elapsed:
            raise ValueError(f"{name} needs a unit, as in {given:g}h or {given:g}min.")
        if not 0 < float(given) < math.inf:
            raise ValueError(f"{name} must be above zero, but is {given!r}.")
        return float(given)
    nanoseconds = units.in_nanoseconds(name, given)
    if sheet.tick is None:
        flag = "--time-unit" if name.startswith("-") else "time_unit"
        raise ValueError(
            f"{name} has a unit, but the times are plain numbers. Give it a plain number, or say "
            f"what they count with {flag}."
        )
    if elapsed and nanoseconds < 1000:
        raise ValueError(f"{name} is under the limit of a microsecond. Give a longer step.")
    return float(np.round(nanoseconds / 1000)) if elapsed else nanoseconds / 1e9 / sheet.tick


def longest_gap(sheet: Sheet, longest: object) -> float:
    return math.inf if longest is None else step_of(sheet, "longest", longest)


def output_times(
    sheet: Sheet, name: str, every: object
) -> tuple[Sheet, pd.Index | None, np.ndarray]:
    """The grid of `every` if there is one, and the offsets of the output after one more in front.

    The first increment runs from that one, and the sheet is returned reaching back to it.
    """
    if every is None:  # The sheet's rows include those at which increments start.
        return sheet, None, np.append(sheet.offsets[0], sheet.offsets)
    start, end = sheet.offsets[~far_stamps(sheet)][[0, -1]]
    times, edges = _round_times(sheet, name, every, max(start, 0), end)
    if "increment" not in sheet.kinds:
        edges[0] = edges[1]
    return sheet.reaching(edges[0]), times, edges


def _round_times(
    sheet: Sheet, name: str, every: object, start: float, end: float
) -> tuple[pd.Index, np.ndarray]:
    """The round times within the record, and their offsets after that of the one before them.

    They are whole steps from midnight, or from zero. Days and months follow the local clock.
    """
    months, span = _calendar_step(sheet, name, every), end - start
    step = sheet.length("d") if months else step_of(sheet, name, every)
    if span / step >= GRID_ROWS:
        raise ValueError(
            f"{name} would make {span / step + 1:,.0f} rows, and the limit is {GRID_ROWS:,}. Give "
            "a longer step."
        )
    daily = getattr(sheet.axis.origin, "tz", None) is not None and step % sheet.length("d") == 0
    times = pd.Index([])
    if step <= span:
        stride = months or (pd.Timedelta(step, "us") if daily else None)
        times = (
            _local_days(sheet, cast("pd.Timedelta | pd.offsets.BaseOffset", stride), start, end)
            if stride
            else _whole_steps(sheet, step, start, end)
        )
    if len(times) < 2:
        raise ValueError(f"{name} is longer than the record, which lasts {sheet.say(span)}.")
    offsets = np.array(sheet.axis.to_times(name, times), float)
    offsets[1:] = np.clip(offsets[1:], start, end)
    # With numeric times, rounding must not put a round time just beside a row.
    near = np.searchsorted(sheet.offsets, offsets - 1e-9 * step).clip(max=len(sheet.offsets) - 1)
    close = np.abs(sheet.offsets[near] - offsets) <= 1e-9 * step
    return times[1:], np.where(close, sheet.offsets[near], offsets)


def _whole_steps(sheet: Sheet, step: float, start: float, end: float) -> pd.Index:
    origin = sheet.axis.origin
    if isinstance(origin, pd.Timestamp):
        wall = origin.tz_localize(None)
        zero = float((wall.ceil("D").to_numpy() - wall.to_numpy()) / _TICK)
    else:
        zero = -float(origin.to_numpy() / _TICK if isinstance(origin, pd.Timedelta) else origin)
    first, last = math.ceil((start - zero) / step - 1e-9), math.floor((end - zero) / step + 1e-9)
    steps = step * np.arange(first - 1, last + 1, dtype=float)
    if isinstance(sheet.axis, axes.Elapsed):
        return sheet.index_of(zero + steps)
    return pd.Index([float(f"{time:.15g}") for time in steps])  # 0.3 for 3 × 0.1.


def _calendar_step(sheet: Sheet, name: str, every: object) -> pd.offsets.BaseOffset | None:
    """A step of months, quarters or years. Unless it says "ME" or the like, to their starts."""
    match = _MONTHS.fullmatch(str(getattr(every, "freqstr", every)).strip())
    if not match:
        return None
    if not sheet.dated:
        raise ValueError(f"{name} is a step of the calendar, but the times are not dates.")
    unit = match["code"] or match["word"][0].upper()
    return to_offset(f"{match['count'] or 1}{unit}{match['edge'] or 'S'}{match['anchor'] or ''}")


def _local_days(
    sheet: Sheet, stride: pd.Timedelta | pd.offsets.BaseOffset, start: float, end: float
) -> pd.Index:
    ends = pd.DatetimeIndex(sheet.index_of(np.array([start, end])))
    first, last = ends.tz_localize(None)
    days = pd.date_range(first.ceil("D") - stride, last, freq=stride, unit="us")
    return days.tz_localize(
        ends.tz, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward"
    )


def zone_of(sheet: Sheet) -> str | None:
    """The name of the index's time zone, if it has one that can be read back."""
    zone = getattr(sheet.axis.origin, "tz", None)
    return str(zone) if zone is not None and names_a_zone(str(zone)) else None


def names_a_zone(name: str) -> bool:
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, OSError):
        return False
    return not name.startswith("dateutil/")  # Such a name may be the path of any file.
