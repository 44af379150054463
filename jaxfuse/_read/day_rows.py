"""Unfold a table with a day in each row, NEM12 among them, into a row for each reading.

The readings of one line get fractions of its number, so that a fault is still given its place.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._read.containers import Source
from jaxfuse._read.header import Header
from jaxfuse._read.header_search import find_header
from jaxfuse._read.limits import check_size
from jaxfuse._read.names import loose, places_starting
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._read.rows import is_value, raw_rows, trimmed
from jaxfuse._read.status import status_of
from jaxfuse._read.table import read_cells
from jaxfuse._read.times.stamps import is_clock_cell, is_stamp_cell, split_periods, split_stamps
from jaxfuse._read.times.survey import Survey
from jaxfuse._read.times.wall_clock import DAY, DAY_PARTS
from jaxfuse._record.units import Duration

_FRACTION = 2.0**-12  # Of a line. A day has fewer minutes.
_SLOTS = (24, 48, 96, 144, 288)  # How many numbered columns make a day.
_SLOT_WORDS = "h[reh]?|hour(?:ending)?|hora|stunde|period|interval"
_AROUND_A_CLOCK = re.compile(r"^\D+(?=\d\d?:\d\d)|(?<=\d) *(\(.*|k?wh)$")
_QUALITY = {"A": "actual", "E": "substitute", "F": "substitute", "S": "substitute", "N": "missing"}


def from_nem12(source: Source, columns: Sequence[Column]) -> tuple[Header, Sequence[Column]] | None:
    """If this is Australia's meter data format, a long table whose labels are the suffixes."""
    for mark in ",;\t":
        first = itertools.islice(raw_rows(source._replace(text=source.text[:9999]), mark), 9)
        start = "\n".join("|".join(cells[:2]) for _, cells in first)
        if found := re.search(r"(?m)^100\S*\|NEM1([23])|^200\|\w{10}\n300\|\d{8}$", start):
            break
    else:
        return None
    if found[1] == "3":
        raise ValueError("the file is NEM13, which has no intervals. Export it as NEM12 or CSV.")
    lines, rows, units, day, count, channel = [], [], {}, [], 0, []
    for line, cells in raw_rows(source, mark):
        record, *fields = [cell.removesuffix(".0") for cell in trimmed(cells)] or [""]
        if record == "200":
            if len(fields) < 8 or not fields[7].isdecimal() or 1440 % (int(fields[7]) or 7):
                raise ValueError(f"line {line} of this NEM12 file has no length for its intervals.")
            channel, count, day = [fields[3], fields[0]], 1440 // int(fields[7]), []
            if units.setdefault(tuple(channel), fields[6].lower()) != fields[6].lower():
                raise ValueError(
                    f"line {line} gives {fields[3]} another unit. Split the file there."
                )
        elif record == "300":
            flag = "".join(fields[count + 1 : count + 2])[:1]
            if not count or flag not in (*_QUALITY, "V"):
                raise ValueError(
                    f"line {line} of this NEM12 file lacks {count} readings and a flag."
                )
            values, quality = enumerate(fields[1 : count + 1]), _QUALITY.get(flag, "")
            day = [[fields[0], k / count, (k + 1) / count, *channel, x, quality] for k, x in values]
            lines += [line + k * _FRACTION for k in range(count)]
            check_size(rows=len(lines))
            rows += day
        elif record == "400":
            span = re.fullmatch(r"(\d+) (\d+) ([AEFSN])\d*", " ".join(fields[:3]))
            if not span or not 0 < int(span[1]) <= int(span[2]) <= len(day):
                raise ValueError(f"line {line} of this NEM12 file flags no intervals of a day.")
            for row in day[int(span[1]) - 1 : int(span[2])]:
                row[-1] = _QUALITY[span[3]]
    grid = pd.DataFrame(rows, lines, range(7), object)
    if grid.empty:
        raise ValueError("this NEM12 file has no 300 records, which hold the readings.")
    days = pd.Series(split_stamps(grid.pop(0)).dates["day"].astype("M8[us]"), grid.index)
    for line in grid.index[days.isna() | (grid[6] == "")][:1]:
        raise ValueError(f"line {line:.0f} of this NEM12 file lacks its date, or its 400 records.")
    for k in (1, 2):
        grid[k] = days + (grid[k].to_numpy(float) * DAY).round().astype(int).astype(
            "timedelta64[s]"
        )
    grid.loc[grid[6] == "missing", 5] = ""
    names = ["start (UTC+10)", "end (UTC+10)", "channel", "NMI", "value", "quality"]
    header = find_header(
        Source(f"{source.origin}, NEM12", "", grid.set_axis(range(6), axis=1), names), []
    )
    channels = list(grid[3].unique())
    for name, _ in columns:
        if loose(name) not in map(loose, [*channels, "value"]):
            raise ValueError(f"this is NEM12, so name a channel, and not {name!r}: {channels}.")
    return header._replace(line=0), columns or [Column(name, "increment") for name in channels]


def from_day_rows(
    header: Header, columns: Sequence[Column], options: ReadOptions, notes: list[str]
) -> tuple[Header, Sequence[Column], ReadOptions]:
    """If there is a column for each time of day, one column of them all, under the user's name."""
    days = [sum(map(is_stamp_cell, row.cells)) for row in [*header.above[-1:], *header.sample[:3]]]
    if max(days) > 2 and not days[-1] and header.holds(0, is_clock_cell):
        raise ValueError("the table has a day in each column. Transpose it, and save it again.")
    names = [name for name, _ in columns]
    places, seconds, is_sure = _slots(header, names)
    survey = Survey(header, [k for k in range(len(header.names)) if places and k not in places])
    parts = [k for part, k in survey.named_parts().items() if part not in DAY_PARTS]
    dates = survey.having("date")[:1] or parts * (len(parts) > 1)
    named = {k for x in names for k in header.find_whole(x) or places_starting(header.names, x)}
    is_other = named & set(survey.having("number"))  # Such as the day's total.
    if not dates or survey.having("clock") or options.time_format or is_other:
        return header, columns, options
    # The samples at one time of day make a record of their own, but its amounts do not.
    is_amount = is_sure and len(names) == 1 and (columns[0].kind != "sample" or not header.line)
    if any(map(header.find_whole, names)) and not (is_amount and named <= set(places)):
        notes.append("if each row is a day, a name that no column has will read all of them")
        return header, columns, options
    if seconds[-1] > DAY:
        raise ValueError("each row is a day, with a 25th hour. Export it with a row for each time.")
    notes.append(f"each row is a day, with {len(places)} readings")
    if any(kind == "increment" for _, kind in columns):
        step, is_period = np.diff(seconds).min(), split_periods([header.names[places[0]]])[1][0]
        side = options.stamps or ("start" if is_period or seconds[0] == 0 else "end")
        if side == "end" and seconds[0] >= step:  # A start is clear even where the clocks change.
            notes.append("took each column's time as its end (--stamps start says otherwise)")
            seconds, side = seconds - step, "start"
        interval = options.interval or Duration(float(step), "s")
        options = options._replace(stamps=side, interval=interval)
    header = _unfolded(header, dates, places, seconds, names)
    times = [*map(header.flag_value, range(len(dates) + 1))]
    return header, columns or [Column("value", "sample")], options._replace(time=times)


def _unfolded(
    header: Header, dates: list[int], places: list[int], seconds: np.ndarray, names: list[str]
) -> Header:
    """A long table: the date, the time of day, the other columns, the values and their status."""
    cells = read_cells(header, range(len(header.names)), places)
    cells = cells.loc[cells[dates[0]].map(is_value) | cells[places].map(is_value).any(axis=1)]
    check_size(rows=len(cells) * len(places))
    typed = pd.DataFrame({k: header.typed(k, cells.index).astype(object) for k in places})
    flags = [k + 1 for k in places if k + 1 in status_of(header, k)]
    flags = flags if len(flags) == len(places) else []
    others = [k for k in range(len(header.names)) if k not in (*dates, *places, *flags)]
    labels = {loose(cell) for k in others for cell in cells[k].unique()}
    clocks = [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:02.0f}" for s in seconds]
    long = [(header.names[k], cells[k].to_numpy().repeat(len(places))) for k in dates + others]
    long.insert(len(dates), ("time of day", np.tile(np.array(clocks, object), len(cells))))
    name = next((name for name in names if loose(name) not in labels), "value")
    long.append((name, typed.where(typed.notna(), cells[places]).to_numpy().ravel()))
    long += [("status", cells[flags].to_numpy().ravel())] if flags else []
    lines = np.add.outer(cells.index.to_numpy(), np.arange(len(places)) * _FRACTION).ravel()
    grid = pd.DataFrame({k: column for k, (_, column) in enumerate(long)}, lines, dtype=object)
    own = [name or f"column {k + 1}" for k, (name, _) in enumerate(long)]
    found = find_header(header.source._replace(grid=grid, names=own), [])
    return found._replace(line=header.line, separator=header.separator)


def _slots(header: Header, wanted: list[str]) -> tuple[list[int], np.ndarray, bool]:
    """The columns that may be times of day, their seconds, and whether they can be nothing else."""
    names = [_AROUND_A_CLOCK.sub("", name.lower()) for name in header.names]
    if sum(bool(re.fullmatch(r"[01]\d[03]0", name)) for name in names) > 18:
        names = [re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", name) for name in names]
    starts = split_periods(names)[0]
    if len(places := [place for place, start in enumerate(starts) if is_clock_cell(start)]) > 2:
        seconds = split_stamps(starts[places], clocks=True).seconds
        seconds[-1] = seconds[-1] or DAY
        if len(set(seconds)) > len(seconds) / 2:  # Or else each time has several quantities.
            seconds[-1] = seconds[-1] if (np.diff(seconds) > 0).all() else np.inf
            return places, seconds, True
    # Numbered columns may be sensors, unless they are named for a time or for what is wanted.
    stems = "|".join([_SLOT_WORDS, *(re.escape(loose(x)) for x in wanted if not x.isdecimal())])
    names = names if header.line else ["", *map(str, range(1, len(names)))]
    found = (re.fullmatch(rf"({stems})?(\d+)", loose(name)) for name in names)
    slots = {place: slot for place, slot in enumerate(found) if slot}
    counts = np.array([int(slot[2]) for slot in slots.values()])
    for day in (day for day in _SLOTS if len(counts) in (day, day + day // 24)):
        if counts[0] < 2 and (np.diff(counts) == 1).all():
            return list(slots), counts * DAY / day, day > 24 or bool(slots[min(slots)][1])
    return [], np.zeros(0), False
