"""Drop the rows that are not data: units and formats, events, sums and footers.

A row goes only if no reading is lost by it, or if it is plainly a summary. Any other row without a
time stays, and is refused when the times are read.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfuse._read.header import Header
from jaxfuse._read.names import loose, names_time
from jaxfuse._read.numbers import is_no_reading, is_number, is_quantity, tidy_numbers
from jaxfuse._read.options import ReadOptions
from jaxfuse._read.refusal import say_lines
from jaxfuse._read.shapes import shapes_of
from jaxfuse._read.text import DAMAGE
from jaxfuse._read.times.columns import TimeColumns
from jaxfuse._read.times.stamps import match_stamp, split_periods, tidy_stamps
from jaxfuse._read.times.wall_clock import by_format, join_cells

_SUMMARY = re.compile(
    r"total|\bsum|somme|gesamt|average|\bavg|\bmean|mittel|median|\bmin|\bmax|\bcount|anzahl|\bstd"
)
_EVENT = re.compile(
    r"\W*[^\W\d_]{2,}\W*\s.*[^\W\d_]{2}.*"  # Several words.
    r"|\W*(re-?(set|start|boot)|start|stop|logged|calibrat|maintenance|neustart|\w*wechsel)[a-z]*\W*"
)
_DATE_LIKE = re.compile(r"\d+\D+\d+\D+\d|^\d{6}|^\d+[-:./]\d")
_BLANK_SUMS = 5  # The most rows at the end with numbers and no time that are taken for sums.
_RARE = 0.2  # Events are rarer than this. Words in more of the rows mean a column of text.


def drop_strays(
    table: pd.DataFrame,
    header: Header,
    columns: TimeColumns,
    readings: Sequence[int],
    options: ReadOptions,
    notes: list[str],
) -> tuple[pd.DataFrame, np.ndarray, pd.Index]:
    """The rows of `table` that have a time, which of them are events, and which have no reading.

    An event has words, such as "Battery changed", in place of its readings. They are blanked.
    """
    told = [place for role, place in columns.parts.items() if role != "zone"]
    timed = _has_time(table, columns, told, options.time_format)
    events, is_empty = np.zeros(len(table), bool), timed.copy()
    for place in readings:
        shapes = shapes_of(table[place], tidy_numbers)
        blank = shapes.where(is_no_reading)
        for word in options.missing:
            blank |= shapes.cells == tidy_numbers(word.strip())
        words = shapes.where(_EVENT.fullmatch) & ~blank
        if damaged := list(table.index[shapes.where(lambda shape: DAMAGE in shape)]):
            notes.append(f"took a cell with NUL bytes in it as missing: {say_lines(damaged)}")
        events |= words
        is_empty &= blank | words
    events &= is_empty
    events &= events.sum() <= max(1, _RARE * timed.sum())
    if events.any():
        notes.append(f"took words in place of a reading as none: {say_lines(table.index[events])}")
        table = table.copy()
        table.loc[events, list(readings)] = ""
    if timed.any():
        keep = timed | _lost_readings(table, header, told, readings, timed)
    else:  # Let the reading of the times say what is wrong with them.
        keep = np.any([shapes_of(table[place]).where(is_quantity) for place in readings], 0)
        keep = keep if keep.any() else np.ones(len(table), bool)
    if not keep.any():
        raise ValueError(f"there are no rows of data under the header in line {header.line}.")
    dropped = table.loc[~keep, [*told, *readings]]
    if len(lines := dropped.index[(dropped != "").any(axis=1)]):
        notes.append(f"skipped for having no time: {say_lines(lines)}")
    return table.loc[keep], events[keep], table.index[is_empty]


def stand_for_readings(times: pd.Series, events: np.ndarray) -> np.ndarray:
    """Which rows come when a reading is due, and not between two, where they would cut a step."""
    numbers = times.to_numpy("float64" if times.dtype == float else "datetime64[us]").astype(float)
    regular = np.unique(numbers[~events])
    if len(regular) < 2:
        return np.ones(len(times), bool)
    before = regular[np.maximum(np.searchsorted(regular, numbers) - 1, 0)]
    after = regular[np.minimum(np.searchsorted(regular, numbers), len(regular) - 1)]
    nearest = np.minimum(np.abs(numbers - before), np.abs(numbers - after))
    steps = nearest / np.median(np.diff(regular))
    return (steps > 0.5) & (np.abs(steps - np.round(steps)) < 0.05)


def _has_time(
    table: pd.DataFrame, columns: TimeColumns, told: list[int], form: str | None
) -> np.ndarray:
    if form:
        joined = join_cells([table.loc[:, place] for place in told])
        return by_format(joined, form).notna().to_numpy()
    timed = np.ones(len(table), bool)
    for role, place in columns.parts.items():
        cells = split_periods(table[place])[0] if place == columns.period else table[place]
        if role == "stamp":
            timed &= shapes_of(cells, tidy_stamps).where(match_stamp)
        elif role == "number":
            shapes = shapes_of(cells, tidy_numbers)
            plain = shapes.where(is_number)
            timed &= plain if plain.mean() > _RARE else shapes.where(is_quantity)
        elif role == "clock":
            timed &= shapes_of(cells).where(re.compile(rf"-?\d[^{DAMAGE}]*").fullmatch)
        elif role not in ("zone", "month"):
            timed &= shapes_of(cells).where(is_number)
    return timed


def _lost_readings(
    table: pd.DataFrame,
    header: Header,
    told: list[int],
    readings: Sequence[int],
    timed: np.ndarray,
) -> np.ndarray:
    """The rows that have a reading but no time. They stay, so that they will be refused."""
    lost = np.zeros(len(table), bool)
    first, last = np.flatnonzero(timed)[[0, -1]]
    cells = table.loc[:, [*told, *readings]].to_numpy()
    # In files that were joined, the preamble and the units come again.
    known = {cell for row in header.above for cell in row.cells[:1]} - {""}
    units = {tuple(row) for row in cells[:first]}
    names = [loose(header.name_of(place)) for place in (*told, *readings)]
    again = table.duplicated(told, keep=False).to_numpy() if not timed.all() else timed
    for k in np.flatnonzero(~timed):
        times, values = list(cells[k, : len(told)]), list(cells[k, len(told) :])
        label = " ".join(times).strip().lower()
        found = [loose(cell) for cell in cells[k]]
        if not any(found) or found == names or DAMAGE in label or re.match(r"(#|//) ?\d", label):
            continue
        is_header = (found[0] == names[0] or names_time(times[0])) and all(values)
        is_header = is_header or any(
            a in names and a != b for a, b in zip(found, names, strict=True)
        )
        is_words = not any(map(is_quantity, values)) and not _DATE_LIKE.search(" ".join(values))
        is_new = tuple(cells[k]) not in units and (times[0] not in known or found[0] == names[0])
        # Whatever its words, so is a row that leads straight into times that come elsewhere too.
        leads = k < last and timed[k + 1] and table.index[k + 1] == table.index[k] + 1
        leads = leads and all(values) and tuple(cells[k]) not in units and again[k + 1]
        if first < k < last and is_words and (leads or (is_header and is_new)):
            raise ValueError(
                f"line {table.index[k]} starts another table, with other columns than in line "
                f"{header.line}. Put each table in a file of its own."
            )
        if not any(map(is_number if k < first else is_quantity, values)):
            continue
        if _SUMMARY.search(label) or (times[0] in known and found[0] != names[0]):
            continue
        is_remark = bool(_EVENT.fullmatch(label))
        if not label:
            lost[k] = k < last or len(table) - k > _BLANK_SUMS
        elif first < k < last:
            lost[k] = not is_remark or bool(_DATE_LIKE.match(label))
        else:  # Above and below the data, any words are a label, but not a part of a time.
            has_part = any(is_number(cell) or (cell and is_no_reading(cell)) for cell in times)
            lost[k] = has_part or (bool(_DATE_LIKE.search(label)) and not is_remark)
    return lost
