"""Dates and times of day as people write them."""

import re
import unicodedata
from typing import Any

import pandas as pd

from jaxfuse._cli.files.table import refuse

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NUMBERS = {name: number for number, name in enumerate(_MONTHS.split(), 1)}
_MONTH = rf"(?:{_MONTHS.replace(' ', '|')})[a-z]*"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|z|[a-z]{3,4})?"
)
STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>\d{{4}}|\d\d?|{_MONTH})[-/. ]+(?P<b>\d\d?|{_MONTH})(?:st|nd|rd|th)?"
    rf"[-/., ]+(?P<c>\d{{4}}|\d\d?)\.?(?:(?:t|[ ,_-]+){_CLOCK})?",
    re.ASCII,
)
CLOCK = re.compile(rf"(?=\d\d?:\d\d|\d\d? ?[ap]m){_CLOCK}", re.ASCII)
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(?=\d\d)|$)")
_WHOLE_MONTH = re.compile(r"^(\d{4})[-/](\d\d)$")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONE_HOURS |= {"wet": 0, "west": 1, "eet": 2, "eest": 3, "nzst": 12, "nzdt": 13, "aest": 10}
_ZONE_HOURS |= {"aedt": 11, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ORDERS = {"day": "cba", "month": "cab", "year": "abc"}  # Where the year, month and day stand.


def tidy(cell: str) -> str:
    """A stamp in the form that `STAMP` and `CLOCK` match."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).lower().replace("−", "-").split())
    return _WHOLE_MONTH.sub(r"\1-\2-01", _COMPACT.sub(r"\1-\2-\3 ", cell).rstrip())


def parse_stamps(
    cells: pd.Series, order: str | None, notes: list[str]
) -> tuple[pd.Series, pd.Series | None]:
    """The time on the wall clock, and its offset from UTC in seconds if the stamps give one.

    `order` says what comes first in a date such as 01/02/03: "day", "month" or "year".
    """
    parts: Any = cells.map(tidy).str.extract(re.compile(f"^{STAMP.pattern}$", re.ASCII))
    refuse(
        cells,
        parts["a"].isna(),
        "is not a date such as 2024-03-31 14:00. Correct it, or name the time column with --time.",
    )
    wall = _dates(cells, parts, order, notes) + _time_of_day(cells, parts)
    return wall, _offsets(cells, parts["zone"])


def _dates(cells: pd.Series, parts: pd.DataFrame, order: str | None, notes: list[str]) -> pd.Series:
    read = _each_order(parts)
    if order is None:
        order = _find_order(cells, read)
    if not read["day"].equals(read["month"]):
        notes.append(f"dates have the {order} first")
    refuse(cells, read[order].isna(), f"is not a date that exists, with the {order} first.")
    return read[order]


def _each_order(parts: pd.DataFrame) -> dict[str, pd.Series]:
    """The dates in each order. A year of four digits, or a month's name, overrides the order."""
    codes, distinct = pd.MultiIndex.from_frame(parts.loc[:, ["a", "b", "c"]]).factorize()
    read = {}
    for order in _ORDERS:
        dates = pd.to_datetime(
            [_iso(a, b, c, order) for a, b, c in distinct], errors="coerce", format="%Y-%m-%d"
        )
        read[order] = pd.Series(dates.as_unit("us").take(codes), parts.index)
    return read


def _iso(a: str, b: str, c: str, order: str) -> str:
    if a.isalpha():
        order = "month"
    elif len(a) == 4:
        order = "year"
    elif b.isalpha() and (order == "month" or len(c) == 4):
        order = "day"
    year, month, day = ({"a": a, "b": b, "c": c}[place] for place in _ORDERS[order])
    if len(year) == 2:
        year = ("20" if year < "69" else "19") + year
    return f"{year}-{_MONTH_NUMBERS.get(month[:3], month)}-{day}"


def _find_order(cells: pd.Series, read: dict[str, pd.Series]) -> str:
    named = re.search(r"(?:^|[^a-z])(dd?\W?mm|mm?\W?dd|yy+\W?mm)", str(cells.name).lower())
    hinted = {"d": "day", "m": "month", "y": "year"}[named[1][0]] if named else None
    if hinted and read[hinted].notna().all():
        return hinted
    order = max(read, key=lambda order: read[order].count())
    span = {order: dates.max() - dates.min() for order, dates in read.items()}
    if read["year"].notna().all() and span["year"] < span[order]:
        problem = "could start with its year. Pass --year-first, --day-first or --month-first."
        refuse(cells, read["year"] != read[order], problem)
    dotted = re.match(r"\d+\.\d+\.", cells.iloc[0])  # Nobody writes the month first with dots.
    if read["day"].notna().all() and read["month"].notna().all() and not dotted:
        problem = "could have the day or the month first. Pass --day-first or --month-first."
        refuse(cells, read["day"] != read["month"], problem)
    return order


def _time_of_day(cells: pd.Series, parts: Any) -> pd.Series:
    hour, minute, second = (
        parts[name].fillna("0").map(lambda text: float(text.replace(",", ".")))
        for name in ("hour", "minute", "second")
    )
    twelve = parts["half"].notna()
    bad = twelve & (hour > 12) | (minute > 59) | (second >= 61)
    hour = hour.mask(twelve, hour % 12 + 12 * (parts["half"] == "p"))
    seconds = 3600 * hour + 60 * minute + second
    refuse(cells, bad | (seconds > 86400), "has a time of day that does not exist.")
    return (seconds * 1e6).round().astype("int64").astype("timedelta64[us]")


def _offsets(cells: pd.Series, zones: pd.Series) -> pd.Series | None:
    if zones.isna().all():
        return None
    refuse(cells, zones.isna(), "has no offset from UTC, though other rows do. Add it.")
    offsets: Any = zones.map({zone: offset_seconds(zone) for zone in zones.unique()}).astype(float)
    if zones.nunique() == 1 and zones.iloc[0].isalpha() and offsets.isna().all():
        return None  # One zone throughout, so the steps are right without knowing which.
    refuse(cells, offsets.isna(), "has an unknown time zone. Write it as an offset: +01:00.")
    return offsets


def offset_seconds(zone: str) -> int | None:
    """What a zone such as +05:30 or cet is ahead of UTC."""
    if zone in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[zone]
    found = re.fullmatch(r"(?:utc|gmt)?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?", zone)
    return found and int(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
