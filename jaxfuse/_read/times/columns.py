"""Find the columns that tell the time, and what each of them tells."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, names_time, part_named, side_named, words_of
from jaxfuse._read.options import ReadOptions
from jaxfuse._read.times.survey import Survey, mostly
from jaxfuse._read.times.wall_clock import CALENDAR_PARTS, DAY_PARTS, Parts, by_format
from jaxfuse._read.times.zones import is_zone

_DATED = ("stamp", "date")
_STAMP_LIKE = re.compile(
    r"\d:\d\d|(19|20)\d\d\D+\d|\d\D+(19|20)\d\d|^\d\d?[-/]\d\d?\b|^[A-Za-z]{3} \d\d?\b"
)
_CLOCK_WORDS = {"time", "zeit", "uhrzeit", "tijd", "hour", "stunde", "hhmm", "hhmmss", "utc", "lst"}


class TimeColumns(NamedTuple):
    """Where a row's time stands. If the row covers a period, that is its start."""

    parts: Parts
    end: Parts | None = None  # The period's end, if that is in other columns.
    period: int | None = None  # The column that holds both ends in each cell, if there is one.

    def places(self) -> list[int]:
        """Every column that is used."""
        return list(dict.fromkeys([*self.parts.values(), *(self.end or {}).values()]))


def find_time_columns(
    header: Header, taken: Sequence[int], options: ReadOptions, covers: bool
) -> TimeColumns:
    """The time columns that the user named, or the best of those that are not `taken`.

    `covers` says that the readings belong to the end of a period, if the table gives periods.
    """
    given = [header.find(name) for name in options.time]
    free = [place for place in range(len(header.names)) if place not in taken]
    survey = Survey(header, given or free, bool(given))
    if options.time_format:
        return TimeColumns(_for_format(survey, given, options.time_format))
    if given:
        found = _as_given(survey, given)
    else:
        found = _dated(survey, covers) or TimeColumns(_undated(survey, bool(taken)))
    for zone in Survey(header, free).having("zone") if given else survey.having("zone"):
        says_zone = {"tz", "zone", "timezone", "zeitzone"} & set(words_of(header.name_of(zone)))
        if says_zone and "number" not in found.parts:
            found.parts["zone"] = zone
            break
    period = next((place for place in found.parts.values() if place in survey.periods), None)
    return found if period is None else TimeColumns(found.parts, None, period)


def _for_format(survey: Survey, given: list[int], form: str) -> Parts:
    """The columns that, joined by spaces, have the form of --time-format."""
    places = list(survey.names)
    runs = [places[k : k + count] for count in range(1, 7) for k in range(len(places) - count + 1)]
    for run in [] if given else runs:
        stamps = [" ".join(row) for row in zip(*(survey.cells[k][:20] for k in run), strict=False)]
        if mostly(by_format(stamps, form).notna().to_numpy()):
            given = run
            break
    given = given or survey.having(*_DATED, "odd", "clock")[:1] or list(_undated(survey).values())
    return {f"text {k}": place for k, place in enumerate(given)}


def _as_given(survey: Survey, given: list[int]) -> TimeColumns:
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


def _dated(survey: Survey, covers: bool) -> TimeColumns | None:
    """The time from a column of dates, with whatever completes it."""
    dates, clocks = survey.having(*_DATED), survey.having("clock")
    if not dates:
        return None
    if covers and (both := _both_ends(survey)):
        return both
    whole = survey.having("stamp")
    if covers:  # An end is what an increment needs, even with no start beside it.
        whole.sort(key=lambda k: not (survey.varies(k) and side_named(survey.names[k]) == "end"))
    if whole and (survey.varies(whole[0]) or not clocks):
        parts = {"stamp": whole[0]}
    elif clocks:
        parts = {"stamp": dates[0], "clock": clocks[0]}
    else:
        return TimeColumns({"stamp": dates[0]} | _numeric_clock(survey, dates[:1]))
    return TimeColumns(parts | _milliseconds(survey, list(parts.values())))


def _milliseconds(survey: Survey, seconds: list[int]) -> Parts:
    """The milliseconds that complete a time. Far from it they may be a delay, unless it repeats."""
    place = survey.named_parts().get("millisecond")
    if place is None or not survey.counts_within(place, 0, 999):
        return {}
    is_needed = survey.repeats(seconds) and not survey.repeats([*seconds, place])
    is_next = place == seconds[-1] + 1 and re.search(r":\d\d:\d\d$", survey.cells[seconds[-1]][0])
    return {"millisecond": place} if is_needed or is_next else {}


def _numeric_clock(survey: Survey, date: list[int]) -> Parts:
    """The numeric columns that give the time of day."""
    named, repeats = survey.named_parts(), survey.repeats(date)
    hours = [named["hour"]] if "hour" in named else []
    for k in sorted(survey.having("number")):  # A clock may be named after its zone.
        if _CLOCK_WORDS & {*words_of(survey.names[k])} or is_zone(survey.names[k]):
            hours.append(k)
    if (after := max(date) + 1) in survey.having("number") and survey.runs_round_the_clock(after):
        hours.append(after)
    # In a table of days, such a column is rather the hours of sunshine, or a relative humidity.
    hours = [k for k in hours if repeats or loose(survey.names[k]) in ("hour", "time")]
    parts = {"hour": hours[0]} if hours else {}
    has_extremes = any(loose(name).startswith("max") for name in survey.names.values())
    for part in list(DAY_PARTS)[1:] if hours else ():
        if part not in named or (has_extremes and loose(survey.names[named[part]]) == "min"):
            break
        parts[part] = named[part]
    return parts


def _both_ends(survey: Survey) -> TimeColumns | None:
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


def _undated(survey: Survey, are_named: bool = True) -> Parts:
    """The time of a table with no column of dates. `are_named` says that its readings are."""
    named, clocks = survey.named_parts(), survey.having("clock")
    for place in survey.having("text"):  # A month may be given by its name.
        if part_named(survey.names[place]) == "month":
            named.setdefault("month", place)
    for calendar in (CALENDAR_PARTS, ("year", "day of year")):
        if all(part in named for part in calendar):
            date = {part: named[part] for part in calendar}
            return date | (
                {"clock": clocks[0]} if clocks else _numeric_clock(survey, [*date.values()])
            )
    month = {part: named[part] for part in ("year", "month") if part in named}
    if len(month) == 2 and not survey.repeats([*month.values()]):
        return month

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
        return {"clock": clocks[0]} | _milliseconds(survey, clocks[:1])
    since_1970 = [
        k for k in numeric if all(re.match(r"1\d{9}(\d{3})*\b", c) for c in survey.cells[k])
    ]
    found = timed + [place for place in since_1970 if survey.varies(place) and runs_one_way(place)]
    found += [place for place in numeric if survey.names[place] == "index" and not are_named]
    firsts = [place for place in numeric if place == 0 or len(survey.names) == 1]
    found += [place for place in firsts if are_named or runs_one_way(place)]
    if not found:
        listing = ", ".join(map(repr, survey.names.values()))
        raise ValueError(
            "found no column of dates or of numeric times. "
            + (f"Name it with --time. The other columns are {listing}." if listing else "Add one.")
        )
    return {"number": found[0]}


def _resemble_stamps(cells: list[str]) -> bool:
    return mostly([bool(_STAMP_LIKE.search(cell)) for cell in cells])
