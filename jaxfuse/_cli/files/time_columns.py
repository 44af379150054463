"""Find the columns that tell the time, and what each of them tells."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._cli.files.header import Header
from jaxfuse._cli.files.names import loose, names_time, part_named, side_named, words_of
from jaxfuse._cli.files.numbers import is_number, is_quantity
from jaxfuse._cli.files.options import ReadOptions
from jaxfuse._cli.files.stamps import is_clock, split_periods, split_stamps, tidy_stamps
from jaxfuse._cli.files.times import CALENDAR_PARTS, DAY_PARTS, Parts, by_format
from jaxfuse._cli.files.zones import is_zone

_DATED = ("stamp", "date")


class TimeColumns(NamedTuple):
    """Where a row's time stands. If the row covers a period, that is its start."""

    parts: Parts
    end: Parts | None = None  # The period's end, if that is in other columns.
    period: int | None = None  # The column that holds both ends in each cell, if there is one.

    def places(self) -> list[int]:
        """Every column that is used."""
        return list(dict.fromkeys([*self.parts.values(), *(self.end or {}).values()]))


class _Survey:
    """What the first rows of some columns hold.

    A form is "stamp" (a date with a clock), "date", "clock", "number", "zone", "odd" (digits in
    some other pattern) or "text".
    """

    def __init__(self, header: Header, places: Sequence[int]) -> None:
        self.names = {place: header.name_of(place) for place in places}
        self.cells = {place: header.sample_of(place) for place in places}
        self.periods = {place for place, cells in self.cells.items() if _are_periods(cells)}
        for place in self.periods:
            self.cells[place] = list(split_periods(self.cells[place])[0])
        self.forms = {place: _form(self.cells[place], self.names[place]) for place in places}

    def varies(self, place: int) -> bool:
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
            if loose(self.names[place]) == "mm":  # Or millimetres, unless it follows its neighbour.
                part = {parts.get("year"): "month", parts.get("hour"): "minute"}.get(place - 1)
            if part:
                parts.setdefault(part, place)
        return parts

    def numbers(self, place: int) -> np.ndarray:
        plain = (re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in self.cells[place])
        return np.array([float(found[0].replace(",", ".")) for found in plain if found])


def _most(flags: Sequence[bool] | np.ndarray) -> bool:
    return bool(np.sum(flags) > len(flags) / 2)


def _are_periods(cells: list[str]) -> bool:
    if not any(len(cell) > 8 for cell in cells[:10]):
        return False
    ends = split_periods(cells)[1]
    # In 2024-03-31 08:00-09:00, the end could be an offset from UTC. But that would hardly vary.
    return _most(ends != "") and (len(set(ends)) > 2 or not _most(split_stamps(cells).found))


def _form(cells: list[str], name: str) -> str:
    stamps = split_stamps(cells)
    says_clock = re.search("time|zeit|klo|tid|aika", loose(name)) and "dat" not in loose(name)
    if says_clock and _most([bool(re.fullmatch(r"\d\d?\.\d\d\.00", cell)) for cell in cells]):
        return "clock"
    if _most(stamps.found) and not (cells[0].isdigit() and _counts_seconds(cells, stamps.found)):
        return "stamp" if (stamps.seconds[stamps.found] > 0).any() else "date"
    tests = {
        "clock": lambda cell: is_clock(tidy_stamps(cell)),
        "number": is_number,
        "zone": is_zone,
        "odd": lambda cell: bool(re.search(r"\d\D+\d", cell)) and not is_quantity(cell),
        "quantity": is_quantity,
    }
    return next((form for form, test in tests.items() if _most(list(map(test, cells)))), "text")


def _counts_seconds(cells: list[str], found: np.ndarray) -> bool:
    """Whether long numbers are only partly dates, as seconds since 1970 can be."""
    return any(
        cell.isdigit() and not is_date for cell, is_date in zip(cells[:-3], found, strict=False)
    )


def find_time_columns(
    header: Header, taken: Sequence[int], options: ReadOptions, covers: bool
) -> TimeColumns:
    """The time columns that the user named, or the best of those that are not `taken`.

    `covers` says that the readings belong to the end of a period, if the table gives periods.
    """
    given = [header.find(name) for name in options.time]
    free = [place for place in range(len(header.names)) if place not in taken]
    survey = _Survey(header, given or free)
    if options.time_format:
        return TimeColumns(_for_format(survey, given, options.time_format))
    if given:
        found = _as_given(survey, given)
    else:
        found = _dated(survey, covers) or TimeColumns(_undated(survey))
    for zone in _Survey(header, free).having("zone") if given else survey.having("zone"):
        says_zone = {"tz", "zone", "timezone", "zeitzone"} & set(words_of(header.name_of(zone)))
        if says_zone and "number" not in found.parts:
            found.parts["zone"] = zone
            break
    period = next((place for place in found.parts.values() if place in survey.periods), None)
    return found if period is None else TimeColumns(found.parts, None, period)


def _for_format(survey: _Survey, given: list[int], form: str) -> Parts:
    """The columns that, joined by spaces, have the form of --time-format."""
    places = list(survey.names)
    runs = [places[k : k + count] for count in range(1, 7) for k in range(len(places) - count + 1)]
    for run in [] if given else runs:
        stamps = [" ".join(row) for row in zip(*(survey.cells[k][:20] for k in run), strict=False)]
        if _most(by_format(stamps, form).notna().to_numpy()):
            given = run
            break
    given = given or survey.having(*_DATED, "odd", "clock")[:1] or list(_undated(survey).values())
    return {f"text {k}": place for k, place in enumerate(given)}


def _as_given(survey: _Survey, given: list[int]) -> TimeColumns:
    forms = [survey.forms[place] for place in given]
    if len(given) == 1:
        role = {"clock": "clock", "number": "number", "quantity": "number"}.get(forms[0], "stamp")
        return TimeColumns({role: given[0]})
    sides = {side_named(survey.names[place]) for place in given}
    if (sides >= {"start", "end"} or forms == ["stamp", "stamp"]) and (both := _both_ends(survey)):
        return both
    named = {place: part for part, place in survey.named_parts().items()}
    parts: Parts = {}
    if dated := [place for place in given if survey.forms[place] in _DATED]:
        parts["stamp"] = dated[0]
    for place in given:
        form, roles = survey.forms[place], [*CALENDAR_PARTS, *DAY_PARTS]
        if place in parts.values():
            continue
        if "clock" in parts or "stamp" in parts and survey.forms[parts["stamp"]] == "stamp":
            roles = ["millisecond"]
        elif "stamp" in parts or "day of year" in parts:
            roles = list(DAY_PARTS)
        if form == "zone":
            roles = ["zone"]
        elif form in ("clock", *_DATED):
            roles = ["clock"]
        elif form != "number" and not parts:
            roles = ["stamp"]
        elif place in named:
            roles = [named[place], *roles]
        roles = [role for role in roles if role not in parts]
        if not roles:
            raise ValueError(
                f"--time {survey.names[place]!r} does not fit with the other time columns. Leave "
                "it out, or give the form of them all with --time-format."
            )
        parts[roles[0]] = place
    return TimeColumns(parts)


def _dated(survey: _Survey, covers: bool) -> TimeColumns | None:
    """The time from a column of dates, with whatever completes it."""
    dates, clocks = survey.having(*_DATED), survey.having("clock")
    if not dates:
        return None
    if covers and (both := _both_ends(survey)):
        return both
    whole = survey.having("stamp")
    if covers:  # An end is what an increment needs, even with no start beside it.
        whole.sort(key=lambda k: not (survey.varies(k) and side_named(survey.names[k]) == "end"))
    named = survey.named_parts()
    if whole and (survey.varies(whole[0]) or not clocks):
        parts = {"stamp": whole[0]}
    elif clocks:
        parts = {"stamp": dates[0], "clock": clocks[0]}
    else:
        return TimeColumns({"stamp": dates[0]} | _numeric_clock(survey, dates[0]))
    return TimeColumns(parts | _milliseconds(survey, named, max(parts.values())))


def _milliseconds(survey: _Survey, named: Parts, after: int) -> Parts:
    """A column of milliseconds completes the time that it follows. Elsewhere it may be a delay."""
    is_next = named.get("millisecond") == after + 1
    if (
        is_next
        and (survey.numbers(after + 1) < 1000).all()
        and "." not in survey.cells[after][0][-5:]
    ):
        return {"millisecond": after + 1}
    return {}


def _numeric_clock(survey: _Survey, date: int | None) -> Parts:
    """The numeric columns that give the time of day."""
    named = survey.named_parts()
    repeats = date is None or len(set(survey.cells[date])) < len(survey.cells[date])
    if "hour" not in named:
        for place in sorted(survey.having("number")):
            words = set(words_of(survey.names[place]))
            says_clock = words & {
                "time",
                "zeit",
                "uhrzeit",
                "hour",
                "hhmm",
                "hhmmss",
                "tijd",
                "utc",
            }
            if loose(survey.names[place]) == "time" or (
                says_clock and repeats and date is not None
            ):
                named["hour"] = place
                break
    elif not repeats and loose(survey.names[named["hour"]]) != "hour":
        return {}  # Hours of sunshine, say, in a table of days.
    if "hour" not in named:
        return {}
    parts = {}
    for part in DAY_PARTS:
        if part not in named:
            break
        parts[part] = named[part]
    return parts


def _both_ends(survey: _Survey) -> TimeColumns | None:
    """The start and the end of each row's period, if the table has both."""
    dates, clocks = survey.having(*_DATED), survey.having("clock")

    def parts_of(side: str) -> Parts:
        date = [k for k in dates if side_named(survey.names[k]) == side]
        clock = [k for k in clocks if side_named(survey.names[k]) == side]
        clock = clock or [k for k in clocks if date and k == date[0] + 1]
        if date and (survey.forms[date[0]] == "stamp" or not clock):
            return {"stamp": date[0]} if survey.varies(date[0]) else {}
        if clock and side == "start":
            date = date or [k for k in dates if not side_named(survey.names[k])]
        return dict(zip(["stamp"], date, strict=False)) | {"clock": clock[0]} if clock else {}

    start, end = parts_of("start"), parts_of("end")
    if "stamp" in start and end:
        return TimeColumns(start, end)
    # Whatever the names, a column that runs one row ahead of another holds its ends.
    for role, places in (("stamp", dates), ("clock", clocks if dates else [])):
        for first, second in ((a, b) for a in sorted(places) for b in places if a < b):
            starts, ends = survey.cells[first], survey.cells[second]
            for later, earlier in ((starts[1:], ends), (starts, ends[1:])):
                same = [a == b for a, b in zip(later, earlier, strict=False)]
                if len(same) > 2 and np.mean(same) > 0.8 and starts[1] != ends[1] != ends[2]:
                    return TimeColumns({"stamp": dates[0]} | {role: first}, {role: second})
    return None


def _undated(survey: _Survey) -> Parts:
    """The time of a table that has no column of dates."""
    named, clocks = survey.named_parts(), survey.having("clock")
    for place in survey.having("text"):  # A month may be given by its name.
        if part_named(survey.names[place]) == "month":
            named.setdefault("month", place)
    for calendar in (CALENDAR_PARTS, ("year", "day of year"), ("year", "month")):
        if all(part in named for part in calendar):
            clock = {"clock": clocks[0]} if clocks else _numeric_clock(survey, None)
            return {part: named[part] for part in calendar} | clock

    def runs_one_way(place: int) -> bool:
        steps = np.diff(survey.numbers(place))
        return bool(max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.9 * len(steps))

    numeric = survey.having("number")
    timed = [k for k in survey.having("number", "quantity") if names_time(survey.names[k])]
    # A stamp that is not understood must be refused, and not passed over for a row counter.
    odd = [
        k for k in survey.having("odd", "text", "quantity") if survey.varies(k) and k not in timed
    ]
    odd = [k for k in odd if names_time(survey.names[k]) or _resemble_stamps(survey.cells[k])]
    if rising := [place for place in timed if runs_one_way(place)]:
        return {"number": rising[0]}
    if odd:
        return {"stamp": odd[0]}
    if clocks:
        return {"clock": clocks[0]} | _milliseconds(survey, named, clocks[0])
    since_1970 = [
        k for k in numeric if all(re.match(r"1\d{9}(\d{3})*\b", c) for c in survey.cells[k])
    ]
    found = timed + [place for place in since_1970 if survey.varies(place) and runs_one_way(place)]
    found += [place for place in numeric if place == 0 or len(survey.names) == 1]
    if not found:
        listing = ", ".join(map(repr, survey.names.values()))
        raise ValueError(
            "found no column of dates or of numeric times. "
            + (f"Name it with --time. The other columns are {listing}." if listing else "Add one.")
        )
    return {"number": found[0]}


def _resemble_stamps(cells: list[str]) -> bool:
    return _most([bool(re.search(r"\d:\d\d|(19|20)\d\d\D+\d|\d\D+(19|20)\d\d", c)) for c in cells])
