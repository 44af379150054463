"""Times that are single numbers: counted from a known day, packed dates, or just numbers."""

import re

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, names_elapsed, words_of
from jaxfuse._read.numbers import parse_numbers
from jaxfuse._read.options import ReadOptions
from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.times.stamps import make_dates
from jaxfuse._read.times.wall_clock import DAY, WallTimes, at_seconds, by_format
from jaxfuse._record.units import SECONDS, UNIT_NAMES

_EPOCH = (3e8, 4.2e9)  # Seconds since 1970: from 1979 to 2103.
_SERIAL = (25569, 73050)  # A spreadsheet's days: from 1970 to 2099.
_UNIT_WORDS = {
    "ms": "ms msec millis milliseconds",
    "us": "us μs usec micros microseconds",
    "ns": "ns",
}
# What a number of so many digits may be, with its separators left out.
_PACKED_FORMS = {
    6: ("%y%m%d", "%d%m%y", "%m%d%y", "%H%M%S"),
    7: ("%Y%j",),
    8: ("%d%m%Y", "%m%d%Y", "%y%m%d%H"),
    10: ("%y%m%d%H%M",),
    12: ("%y%m%d%H%M%S", "%d%m%Y%H%M"),
}
_ROWS_TRIED = 2000
_FAR_FUTURE = 2.2e9  # Seconds since 1970 in 2039. Above that, 22 is rather a year.
_CALENDAR_NAME = re.compile("date|datum|week|month|monat|period|yy|doy|hhmm")


def read_numeric_times(
    cells: pd.Series, typed: pd.Series, header: Header, options: ReadOptions, notes: list[str]
) -> WallTimes:
    """Dates if the numbers count from a known day, and otherwise the numbers themselves."""
    numbers = parse_numbers(cells, typed, options.decimal, header.decimal_hints())
    refuse_cells(cells, numbers.isna(), "is not a time. Give every row one.")
    name, zones = str(cells.name), np.full(len(cells), "", object)
    words, start = set(words_of(name)), np.datetime64("1970-01-01")
    said = next((unit for unit, known in _UNIT_WORDS.items() if words & set(known.split())), None)
    if not re.search("epoch|unix|1970", loose(name)):
        said = said or options.time_unit
    if (months := _packed_months(name, numbers, options)) is not None:
        notes.append("times are months, written as YYYYMM")
        return WallTimes(cells, at_seconds(months, np.zeros(len(cells)), cells), zones)
    if not (options.time_unit or said or names_elapsed(name)):
        _check_not_packed(cells, numbers)
    for unit in () if names_elapsed(name) else ("s", "ms", "us", "ns"):
        # Five days of milliseconds look like seconds since 1970, unless their unit is known.
        is_finer = said is not None and SECONDS[said] < SECONDS[unit]
        if (numbers * SECONDS[unit]).between(*_EPOCH).all() and not is_finer:
            notes.append(f"times are {UNIT_NAMES[unit]}s since 1970, in UTC")
            micro = (numbers * 1e6 / round(1 / SECONDS[unit])).round().astype("int64")
            return WallTimes(cells, micro.astype("datetime64[us]"), zones + "utc")
    if numbers.between(*_SERIAL).all():
        # Whole minutes of a day have digits, such as .041667, that no other count would have.
        minutes, is_short = numbers * 1440, np.allclose(numbers, numbers.round(3), 0, 1e-9)
        are_minutes = not (is_short or said) and np.allclose(minutes, minutes.round(), 0, 0.02)
        if are_minutes or re.search("date|datum|stamp", name.lower()):
            notes.append("times are a spreadsheet's serial days, to the nearest second")
            seconds = ((numbers - _SERIAL[0]) * DAY).round().to_numpy()
            return WallTimes(cells, at_seconds(start, seconds, cells), zones)
        notes.append("if the times are a spreadsheet's serial days, call their column 'date'")
    if options.timezone:
        raise ValueError(f"--timezone needs dates, but {cells.name!r} holds plain numbers.")
    return WallTimes(cells, numbers, zones)


def _packed_months(name: str, numbers: pd.Series, options: ReadOptions) -> np.ndarray | None:
    """The months in numbers such as 202312."""
    is_counted = options.time_unit in ("s", "ms") and not _CALENDAR_NAME.search(loose(name))
    if is_counted or names_elapsed(name) or "week" in loose(name):
        return None
    if (numbers % 1).any() or not numbers.between(180_001, 219_912).all():
        return None
    whole = numbers.to_numpy().astype(int)
    months = make_dates(whole // 100, whole % 100, np.ones_like(whole))
    return None if np.isnat(months).any() else months


def _check_not_packed(cells: pd.Series, numbers: pd.Series) -> None:
    """Refuse numbers such as 240331, whose steps would be wrong at the end of each month."""
    cells, numbers = cells.iloc[:_ROWS_TRIED], numbers.iloc[:_ROWS_TRIED]
    if not all(cell.isdigit() for cell in cells):
        return
    digits, name = max(map(len, cells)), loose(str(cells.name))
    counts = "If the times are plain numbers, say what they count with --time-unit."
    first = np.arange(len(cells)) == 0
    if digits == 6 and "week" in name:
        refuse_cells(
            cells, first, f"looks like a year and a week. Name a date with --time. {counts}"
        )
    for form in _PACKED_FORMS.get(digits, ()):
        times = by_format([cell.zfill(digits) for cell in cells], form)
        if times.isna().any():
            continue
        is_more_even = times.diff().nunique() < numbers.diff().nunique()
        is_named = _CALENDAR_NAME.search(name) and digits != 10  # Ten may be seconds since 1970.
        if is_more_even or is_named or (digits == 10 and numbers.min() > _FAR_FUTURE):
            advice = f"Give its form with --time-format, such as {form}. {counts}"
            refuse_cells(cells, first, f"looks like a time without its separators. {advice}")
