"""Dates and times of day as people write them."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.shapes import ShapedCells, plain_text, shapes_of

# How each month's name starts, in English and in the languages of western Europe.
_MONTH_STARTS = (
    "jan|ene|gen|jän feb|fév|fev mar|mär|mrz|mrt|maa apr|avr|abr may|mai|mei|mag|maj jun|juin|giu "
    "jul|juil|lug aug|aoû|aou|ago sep|set oct|okt|ott|out nov dec|dez|déc|dic"
)
_MONTH_NAME = rf"(?:{_MONTH_STARTS.replace(' ', '|')})[a-zäéû]*"
_WEEKDAY = r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? )?"
_ZONE = r"(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|z|[a-z]{3,4})"
_CLOCK = (
    r"(?P<hour>\d{3,6}(?=:\d\d:)|\d\d?)"  # A stopwatch runs past 99 hours.
    r"(?:(?P<mark>[:.h]?)(?P<minute>\d\d)(?:(?:(?P=mark)|[:m]|(?<=\.\d\d)\.)"
    r"(?P<second>\d\d)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?)?)?"
    rf" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|hrs?|h)? ?{_ZONE}?(?: [a-z]{{3,5}})??"
    r"(?: ?\((?:(?P<remark>[a-z]{3,4})|[^()]*)\)|\[[\w/]+\])?"
)
_DATE = (
    rf"{_WEEKDAY}(?P<a>\d{{4}}|\d\d?|{_MONTH_NAME})(?:st|nd|rd|th)?(?:[-/. ]+|(?=[a-z]))"
    rf"(?P<b>\d\d?|{_MONTH_NAME})(?:st|nd|rd|th)?(?:[-/., ]+|(?<=[a-z]))(?P<c>\d{{4}}|\d\d?)\.?"
)
_IS_CLOCK = r"(?=\d\d?[:h]\d\d|\d+:\d\d:\d\d$|\d\d? ?[ap]m|\d\d?h$)"
_STAMP_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_DATE}(?:(?:t| at |[ ,_@-]+|:(?=\d\d:)){_CLOCK})?",
        rf"(?P<a>\d{{4}})(?P<b>\d\d)(?P<c>\d\d)(?:(?:[t _:-]|(?=\d\d)){_CLOCK})?",
        rf"{_IS_CLOCK}{_CLOCK}(?: on |[ ,_-]+){_DATE}",
        rf"{_WEEKDAY}(?P<a>{_MONTH_NAME}) "
        rf"(?P<b>\d\d?) {_CLOCK} (?P<c>\d{{4}})",  # As C's ctime writes.
        rf"(?P<a>\d{{4}})(?:[-/m]|[- ](?=[a-z]))(?P<b>\d\d|{_MONTH_NAME})",  # A whole month.
        rf"(?P<b>\d\d?(?=[-/])|{_MONTH_NAME})[-/. ]+(?P<a>\d{{4}})",
    )
]
_CLOCK_FORM = re.compile(_CLOCK, re.ASCII)
_ORDERS = {"day": "cba", "month": "cab", "year": "abc"}  # Where the year, month and day stand.
_PACKED_YEARS = (1800, 2100)  # A longer number that starts otherwise is not a date.
_LONGEST_STAMP = 80  # Characters.
# A date such as 20240331 that a spreadsheet took for a number, and wrote in its own way.
_AS_NUMBER = re.compile(
    r"^(?:(?:19|20)\d{6,12}[.,]0+|(?:19|20)\d?(?:[,. ']\d{3}){2,4}|[12][.,]\d+e\+(?:07|09|11|13))$",
    re.M,
)


class Stamps(NamedTuple):
    """What was found in each cell."""

    found: np.ndarray  # Whether it has the form of a stamp.
    dates: dict[str, np.ndarray]  # With the "day", "month" or "year" first. NaT if there is none.
    seconds: np.ndarray  # Since midnight. NaN without a clock, and infinite for an impossible one.
    zones: np.ndarray  # Text, which is empty where there is no zone.


def tidy_stamps(text: str) -> str:
    """Plain text with single spaces, and with the Chinese and Japanese marks of a date replaced."""
    text = plain_text(text).translate(str.maketrans("年月日\t–", "--  -"))
    if _AS_NUMBER.search(text[: 10 * _LONGEST_STAMP]):
        text = _AS_NUMBER.sub(_as_digits, text)
    return (
        re.sub(r" +(?= |$)", "", text, flags=re.M) if "  " in text or " \n" in text + "\n" else text
    )


def _as_digits(number: re.Match[str]) -> str:
    if "e" in number[0]:
        return f"{float(number[0].replace(',', '.')):.0f}"
    is_grouped = not re.match(r"\d{4}", number[0])
    return re.sub(r"\D" if is_grouped else r"[.,]0+", "", number[0])


@functools.lru_cache(maxsize=1024)
def match_stamp(shape: str) -> re.Match[str] | None:
    """Match tidy text that is a date, with or without a time of day."""
    return next(filter(None, (form.fullmatch(shape) for form in _STAMP_FORMS)), None)


def is_clock(shape: str) -> bool:
    """Whether tidy text is unmistakably a time of day, as 14:00 is and 1400 is not."""
    return bool(re.match(_IS_CLOCK, shape) and _CLOCK_FORM.fullmatch(shape))


def is_stamp_cell(cell: str) -> bool:
    """Whether a cell as it stands in the file has the form of a date."""
    return len(cell) < _LONGEST_STAMP and bool(match_stamp(tidy_stamps(cell)))


def is_clock_cell(cell: str) -> bool:
    """Whether a cell as it stands in the file is a time of day."""
    return is_clock(tidy_stamps(cell))


def is_stamp_or_clock(cell: str) -> bool:
    """Whether a cell as it stands in the file is a date or a time of day."""
    return is_stamp_cell(cell) or is_clock_cell(cell)


def split_stamps(cells: Iterable[str], clocks: bool = False) -> Stamps:
    """Take stamps apart or, with `clocks`, times of day."""
    shapes = shapes_of(cells, tidy_stamps)
    count = len(shapes.cells)
    dates = {order: np.full(count, "NaT", "datetime64[D]") for order in _ORDERS}
    stamps = Stamps(
        np.zeros(count, bool), dates, np.full(count, np.nan), np.full(count, "", object)
    )
    for shape, rows in shapes.groups():
        if form := (_CLOCK_FORM.fullmatch if clocks else match_stamp)(shape):
            _read_shape(stamps, shapes, rows, form)
    return stamps


def _read_shape(stamps: Stamps, shapes: ShapedCells, rows: np.ndarray, form: re.Match[str]) -> None:
    """Read the cells of one shape. Each part stands at the same place in all of them."""
    cells, parts = shapes.cells[rows], form.groupdict()
    text = "".join(cells).encode("ascii", "replace")
    digits = np.frombuffer(text, np.uint8).reshape(len(rows), -1)

    def number(part: str) -> np.ndarray:
        if not (word := parts.get(part)):
            return np.full(len(rows), int(part == "c"))  # A whole month starts on its first day.
        if word[0].isalpha():
            fits = [bool(re.match(start, word)) for start in _MONTH_STARTS.split()]
            return np.full(len(rows), fits.index(True) + 1)
        places = digits[:, slice(*form.span(part))][:, :9].astype(np.int64) - ord("0")
        return places @ 10 ** np.arange(places.shape[1])[::-1]

    stamps.found[rows] = True
    if "a" in parts:
        numbers = {part: number(part) for part in "abc"}
        layouts = {order: _ORDERS[_forced_order(parts, order)] for order in _ORDERS}
        for layout in set(layouts.values()):
            year, month, day = (numbers[part] for part in layout)
            if len(parts[layout[0]]) <= 2:  # POSIX's rule for a short year.
                year = year + np.where(year < 69, 2000, 1900) if parts[layout[0]][1:] else year
            for order in (order for order in layouts if layouts[order] == layout):
                stamps.dates[order][rows] = make_dates(year, month, day)
        if form.string.isdigit():
            first = _PACKED_YEARS[0] + 100 * bool(parts["hour"])  # 18... is seconds since 1970.
            is_date = (numbers["a"] >= first) & (numbers["a"] < _PACKED_YEARS[1])
            stamps.found[rows] = is_date & (numbers["b"] <= 12) & (numbers["c"] <= 31)
    if parts.get("hour"):
        hour, minute, second = number("hour"), number("minute"), number("second")
        impossible = (minute > 59) | (second > 60)
        if parts["mark"] == "." and not parts["second"] and are_decimal_hours(minute):
            minute, impossible = 0.6 * minute, np.zeros(len(rows), bool)
        if parts["half"]:
            impossible |= hour > 12
            hour = hour % 12 + 12 * (parts["half"] == "p")
        fraction = number("fraction") / 10 ** len((parts["fraction"] or "")[:9])
        seconds = 3600 * hour + 60 * minute + second + fraction
        stamps.seconds[rows] = np.where(impossible, np.inf, seconds)
    if zone := next((part for part in ("zone", "remark") if parts.get(part)), None):
        span = slice(*form.span(zone))
        stamps.zones[rows] = parts[zone] if parts[zone].isalpha() else [c[span] for c in cells]


def are_decimal_hours(hundredths: np.ndarray) -> bool:
    """Whether the two digits after the point in times such as 9.50 are not minutes."""
    used = set(np.unique(hundredths).tolist())
    is_common = np.mean(hundredths > 60) > 0.1  # One impossible time is a fault in the file.
    return bool(is_common) or (used <= {0, 25, 50, 75} and {0, 50} <= used)


def _forced_order(parts: dict[str, str], order: str) -> str:
    """A year of four digits, or a month's name, overrides the order."""
    if parts["a"].isalpha():
        return "month"
    if len(parts["a"]) == 4:
        return "year"
    if parts["b"].isalpha() and (order == "month" or len(parts["c"]) == 4):
        return "day"
    return order


def make_dates(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from integers, with NaT for one that does not exist."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (year >= 1000) & (year < 10_000) & (month >= 1) & (month <= 12)
    exists &= dates.astype("datetime64[M]") == months
    return np.where(exists, dates, np.datetime64("NaT", "D"))


def find_order(cells: pd.Series, dates: dict[str, np.ndarray]) -> str:
    """What comes first in dates such as 01/02/03: "day", "month" or "year"."""
    counts = {order: np.count_nonzero(~np.isnat(read)) for order, read in dates.items()}
    whole = {order for order in dates if counts[order] == len(cells)}
    named = re.search(r"(?:^|[^a-z])(dd?\W?mm|mm?\W?dd|yy+\W?mm)", str(cells.name).lower())
    hinted = {"d": "day", "m": "month", "y": "year"}[named[1][0]] if named else None
    if hinted in whole:
        return str(hinted)
    order = max(counts, key=lambda order: counts[order])
    if "year" in whole and np.ptp(dates["year"]) < np.ptp(dates[order]):
        problem = "could start with its year. Pass --year-first, --day-first or --month-first."
        refuse_cells(cells, dates["year"] != dates[order], problem)
    dotted = re.search(r"\b\d+\.\d+\.\d", cells.iloc[0])  # Nobody writes the month first with dots.
    if whole >= {"day", "month"} and not (
        dotted and not re.search(r"\d[-/]\d+[-/]", cells.iloc[0])
    ):
        problem = "could have the day or the month first. Pass --day-first or --month-first."
        refuse_cells(cells, dates["day"] != dates["month"], problem)
    return order


def split_periods(cells: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of cells such as "08:00 - 09:00". A cell that is no period has an empty end."""
    shapes = shapes_of(cells, tidy_stamps)
    starts, ends = shapes.cells.copy(), np.full(len(shapes.cells), "", object)
    for shape, rows in shapes.groups():
        if re.fullmatch(r"\d\d? ?- ?\d\d?", shape):  # An hour, such as 08 - 09.
            hours = np.array([cell.split("-") for cell in shapes.cells[rows]]).astype(int)
            for row, (start, end) in zip(rows, hours, strict=True):
                if (end - start) % 24 == 1:
                    starts[row], ends[row] = f"{start}:00", f"{end}:00"
        for found in re.finditer(
            r" (?:to|bis|until|till|tot|à|au|al?|--?|—|/) |--?|[—/~]", shape[:_LONGEST_STAMP]
        ):
            left, right = shape[: found.start()], shape[found.end() :]
            is_dated = bool(match_stamp(left)) and len(left) > len("2024-03")
            if (is_dated and match_stamp(right)) or (
                is_clock(right) and (is_clock(left) or (is_dated and ":" in left))
            ):
                starts[rows] = [cell[: found.start()] for cell in shapes.cells[rows]]
                ends[rows] = [cell[found.end() :] for cell in shapes.cells[rows]]
                break
    return starts, ends
