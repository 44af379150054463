"""Unfold a table with a day in each row, NEM12 among them, into a row for each reading.

The readings of one line get fractions of its number, so that a fault is still given its place.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._read.containers import Source
from jaxfuse._read.header import Header
from jaxfuse._read.header_search import find_header
from jaxfuse._read.limits import check_size
from jaxfuse._read.names import loose
from jaxfuse._read.numbers import is_no_reading
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._read.rows import raw_rows, trimmed
from jaxfuse._read.table import read_cells
from jaxfuse._read.times.stamps import is_clock_cell, split_periods, split_stamps
from jaxfuse._read.times.survey import Survey
from jaxfuse._read.times.wall_clock import DAY, by_format
from jaxfuse._record.units import Duration

_FRACTION = 2.0**-12  # Of a line. A day has fewer minutes.
_SLOTS = (24, 48, 96, 144, 288)  # How many numbered columns make a day.
_QUALITY = {"A": "actual", "E": "substitute", "F": "substitute", "S": "substitute", "N": "missing"}


def from_nem12(
    source: Source, columns: Sequence[Column], options: ReadOptions, notes: list[str]
) -> tuple[Header, Sequence[Column]] | None:
    """If this is Australia's meter data format, a long table whose labels are the suffixes."""
    start = (
        source.text
        if source.grid is None
        else source.grid.head(3).to_csv(header=False, index=False)
    )
    if not (found := re.match(r'\s*(?:"?100"?([,;\t])"?NEM1([23])|200([,;\t]).*\n300\3)', start)):
        return None
    if found[2] == "3":
        raise ValueError("the file is NEM13, which has no intervals. Export it as NEM12 or CSV.")
    text = source.text or source.grid.to_csv(header=False, index=False)  # pyright: ignore
    lines, rows, units, day, count, channel = [], [], {}, [], 0, []
    for line, cells in raw_rows(text, found[1] or found[3]):
        record, *fields = trimmed(cells) or [""]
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
    days = by_format(grid.pop(0), "%Y%m%d").dt.tz_localize(None)
    for line in grid.index[days.isna() | (grid[6] == "")][:1]:
        raise ValueError(f"line {line:.0f} of this NEM12 file lacks its date, or its 400 records.")
    for k in (1, 2):
        grid[k] = days + pd.to_timedelta((grid[k].astype(float) * DAY).round(), "s")
    grid.loc[grid[6] == "missing", 5] = ""
    names = ["start (UTC+10)", "end (UTC+10)", "channel", "NMI", "value", "quality"]
    header = find_header(Source(source.origin, "", grid.set_axis(range(6), axis=1), names), [])
    channels = list(grid[3].unique())
    for name in (
        name for name, _ in columns if loose(name) not in map(loose, [*channels, "value"])
    ):
        raise ValueError(f"the file is NEM12, so name a channel, and not {name!r}: {channels}.")
    notes[0] += ", NEM12"
    return header._replace(line=0), columns or [Column(name, "increment") for name in channels]


def from_day_rows(
    header: Header, columns: Sequence[Column], options: ReadOptions, notes: list[str]
) -> tuple[Header, Sequence[Column], ReadOptions]:
    """If there is a column for each time of day, one column of them all, under the user's name."""
    places, seconds, is_sure = _slots(header)
    others = [place for place in range(len(header.names)) if place not in places]
    dates = Survey(header, others).having("date") if places else []
    if not dates or options.time_format:
        return header, columns, options
    names = [name for name, _ in columns]
    named = [place for name in names for place in header.find_whole(name)]
    is_one = len(named) == len(names) == 1 and named[0] in places and is_sure
    if named and not (is_one and (columns[0].kind != "sample" or names[0].isdecimal())):
        if set(named) & set(places):
            notes.append("if each row is a day, a name that no column has will read all of them")
        return header, columns, options
    if seconds[-1] > DAY:
        raise ValueError("each row is a day, with a 25th hour. Export it with a row for each time.")
    cells = read_cells(header, [*others, *places], places, notes)
    totals = [k for k in others if k != dates[0] and header.holds(k, lambda x: "." in x)]
    others = [dates[0], *(k for k in others if k not in dates + totals)]
    labels = {loose(cell) for k in others for cell in cells[k].unique()}
    name = next((name for name in names if loose(name) not in labels), "value")
    has_day = split_stamps(cells[dates[0]]).found | cells[dates[0]].str.match(r"\d").to_numpy(bool)
    cells = cells.loc[has_day & ~cells[places].map(is_no_reading).all(axis=1)]
    check_size(rows=len(cells) * len(places))
    typed = pd.DataFrame({k: header.typed(k, cells.index).astype(object) for k in places})
    values = typed.where(typed.notna(), cells[places])
    clocks = [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:02.0f}" for s in seconds]
    parts = [cells[k].to_numpy().repeat(len(places)) for k in others]
    parts += [np.tile(np.array(clocks, object), len(cells)), values.to_numpy().ravel()]
    lines = np.add.outer(cells.index.to_numpy(), np.arange(len(places)) * _FRACTION).ravel()
    grid = pd.DataFrame(dict(enumerate(parts)), lines, dtype=object)
    own = [*(header.names[k] or f"column {k + 1}" for k in others), "time of day", name]
    unfolded = find_header(header.source._replace(grid=grid, names=own), [])
    notes.append(f"each row is a day, with {len(places)} readings from {clocks[0]} to {clocks[-1]}")
    options = options._replace(time=(own[0], own[-2]))
    if any(kind == "increment" for _, kind in columns):
        starts = seconds[0] == 0 or any(split_periods([header.names[places[0]]])[1])
        step = options.interval or Duration(float(np.diff(seconds).min()), "s")
        options = options._replace(
            interval=step, stamps=options.stamps or ("start" if starts else None)
        )
    return unfolded._replace(line=header.line, separator=header.separator), columns, options


def _slots(header: Header) -> tuple[list[int], np.ndarray, bool]:
    """The columns that stand for times of day, their seconds, and whether they are clocks."""
    names = [
        re.sub(r"^\D+(?=\d\d?:\d\d)|(?<=\d) *(\(.*|k?wh)$", "", x.lower()) for x in header.names
    ]
    starts = split_periods(names)[0]
    places = [place for place, start in enumerate(starts) if is_clock_cell(start)]
    if len(places) > 2:
        seconds = split_stamps(starts[places], clocks=True).seconds
        seconds[-1] = seconds[-1] or DAY
        if (np.diff(seconds) > 0).all():
            return places, seconds, True
        seconds[-1] = np.inf  # An hour comes twice.
        return places, seconds, True
    counted = r"(?:h|hr|he|hour|hora|stunde|period|interval|slot|hh|p|sp)?(?:ending)?(\d+)"
    numbers = {
        k: int(x[1]) for k, name in enumerate(names) if (x := re.fullmatch(counted, loose(name)))
    }
    if not header.line:
        numbers = {place: place for place in range(1, len(names))}
    counts = np.array(list(numbers.values()))
    for day in (day for day in _SLOTS if len(counts) in (day, day + day // 24)):
        if counts[0] < 2 and (np.diff(counts) == 1).all():
            return list(numbers), counts * DAY / day, names[min(numbers)].startswith("h")
    return [], np.zeros(0), False
