"""Find a table's time columns, and turn them into instants or plain numbers."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from jaxfuse._cli.files import stamps
from jaxfuse._cli.files.header import Header, loose
from jaxfuse._cli.files.numbers import is_number, parse_numbers
from jaxfuse._cli.files.options import ReadOptions
from jaxfuse._cli.files.table import refuse

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_TIME_NAME = re.compile(
    r"time|date|epoch|unix|stamp|elapsed|zeit|datum"
    r"|^(ts?|s|ms|sec|min|(second|minute|hour|day|week|month|year)s?)($|[(\[])|^t[(\[]?[shd][)\]]?$"
)
_EPOCH = (3e8, 4.2e9)  # Seconds since 1970: from 1979 to 2103.
_SERIAL = (25569, 73050)  # A spreadsheet's days: from 1970 to 2099.


def find_time_columns(header: Header, taken: Sequence[int]) -> list[int]:
    """The places of the columns that give the time, among those that are not `taken`."""
    free = [place for place in range(len(header.names)) if place not in taken]
    names = {place: loose(header.names[place]) for place in free}
    named = {name: place for place, name in names.items()}

    def mostly(test: Callable[[str], Any]) -> list[int]:
        samples = {place: header.sample_of(place) for place in free}
        found = [p for p, cells in samples.items() if _most(cells, test)]
        return sorted(found, key=lambda p: (len(set(samples[p])) < 2, not _is_time(names[p])))

    if dates := mostly(lambda cell: stamps.STAMP.fullmatch(stamps.tidy(cell))):
        clocks = mostly(lambda cell: stamps.CLOCK.fullmatch(stamps.tidy(cell)))
        whole = [place for place in dates if _most(header.sample_of(place), _has_clock)]
        if whole and (len(set(header.sample_of(whole[0]))) > 1 or not clocks):
            return whole[:1]
        clocks += [named[name] for name in ("hour", "time") if named.get(name) in mostly(is_number)]
        return list(dict.fromkeys(dates[:1] + clocks[:1]))
    if all(part in named for part in _PARTS[:3]):
        return [named[part] for part in _PARTS if part in named]
    numeric = mostly(is_number)
    found = [place for place in numeric if _is_time(names[place])]
    found += [place for place in numeric if place == 0 or len(free) == 1]
    if not found:
        listing = ", ".join(repr(header.names[place]) for place in free)
        raise ValueError(
            "found no column of dates or of numeric times. "
            + (f"Name it with --time. The other columns are {listing}." if free else "Add one.")
        )
    return found[:1]


def _is_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name))


def _most(cells: list[str], test: Callable[[str], Any]) -> bool:
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _has_clock(cell: str) -> bool:
    found = stamps.STAMP.fullmatch(stamps.tidy(cell))
    return bool(found and found["hour"])


def join_columns(columns: Sequence[pd.Series]) -> pd.Series:
    """One stamp a row, from a date and a time of day, or from a year, a month, a day and so on."""
    name = " + ".join(str(column.name) for column in columns)
    if len(columns) == 2:
        for column in columns:  # A date alone would pass for midnight.
            refuse(column, column == "", "is empty. Give every row its date and its time.")
        if stamps.CLOCK.fullmatch(stamps.tidy(columns[0].iloc[0])):
            columns = columns[::-1]
    joined = columns[0]
    for mark, column in zip(" " if len(columns) == 2 else "-- ::", columns[1:], strict=False):
        joined = joined + mark + (column.str.zfill(2) if mark == ":" else column)
    return joined.rename(name)


def parse_times(
    cells: pd.Series, header: Header, options: ReadOptions, notes: list[str]
) -> pd.Series:
    """Datetimes, with a zone if one is known, or floats."""
    first = cells.iloc[:200].tolist()
    dated = all(stamps.STAMP.fullmatch(stamps.tidy(cell)) for cell in first)
    if dated or not _most(first, is_number):
        wall, offsets = stamps.parse_stamps(cells, options.order, notes)
    else:
        numbers = parse_numbers(cells, header, options.decimal)
        refuse(cells, numbers.isna(), "is not a time. Give every row one.")
        wall, offsets = _from_numbers(numbers, str(cells.name), notes)
        if wall is numbers and options.timezone:
            raise ValueError(f"--timezone needs dates, but {cells.name!r} holds plain numbers.")
    zone = _zone(options.timezone) if options.timezone else None
    if offsets is None:
        return wall if zone is None else _localise(cells, wall, zone, options.repeats)
    if zone is None:
        shared = offsets.iloc[0] if offsets.nunique() == 1 else 0
        zone = datetime.timezone(datetime.timedelta(seconds=float(shared)))
    utc = wall - offsets.astype("int64").astype("timedelta64[s]")
    return utc.dt.tz_localize("UTC").dt.tz_convert(zone)


def _from_numbers(numbers: pd.Series, name: str, notes: list[str]) -> tuple[pd.Series, Any]:
    """Dates and offsets if the numbers count from a known day, and otherwise the numbers."""
    for power, unit in enumerate(("seconds", "milliseconds", "microseconds", "nanoseconds")):
        if (numbers / 1000**power).between(*_EPOCH).all():
            notes.append(f"times are {unit} since 1970, in UTC")
            micro = (numbers * 1e6 / 1000**power).round()
            return micro.astype("int64").astype("datetime64[us]"), pd.Series(0, numbers.index)
    if numbers.between(*_SERIAL).all():
        if not re.search("date|datum|stamp", name.lower()):
            notes.append("if the times are a spreadsheet's serial days, call their column 'date'")
            return numbers, None
        notes.append("times are a spreadsheet's serial days, to the nearest second")
        seconds = ((numbers - _SERIAL[0]) * 86400).round().astype("int64")
        return seconds.astype("datetime64[s]").dt.as_unit("us"), None
    return numbers, None


def _zone(name: str) -> datetime.tzinfo:
    seconds = stamps.offset_seconds(name.lower())
    if seconds is not None and (name.lower() == "utc" or not name.isalpha()):  # CET has a summer.
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"--timezone {name!r} is unknown. Give a name such as Europe/Berlin, or UTC+01:00."
        ) from None


def _localise(
    cells: pd.Series, wall: pd.Series, zone: datetime.tzinfo, repeats: str | None
) -> pd.Series:
    """Place wall-clock times in a zone. The order of the rows settles a repeated hour."""
    early, late = (
        wall.dt.tz_localize(zone, ambiguous=[summer] * len(wall), nonexistent="NaT")
        for summer in (True, False)
    )
    refuse(
        cells,
        early.isna(),
        f"is in the hour that clocks skip in {zone}. If the logger keeps one time all year, give "
        "--timezone its offset, such as UTC+01:00.",
    )
    early, late = early.where(early < late, late), late.where(early < late, early)
    twice = wall.loc[early != late]
    if wall.iloc[0] > wall.iloc[-1]:
        twice = twice.iloc[::-1]
    is_late = pd.Series(False, wall.index)
    for _, night in twice.groupby(twice.dt.normalize()):
        turns = (night.diff() <= pd.Timedelta(0)).cumsum()
        if turns.iloc[-1] != 1 and repeats not in ("first", "last"):
            problem = "is in the hour that clocks repeat, and the rows do not show in which pass."
            refuse(cells, night.notna(), f"{problem} Pass --repeats first or --repeats last.")
        is_late.loc[night.index] = turns > 0 if turns.iloc[-1] == 1 else repeats == "last"
    return early.mask(is_late, late)
