"""Find the time of each row, and the period that it covers.

An increment belongs to the end of what it covers. Many exports stamp it at the start, or give both
ends, in two columns or in one cell.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import side_named
from jaxfuse._read.options import ReadOptions
from jaxfuse._read.refusal import refuse_cells, say_lines
from jaxfuse._read.times.columns import TimeColumns
from jaxfuse._read.times.numeric import read_numeric_times
from jaxfuse._read.times.stamps import split_periods, split_stamps
from jaxfuse._read.times.wall_clock import WallTimes, join_cells, parse_times
from jaxfuse._read.times.zones import on_calendar, place_in_zone
from jaxfuse._record.units import SECONDS, UNIT_NAMES

_LONG_STEP = 1.5  # A step this many times the usual one has rows missing in it.
_NEARBY_STEPS = 7  # The usual step is the median of these, so that it may change within a file.
_SLACK = 0.1  # A pause between periods is no gap if it is under this share of a period.
_ONE_DAY = pd.Timedelta(days=1)
_CHANGE = pd.Timedelta(hours=1)  # Of the clocks.


class RowTimes(NamedTuple):
    """The times of a table's rows, as instants or as plain numbers."""

    cells: pd.Series  # Their text, for messages.
    stamps: pd.Series  # The time of a sample or a total.
    ends: pd.Series  # The time of an increment.
    starts: pd.Series | None = None  # Where an increment starts, if not at the row before.
    order: str | None = None  # What was taken to come first in the dates.


def row_times(
    table: pd.DataFrame,
    empty: pd.Index,
    columns: TimeColumns,
    header: Header,
    kinds: set[str],
    options: ReadOptions,
    notes: list[str],
) -> RowTimes:
    """Read the time columns of a table that has readings of these `kinds`, but not in `empty`."""
    first = {role: header.column(table, place) for role, place in columns.parts.items()}
    last = {role: header.column(table, place) for role, place in (columns.end or {}).items()}
    typed, typed_last = (
        {role: header.typed(place, table.index) for role, place in parts.items()}
        for parts in (columns.parts, columns.end or {})
    )
    if columns.period is not None:
        cells = header.column(table, columns.period)
        role = next(role for role, place in columns.parts.items() if place == columns.period)
        first[role], ends = (
            pd.Series(x, cells.index, object, cells.name) for x in split_periods(cells)
        )
        refuse_cells(
            cells, ends == "", "is not a period with a start and an end, as other rows are."
        )
        last = {"stamp" if split_stamps(ends.iloc[:1]).found[0] else "clock": ends}
    more: list[str] = []
    if "number" in first:
        wall = read_numeric_times(first["number"], typed["number"], header, options, more)
    else:
        wall = parse_times(first, typed, header, options, more)
    stamps = _instants(wall, options)
    if len(skipped := stamps.loc[stamps.isna()].index.intersection(empty)):
        notes.append(f"skipped for being empty, at a time that clocks skip: {say_lines(skipped)}")
        return row_times(table.drop(skipped), empty, columns, header, kinds, options, notes)
    problem = f"is in the hour that clocks skip in {options.timezone}. If the logger keeps one time"
    advice = "all year, give --timezone its offset, such as UTC+01:00."
    refuse_cells(wall.cells, stamps.isna(), f"{problem} {advice}")
    name, side = repr(wall.cells.name), options.stamps

    if last:
        dated = {role: cells for role, cells in first.items() if role not in ("clock", "zone")}
        parts = last if "stamp" in last else dated | last
        end = parse_times(parts, typed_last, header, options._replace(order=wall.order), [])
        ends = _given_ends(wall, stamps, end, "stamp" in last, options, more)
        # A total or a sample may be read in an instant, but an amount needs some time.
        problem = "is not after the start of its period. If the clocks went back, pass --timezone."
        is_wrong = (ends <= stamps) if "increment" in kinds else (ends < stamps)
        refuse_cells(
            join_cells([*last.values()]),
            is_wrong,
            f"{problem} Otherwise pick a column with --time.",
        )
        source = " + ".join(str(column.name) for column in last.values())
        at_end = side == "end" if side else kinds != {"sample"}
        if at_end or "increment" in kinds:
            notes.append(f"time from the end of each period, in {source!r}")
        else:
            notes.append(f"time from the start of each period, in {name}")
        notes += more
        return RowTimes(wall.cells, ends if at_end else stamps, ends, stamps, wall.order)
    notes += [f"time from {name}", *more]
    if "increment" not in kinds:
        return RowTimes(wall.cells, stamps, stamps, None, wall.order)
    named = side_named(str(wall.cells.name))
    if (side or named) != "start":
        advice = "" if side or named else " (if it starts there, pass --stamps start)"
        notes.append(f"took each increment to end at its time{advice}")
        return RowTimes(wall.cells, stamps, stamps)
    why = "" if side else ", as the name says (if it ends there, pass --stamps end)"
    notes.append(f"took each increment to start at its time{why}, and moved it to its end")
    return RowTimes(wall.cells, stamps, _inferred_ends(stamps, options), stamps)


def open_starts(times: RowTimes, notes: list[str]) -> pd.Index | None:
    """The starts that the ends do not imply: those after a gap, and an unusual first one."""
    if times.starts is None:
        return None
    periods = pd.DataFrame({"start": times.starts, "end": times.ends})
    periods = periods.drop_duplicates("end").sort_values("end")
    starts, ends = periods.loc[:, "start"], periods.loc[:, "end"]
    if len(overlaps := periods.index[starts < ends.shift()]):
        notes.append(
            f"took a period to start where the one that it overlaps ends: {say_lines(overlaps)}"
        )
    is_open = starts - ends.shift() > _SLACK * (ends - starts)
    usual = ends.diff().quantile(0.5, interpolation="lower")
    is_open.iloc[0] = ends.iloc[0] - starts.iloc[0] != usual
    return pd.Index(starts.loc[is_open])


def _instants(wall: WallTimes, options: ReadOptions) -> pd.Series:
    if wall.times.dtype == float:
        return wall.times
    return place_in_zone(wall.cells, wall.times, wall.zones, options.timezone, options.repeats)


def _given_ends(
    start: WallTimes,
    starts: pd.Series,
    end: WallTimes,
    has_date: bool,
    options: ReadOptions,
    notes: list[str],
) -> pd.Series:
    """The ends that the file gives. One that is only a clock takes its date from the start."""
    if start.times.dt.tz is not None:  # Typed instants need no wall clock.
        start = start._replace(times=start.times.dt.tz_convert(None), zones=start.zones + "utc")
    if end.times.dt.tz is not None:
        end = end._replace(times=end.times.dt.tz_convert(None), zones=end.zones + "utc")
    walls = end.times
    distinct = (
        pd.DataFrame({"wall": start.times, "at": starts}).drop_duplicates("at").sort_values("at")
    )
    following = distinct.shift(-1).iloc[pd.Index(distinct["at"]).get_indexer(pd.Index(starts))]
    following = following.set_axis(starts.index)
    if not has_date:
        walls = walls.mask((walls <= start.times) & (walls != following["wall"]), walls + _ONE_DAY)
    # Some periods include their last second, minute or day: 00:00 to 00:14, then 00:15 to 00:29.
    for unit in ("ms", "s", "min", "d"):
        slack = pd.Timedelta(seconds=SECONDS[unit])
        is_round = unit != "d" and (walls == walls.dt.floor("5min")).all()  # As in 00:01 to 00:15.
        if (following["wall"] - walls == slack).mean() >= 0.5 and not is_round:
            notes.append(f"took each period to include its last {UNIT_NAMES[unit]}")
            walls = walls + slack
            break
    if end.zones[0] and has_date:
        ends = _instants(end._replace(times=walls), options)
        ends = ends.dt.tz_convert(starts.dt.tz) if starts.dt.tz and ends.dt.tz else ends
    else:  # The next start has been placed already, even in an hour that the clocks repeat.
        ends = starts + (walls - start.times)
        if not start.zones[0]:  # A longer period may span a change of the clocks.
            ends = ends.mask(walls - start.times > _CHANGE, on_calendar(walls, starts.dt.tz))
        ends = ends.mask(walls == following["wall"], following["at"])
    if (ends.dt.tz is None) != (starts.dt.tz is None):
        raise ValueError(f"{end.cells.name!r} has a time zone, but {start.cells.name!r} has none.")
    return ends.dt.as_unit("us")


def _whole_months(times: pd.Series) -> int:
    """The shortest step in months, if all the times are on one day of the month. Otherwise zero."""
    if times.dt.day.nunique() > 1:
        return 0
    return int((12 * times.dt.year + times.dt.month).diff().min())


def _inferred_ends(starts: pd.Series, options: ReadOptions) -> pd.Series:
    """Each period runs to the next start, unless rows are missing in between."""
    rows, distinct = pd.factorize(starts, sort=True)
    times = pd.Series(distinct)
    if len(times) < 2:
        return starts
    is_dated = times.dtype != float
    if is_dated and times.dt.tz and times.diff().min() >= _ONE_DAY - _CHANGE:
        wall = starts.dt.tz_localize(None)  # Days follow the local clock, which may skip midnight.
        days = wall.dt.normalize()
        clock = (wall - days).min()
        if (on_calendar(days + clock, times.dt.tz) == starts).all():
            return on_calendar(_inferred_ends(days + clock, options), times.dt.tz)
    steps = times.diff().shift(-1)
    steps = steps / pd.Timedelta(1, "us") if is_dated else steps
    nearby = steps.rolling(_NEARBY_STEPS, center=True, min_periods=1)
    usual = nearby.quantile(0.5, interpolation="lower")
    is_regular = ((steps - usual).abs() <= 0.15 * usual).mean() >= 0.5  # Months count as regular.
    if options.interval:
        size, unit = options.interval
        scale = 1e-6 if is_dated else SECONDS[options.time_unit or unit or "s"]
        usual, is_regular = 0 * usual + size * (SECONDS[unit] / scale if unit else 1), True
    is_open = steps.isna() | (is_regular & (steps > _LONG_STEP * usual))
    if not is_dated:
        own = times + usual
    elif not options.interval and (months := _whole_months(times)):
        own = times + pd.DateOffset(months=months)
    else:
        own = times + np.minimum(usual.to_numpy(), 1e15).round().astype("int64").astype(
            "timedelta64[us]"
        )
    ends = times.shift(-1).mask(is_open, own)
    return (ends.dt.as_unit("us") if is_dated else ends).iloc[rows].set_axis(starts.index)
