"""Work out which times the entries of a pandas index stand for, or refuse them.

An index of text or of Python objects may hold dates that pandas has not parsed. To take them as
mere names would hide rows that are out of order or left out.
"""

import calendar
import contextlib
import datetime
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxfuse._base import checks, containers

DatedIndex = pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex

_MONTH_WORD = "|".join(
    name for name in (*calendar.month_name, *calendar.month_abbr, "Sept") if name
)
_LIKE_A_TIME = re.compile(
    "|".join(
        [
            r"\d[-/.]\d+[-/.]\d|^\d{8}",  # A whole date,
            r"^\d+[/年]\d|^\d{4}[-.]\d|^\d\d?[-.]\d{4}|^\d\d-\d\d$",  # two parts of one,
            rf"\d\W*(?:{_MONTH_WORD})(?![a-z])|\b(?:{_MONTH_WORD})\W*\d",  # a month by name,
            r"\d{4}\W?[qwm]\d|^q[1-4]\W*\d\d",  # a quarter or a week,
            r"\d:\d\d",  # or a clock time.
        ]
    ),
    re.IGNORECASE,
)
# Formats that pandas does not guess.
_DATE_FORMATS = (
    *(mark.join(parts.split()) for mark in "/-." for parts in ("%d %m %Y", "%m %d %Y", "%m %Y")),
    *(mark.join(parts.split()) for mark in "/-." for parts in ("%d %m %y", "%m %d %y", "%y %m %d")),
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%d-%b-%y"),
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DURATION = re.compile(r"(?:\d+ days? )?\d+:\d\d:\d\d(?:\.\d+)?")
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d.*)?)?|(?:19|20)\d{6}(?:T\d+Z?)?")
_OFFSET = re.compile(r"(?<=:\d\d)(?:\.\d+)? ?(Z|[-+]\d\d(?::?\d\d)?)$")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_SAMPLE = 200  # How many entries are looked at to tell times from names.


def readings_of(index: pd.Index) -> list[pd.Index]:
    """Each way to read the index as numbers, dates, durations or periods.

    There is none if its entries are only names, and several for text such as 01/02/2024, where
    either the day or the month may come first.
    """
    if isinstance(index, DatedIndex):
        return [index]
    if index.dtype.kind in "iuf":
        if isinstance(index.dtype, np.dtype) and not index.dtype.isnative:
            index = pd.Index(containers.native(index.to_numpy()))
        is_small = index.dtype.kind != "f" and "64" not in str(index.dtype) and not index.hasnans
        return [index.astype(np.int64) if is_small else index]  # Its differences would wrap round.
    if isinstance(index, pd.IntervalIndex):
        return []
    entries = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in index.to_list()]
    plain = pd.Index(entries, tupleize_cols=False)
    if isinstance(plain, DatedIndex) or plain.dtype.kind in "iuf":
        return [plain]
    if plain.inferred_type == "decimal":
        return [plain.astype(float)]
    timed = looks_like_times(plain)
    if timed:
        refuse_missing(plain)
    found: list[pd.Index] = []
    if all(isinstance(x, str) for x in entries):
        found = _from_text([x.strip() for x in entries], timed)
    elif all(isinstance(x, datetime.date) for x in entries):
        zoned = {getattr(x, "tzinfo", None) is not None for x in entries}
        found = [pd.to_datetime(entries, utc=True in zoned)] if len(zoned) == 1 else []
    if timed and not found:
        raise unclear_times(plain, "they cannot all be read in one way")
    return found


def looks_like_times(entries: pd.Index) -> bool:
    """Whether these are dates or times of some sort, be it as text or as objects."""
    if isinstance(entries, DatedIndex) or entries.dtype.kind in "biufcmM":
        return isinstance(entries, DatedIndex) or entries.dtype.kind in "mM"
    sample = entries[:: max(1, len(entries) // _SAMPLE)].dropna().to_list()
    timed = sum(
        bool(_LIKE_A_TIME.search(x)) and not re.fullmatch(r"\d+\.\d+", x)
        if isinstance(x, str)
        else hasattr(x, "strftime") or isinstance(x, datetime.timedelta)
        for x in sample
    )
    return 2 * timed >= len(sample) > 0


def unclear_times(index: pd.Index, why: str) -> ValueError:
    return ValueError(
        f"The index of data seems to hold dates or times, such as {index[0]!r}, but {why}. Parse "
        "them first, as with data.index = pd.to_datetime(data.index, format=...). If the rows are "
        "in order and evenly spaced, data.reset_index(drop=True) will do."
    )


def refuse_missing(index: pd.Index) -> None:
    checks.refuse("index", np.asarray(index.isna()), "is missing. Drop the rows that have no time.")


def check_order(index: pd.Index, advice: str = "Use data.sort_index().") -> None:
    refuse_missing(index)
    if index.dtype.kind == "f":
        checks.require_finite("index", index.to_numpy(np.float64))
    falls = np.append(False, np.asarray(index[1:] < index[:-1], bool))
    problem = f"({index[falls.argmax()]}) is before the row above it. {advice}"
    checks.refuse("index", falls, problem)


def _from_text(entries: list[str], timed: bool) -> list[pd.Index]:
    text, found = pd.Index(entries), []
    if timed and all(map(_QUARTER.fullmatch, entries)):
        return [pd.PeriodIndex(text, freq="Q")]
    if all(map(_DURATION.fullmatch, entries)):
        return [pd.to_timedelta(text)]
    if all(re.fullmatch(r"\d+:\d\d", entry) for entry in entries):  # Hours or minutes come first.
        return [pd.to_timedelta(text + ":00"), pd.to_timedelta(text + ":00") / 60]
    offsets = {match and match[1] for match in map(_OFFSET.search, entries)}
    if timed and (len(offsets) == 1 or None not in offsets):
        for form in dict.fromkeys(_formats(entries[0])):
            dates = pd.to_datetime(text, format=form, utc=len(offsets) > 1, errors="coerce")
            if not dates.hasnans and not any(map(dates.equals, found)):
                found.append(dates)
    if found:
        return found
    numbers = pd.Index(pd.to_numeric(text, errors="coerce"))
    return [] if numbers.hasnans else [numbers]


def _formats(entry: str) -> Iterator[str]:
    """The formats that an entry might be in. Where the year is first, the month is next."""
    if _ISO.fullmatch(entry):
        yield "ISO8601"
        return
    for day_first in (False,) if re.match(r"\d{4}", entry) else (False, True):
        with warnings.catch_warnings(action="ignore"):  # pandas warns if only one order fits.
            form = guess_datetime_format(entry, dayfirst=day_first)
        if form and "%Y" in form and "%Z" not in form:
            yield form
    for form in (date + clock for date in _DATE_FORMATS for clock in _CLOCK_FORMATS):
        with contextlib.suppress(ValueError):
            datetime.datetime.strptime(entry, form)
            yield form
