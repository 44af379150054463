"""What the first rows of a table's columns hold, as far as that bears on their time."""

import re
from collections.abc import Sequence

import numpy as np

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, names_time, part_named
from jaxfuse._read.numbers import is_number, is_quantity
from jaxfuse._read.times.stamps import is_clock_cell, make_dates, split_periods, split_stamps
from jaxfuse._read.times.wall_clock import Parts
from jaxfuse._read.times.zones import is_zone


class Survey:
    """What the first rows of some columns hold.

    A form is "stamp" (a date with a clock), "date", "clock", "number", "zone", "quantity" (a
    number with a unit), "odd" (digits in some other pattern) or "text".
    """

    def __init__(self, header: Header, places: Sequence[int], given: bool = False) -> None:
        self.given = given  # Whether the user named these columns, in order.
        self.names = {place: header.name_of(place) for place in places}
        self.cells = {place: header.sample_of(place) for place in places}
        self.periods = {place for place, cells in self.cells.items() if _are_periods(cells)}
        for place in self.periods:
            self.cells[place] = list(split_periods(self.cells[place])[0])
        self.forms = {place: _form_of(self.cells[place], self.names[place]) for place in places}

    def varies(self, place: int) -> bool:
        """Whether a column has more than one value."""
        return len(set(self.cells[place])) > 1

    def having(self, *forms: str) -> list[int]:
        """The columns of these forms, with those that change and are named for a time first."""
        found = [place for place, form in self.forms.items() if form in forms]
        return sorted(found, key=lambda k: (not self.varies(k), not names_time(self.names[k])))

    def named_parts(self) -> Parts:
        """The numeric columns that are named for a part of a date or of a time."""
        parts: Parts = {}
        for place in sorted(self.having("number")):
            part = part_named(self.names[place])
            name = loose(self.names[place])
            if name in ("mm", "m", "d", "h"):  # Or a unit, unless it follows the part before it.
                follows = {"year": "month", "month": "day", "day": "hour", "hour": "minute"}
                after = [follows[k] for k in follows if parts.get(k) == place - 1]
                part = next((part for part in after if part[0] == name[0]), None)
            if part == "day" and "year" in parts and not self.counts_within(place, 1, 31):
                part = "day of year"
            if part:
                parts.setdefault(part, place)
        return parts or self._unnamed_parts()

    def _unnamed_parts(self) -> Parts:
        """Without a header, a column of years may be followed by the months, the days and so on."""
        unnamed = [k for k in sorted(self.having("number")) if self.names[k] == str(k + 1)]
        first = next((k for k in unnamed if self.counts_within(k, 1800, 2100)), None)
        ranges = {"month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
        if first is None:
            return {}
        parts, start = {"year": first}, first + 1 + (not self.given and self._is_day_of_year(first))
        for place, (part, (low, high)) in enumerate(ranges.items(), start):
            if not (self.repeats(list(parts.values())) and place in unnamed):
                break
            is_clock = part == "day" and self.runs_round_the_clock(place) and self.varies(start)
            if is_clock or not self.counts_within(place, low, high):
                if part in ("month", "day") and self.counts_within(start, 1, 366):
                    return {"year": first, "day of year": start}
                break
            parts[part] = place
        return parts

    def _is_day_of_year(self, year: int) -> bool:
        """Whether a day of the year stands between the year and the month and day."""
        columns = [self.numbers(k).astype(int) for k in range(year, year + 4) if k in self.cells]
        if len(columns) < 4 or len(set(map(len, columns))) > 1:
            return False
        dates = make_dates(columns[0], columns[2], columns[3])
        if ((dates - dates.astype("datetime64[Y]")).astype(int) + 1 != columns[1]).any():
            return False
        if not self.varies(year + 1) and columns[1][0] <= 12:
            flags = [f"--time {year + k}" for k in range(1, 7)]
            raise ValueError(
                f"column {year + 2} could be the day of the year or the month. If it is the day, "
                f"pass {' '.join([flags[0], *flags[2:]])}. Otherwise pass {' '.join(flags)}."
            )
        return True

    def runs_round_the_clock(self, place: int) -> bool:
        """Whether a column goes through the hours of a day, as 0 to 23, 1 to 24 or 0000 to 2359."""
        for scale in (1, 100):
            if self.counts_within(place, 0, 24 * scale):
                numbers = self.numbers(place)
                hours = set(numbers // scale)
                if (numbers % scale < 60).all() and hours >= set(range(1, 24)):
                    return True
        return False

    def repeats(self, places: Sequence[int]) -> bool:
        """Whether some rows are alike in these columns."""
        rows = list(zip(*(self.cells[place] for place in places), strict=False))
        return len(set(rows)) < len(rows)

    def counts_within(self, place: int, low: int, high: int) -> bool:
        """Whether a column holds whole numbers in this range, but for a row of sums."""
        numbers = self.numbers(place)
        outside = (numbers < low) | (numbers > high) | (numbers % 1 > 0)
        return len(numbers) > 0 and not outside[: max(1, len(numbers) - 1)].any()

    def numbers(self, place: int) -> np.ndarray:
        """The cells of a column that are plain numbers."""
        plain = (re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in self.cells[place])
        return np.array([float(found[0].replace(",", ".")) for found in plain if found])


def mostly(flags: Sequence[bool] | np.ndarray) -> bool:
    """Whether more than half of the flags are set."""
    return bool(np.sum(flags) > len(flags) / 2)


def _are_periods(cells: list[str]) -> bool:
    ends = split_periods(cells)[1]
    # In 2024-03-31 08:00-09:00, the end could be an offset from UTC. But that would hardly vary.
    return mostly(ends != "") and (len(set(ends)) > 2 or not mostly(split_stamps(cells).found))


def _form_of(cells: list[str], name: str) -> str:
    stamps = split_stamps(cells)
    says_clock = re.search("time|zeit|klo|tid|aika", loose(name)) and "dat" not in loose(name)
    if says_clock and mostly([bool(re.fullmatch(r"\d\d?\.\d\d\.00", cell)) for cell in cells]):
        return "clock"
    if mostly(stamps.found) and not (cells[0].isdigit() and _counts_seconds(cells, stamps.found)):
        return "stamp" if (stamps.seconds[stamps.found] > 0).any() else "date"
    tests = {
        "clock": is_clock_cell,
        "number": is_number,
        "zone": is_zone,
        "odd": lambda cell: bool(re.search(r"\d\D+\d", cell)) and not is_quantity(cell),
        "quantity": is_quantity,
    }
    return next((form for form, test in tests.items() if mostly(list(map(test, cells)))), "text")


def _counts_seconds(cells: list[str], found: np.ndarray) -> bool:
    """Whether long numbers are only partly dates, as seconds since 1970 can be."""
    return any(
        cell.isdigit() and not is_date for cell, is_date in zip(cells[:-3], found, strict=False)
    )
