"""Turn the cells of the time columns into times on a wall clock."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose
from jaxfuse._read.options import ReadOptions
from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.times.stamps import are_decimal_hours, find_order, make_dates, split_stamps
from jaxfuse._read.times.zones import split_zones, zone_in_name
from jaxfuse._record.units import SECONDS

# The place of each column by its role: "stamp" (a date, perhaps with a clock), "clock", "number",
# "zone", "day of year", one of the parts below, or "text 0", "text 1" and so on for --time-format.
Parts: TypeAlias = dict[str, int]
CALENDAR_PARTS = ("year", "month", "day")
DAY_PARTS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}  # In seconds.

DAY = SECONDS["d"]
_NOT_A_DATE = (
    "is not a date such as 2024-03-31 14:00. Give its form with --time-format, name another time "
    "column with --time, or correct it."
)


class WallTimes(NamedTuple):
    """Times as the file writes them, before a zone is applied."""

    cells: pd.Series  # The text of each, for messages.
    times: pd.Series  # Dates or floats. Only typed dates have a zone.
    zones: np.ndarray  # The text of each row's zone, which is empty if it gives none.
    order: str | None = None  # What was taken to come first in the dates.


def parse_times(
    parts: dict[str, pd.Series],
    typed: dict[str, pd.Series],
    header: Header,
    options: ReadOptions,
    notes: list[str],
) -> WallTimes:
    """Read one time from each row. `parts` and `typed` have the cells for each role of `Parts`."""
    told = [column for role, column in parts.items() if role != "zone"]
    cells = join_cells(told)
    zones, order = np.full(len(cells), "", object), None
    if options.time_format:
        return _from_format(cells, options.time_format, header, notes)
    for column in told if len(told) > 1 else ():  # A date alone would pass for midnight.
        refuse_cells(column, column == "", "is empty. Give every row its date and its time.")

    dates, seconds = None, np.zeros(len(cells))
    held = typed.get("stamp", typed.get("clock", cells))
    if held.dtype.kind in "Mm" and not held.hasnans and len(told) == 1:
        is_lost = held.dt.as_unit("us").duplicated() & ~held.duplicated()
        refuse_cells(cells, is_lost, "is within a microsecond of another, which is the limit.")
        if held.dtype.kind == "m":
            held = held + _first_day(header, notes)
        if held.dt.tz is not None:
            return WallTimes(cells, held.dt.as_unit("us"), zones)
        dates = held.to_numpy()
    elif "stamp" in parts:
        stamps = split_stamps(parts["stamp"])
        refuse_cells(parts["stamp"], ~stamps.found, _NOT_A_DATE)
        order = options.order or find_order(parts["stamp"], stamps.dates)
        if not np.array_equal(stamps.dates["day"], stamps.dates["month"], equal_nan=True):
            notes.append(f"dates have the {order} first")
        dates, zones = stamps.dates[order], stamps.zones
        refuse_cells(cells, np.isnat(dates), f"is not a date that exists, with the {order} first.")
        _check_not_swapped(cells, held, dates)
        if "clock" not in parts:
            seconds = np.where(np.isnan(stamps.seconds), 0, stamps.seconds)
    elif "year" in parts:
        dates = _from_calendar(parts, cells)
    if "clock" in parts and (dates is None or len(told) > 1):
        clocks = split_stamps(parts["clock"], clocks=True)
        problem = "is not a time of day such as 14:00. Give its form with --time-format."
        refuse_cells(parts["clock"], ~clocks.found, problem)
        seconds, zones = clocks.seconds, np.where(clocks.zones == "", zones, clocks.zones)
    seconds = seconds + _from_day_parts(parts, notes)
    latest = np.finfo(float).max if dates is None else DAY  # A stopwatch may run past 24 hours.
    refuse_cells(cells, ~(seconds <= latest), "has a time of day that does not exist.")
    if dates is None:
        dates = _days_of_clocks(cells, seconds, header, notes)
    if "zone" in parts and (options.timezone or parts["zone"].nunique() > 1):
        zones = np.array([zone.lower() for zone in parts["zone"]], object)
    elif options.timezone and not any(zones) and (zone := zone_in_name(str(cells.name))):
        notes.append(f"the stamps are in {zone.upper()}, as their column's name says")
        zones = np.full(len(cells), zone, object)
    return WallTimes(cells, at_seconds(dates, seconds, cells), zones, order)


def _check_not_swapped(cells: pd.Series, typed: pd.Series, dates: np.ndarray) -> None:
    """A spreadsheet of another locale swaps day and month, and leaves as text what it cannot."""
    days = np.array([getattr(cell, "day", 0) for cell in typed.tolist()])
    steps = np.diff(dates).astype(int)
    if 0 < days.max() <= 12 and not days.all() and (steps < 0).any() and (steps > 0).any():
        problem = "is text among dates whose day and month a spreadsheet seems to have swapped."
        refuse_cells(cells, days == 0, f"{problem} Read the file that the sheet was made from.")


def join_cells(columns: Sequence[pd.Series]) -> pd.Series:
    """The cells of each row, with spaces between them."""
    joined = sum((" " + column for column in columns[1:]), columns[0])
    return joined.rename(" + ".join(str(column.name) for column in columns))


def at_seconds(
    dates: np.ndarray | np.datetime64, seconds: np.ndarray, cells: pd.Series
) -> pd.Series:
    """The times so many seconds after the dates, to a microsecond and indexed as `cells` are."""
    since = np.round(np.asarray(seconds) * 1e6).astype("int64").astype("timedelta64[us]")
    return pd.Series(dates.astype("datetime64[us]") + since, cells.index)


def _part(cells: pd.Series, what: str) -> np.ndarray:
    """A column such as the hours, which has few distinct cells."""
    codes, distinct = pd.factorize(cells.to_numpy())
    plain = [re.fullmatch(r"\d{1,9}([.,]\d*)?|[.,]\d+", cell) for cell in distinct]
    numbers = np.array([float(cell[0].replace(",", ".")) if cell else np.nan for cell in plain])
    if what == "month":
        named = split_stamps([f"{cell} 2000" for cell in distinct]).dates["year"]
        numbers = np.where(
            np.isnat(named), numbers, named.astype("datetime64[M]").astype(int) % 12 + 1
        )
    problem = f"is not a number of the {what}. Name the time columns with --time."
    refuse_cells(cells, np.isnan(numbers)[codes], problem)
    return numbers[codes]


def _from_calendar(parts: dict[str, pd.Series], cells: pd.Series) -> np.ndarray:
    year, month, day, ordinal = (
        _part(parts[role], role) if role in parts else np.ones(len(cells))
        for role in (*CALENDAR_PARTS, "day of year")
    )
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    first = make_dates(year.astype(int), month.astype(int), day.astype(int))
    dates = first + (ordinal - 1).astype(int).astype("timedelta64[D]")
    bad = np.isnat(first) | (dates.astype("datetime64[Y]") != first.astype("datetime64[Y]"))
    refuse_cells(cells, bad | (year % 1 + month % 1 + day % 1 > 0), "is not a date that exists.")
    if "hour" in parts or "clock" in parts:
        return dates
    return at_seconds(dates, np.round(ordinal % 1 * DAY), cells).to_numpy()


def _from_day_parts(parts: dict[str, pd.Series], notes: list[str]) -> np.ndarray | float:
    """Seconds since midnight from numeric columns. Infinite where a part is out of its range."""
    seconds = 0.0
    for role, length in DAY_PARTS.items():
        if role == "hour" and role in parts and "minute" not in parts:
            seconds = _from_hours(parts[role], notes)
        elif role in parts:
            count = _part(parts[role], role)
            end = {"hour": 25, "minute": 60, "second": 61, "millisecond": 1000}[role]
            seconds = seconds + np.where(count < end, count * length, np.inf)
    return seconds


def _from_hours(cells: pd.Series, notes: list[str]) -> np.ndarray:
    """Seconds from a time of day in one number: 9, 9.5, 9.30, 930, 93000 or 0.3958."""
    numbers, name = _part(cells, "hour"), loose(str(cells.name))
    distinct = set(cells)
    if (numbers % 1 == 0).all():
        digits = max(len(re.split("[.,]", cell)[0]) for cell in distinct)
        if digits <= 2:
            return 3600 * numbers
        packed = numbers if digits > 4 else 100 * numbers
        hour, minute, second = packed // 10_000, packed // 100 % 100, packed % 100
        return np.where((minute < 60) & (second < 60), 3600 * hour + 60 * minute + second, np.inf)
    hundredths = np.round(numbers % 1 * 100)
    has_two_digits = all(re.fullmatch(r"\d+[.,]\d\d", cell) for cell in distinct)
    if has_two_digits and not are_decimal_hours(hundredths) and "dec" not in name:
        notes.append(f"took {cells.name!r} as hours and minutes, so that 9.30 is half past nine")
        return np.where(hundredths < 60, 3600 * (numbers // 1) + 60 * hundredths, np.inf)
    is_day = numbers.max() <= 1 and not re.search(r"hour|hr|\bh\b", name)
    notes.append(f"took {cells.name!r} as {'fractions of a day' if is_day else 'decimal hours'}")
    seconds = numbers * (DAY if is_day else 3600)
    # 9.17 is ten past nine, to the digits that are written.
    decimals = max(len(re.split("[.,]", cell + ".")[1]) for cell in distinct)
    slack = 0.51 * 10.0**-decimals * (DAY if is_day else 3600)
    for grain in (60, 1):
        if (np.abs(seconds - grain * np.round(seconds / grain)) <= slack).all():
            return grain * np.round(seconds / grain)
    return seconds


def _days_of_clocks(
    cells: pd.Series, seconds: np.ndarray, header: Header, notes: list[str]
) -> np.ndarray:
    """Dates for times of day that have none. A day starts where the clock passes midnight."""
    steps = np.diff(seconds, prepend=seconds[0])
    direction = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    wraps = direction * steps <= -DAY / 2
    refuse_cells(
        cells,
        (direction * steps < 0) & ~wraps,
        "has no date, and is out of order. Name the date's column too, with a second --time.",
    )
    days = direction * np.cumsum(wraps)
    return _first_day(header, notes) + (days - days.min()).astype("timedelta64[D]")


def _first_day(header: Header, notes: list[str]) -> np.datetime64:
    words = " ".join(cell for row in header.above for cell in row.cells)
    stamps = split_stamps(re.findall(r"\b\d{1,4}[-./]\d\d?[-./]\d{2,4}\b", words))
    found = {date for order in ("day", "month") for date in stamps.dates[order] if date == date}
    first = found.pop() if len(found) == 1 else np.datetime64("1970-01-01")
    source = "the date above the header" if first.astype(int) else "for want of a date"
    notes.append(f"the times have no date, so they start on {first} ({source})")
    return first


def by_format(cells: Sequence[str] | pd.Series, form: str) -> pd.Series:
    """Times in UTC from text in the form of --time-format, with NaT for what does not fit."""
    cells, own = pd.Series(cells, dtype=object), form
    if "%Z" in form and any((parts := split_zones(cells))[1]):  # To pandas, CET has a summer time.
        cells, own = parts[0], form.replace("%Z", "")
    try:
        if "%" not in form:
            raise re.error("it has no % codes")
        if re.search("%[yYGcx]", form):
            return pd.to_datetime(cells, format=own, errors="coerce", utc=True)
        common, leap = (
            pd.to_datetime(f"{year} " + cells, format=f"%Y {own}", errors="coerce", utc=True)
            for year in (1900, 1904)
        )
        return leap if leap.count() > common.where(common.dt.year == 1900).count() else common
    except (ValueError, re.error) as error:
        raise ValueError(
            f"--time-format {form!r} cannot be used ({error}). Write it with the codes of "
            "strptime, such as '%d.%m.%Y %H:%M'."
        ) from None


def _from_format(cells: pd.Series, form: str, header: Header, notes: list[str]) -> WallTimes:
    times = by_format(cells, form).dt.tz_localize(None).dt.as_unit("us")
    refuse_cells(cells, times.isna(), f"does not have the form {form!r} of --time-format.")
    if not re.search("%[dmbBjyYGcx]", form):
        seconds = (times - times.dt.normalize()).dt.total_seconds().to_numpy()
        times = at_seconds(_days_of_clocks(cells, seconds, header, notes), seconds, cells)
    elif not re.search("%[yYGcx]", form):
        problem = "has no year, and runs into another. Split the file there."
        refuse_cells(cells, times.diff().abs() > pd.Timedelta(days=300), problem)
        notes.append(f"the times have no year, so they are in {times.iloc[0].year}")
    if "%Z" in form and "%z" not in form and any(zones := split_zones(cells)[1]):
        return WallTimes(cells, times, zones)
    zone = "utc" if re.search("%[zZ]", form) else ""
    return WallTimes(cells, times, np.full(len(cells), zone, object))
