"""From a logger's file to readings in order of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfuse._base.errors import reworded
from jaxfuse._read import long_tables
from jaxfuse._read.codes import without_codes
from jaxfuse._read.containers import TableText, read_source
from jaxfuse._read.header import Header
from jaxfuse._read.header_search import find_header
from jaxfuse._read.numbers import parse_numbers
from jaxfuse._read.options import Column, ReadOptions
from jaxfuse._read.refusal import refuse_cells
from jaxfuse._read.repeats import column_that_parts, one_for_each_time
from jaxfuse._read.rows import SEPARATORS
from jaxfuse._read.selection import Selection, select_series
from jaxfuse._read.strays import drop_strays, stand_for_readings
from jaxfuse._read.table import read_cells
from jaxfuse._read.times.columns import TimeColumns, find_time_columns
from jaxfuse._read.times.periods import RowTimes, open_starts, row_times
from jaxfuse._read.times.wall_clock import join_cells


class Readings(NamedTuple):
    """Some columns of a table, in order of time.

    An increment's time is the end of what it covers, and it starts at the time before. Where the
    file shows that it starts later than that, `times` has its start too, with no reading.
    """

    columns: Sequence[Column]
    times: pd.Index  # Distinct and rising: dates or floats.
    values: np.ndarray  # (times, columns), with NaN for a missing reading.
    resets: np.ndarray  # Like `values`: where a total starts from a new baseline.
    rows: np.ndarray  # For each row of the file, in order of time, its place in `times`.
    notes: list[str]  # How the file was read.


class _Plan(NamedTuple):
    """Which columns of a table are read, and for what."""

    header: Header
    selections: list[Selection]
    timing: TimeColumns
    filters: list[int]  # The columns that --where looks at.
    labels: list[int]  # The columns that might show a long table.

    @property
    def readings(self) -> list[int]:
        return list(dict.fromkeys(selection.place for selection in self.selections))

    @property
    def used(self) -> list[int]:
        return [*self.timing.places(), *self.readings]


def read_readings(path: str, columns: Sequence[Column], options: ReadOptions) -> Readings:
    """Read some columns of a table. What the file leaves open raises a `ValueError`."""
    with reworded(before=f"{path}: "):
        wanted = [*(column.name for column in columns), *options.time]
        source = read_source(path, options.sheet, wanted)
        header = find_header(source, wanted)
        separator = "" if source.typed else f", {SEPARATORS[header.separator]}"
        place = f"header in line {header.line}"
        if not header.line:
            place = f"no header, data from line {header.sample[0].line}"
        notes = [f"{source.origin}{separator}, {place}"]
        plan = _make_plan(source, header, columns, options, notes)
        return _read(source.text, plan, columns, options, notes)


def _make_plan(
    source: TableText,
    header: Header,
    columns: Sequence[Column],
    options: ReadOptions,
    notes: list[str],
) -> _Plan:
    is_latin = source.origin.endswith("Latin-1")
    hint = "\nThe file was read as Latin-1: if it is not, save it as UTF-8." if is_latin else ""
    with reworded(after=hint):
        filters = [header.find(name) for name, _ in options.where]
        names = [column.name for column in columns]
        selections = select_series(source.text, header, names, options, notes)
    taken = [*(selection.place for selection in selections), *filters]
    covers = any(column.kind != "sample" for column in columns) or options.stamps == "end"
    timing = find_time_columns(header, taken, options, covers)
    named = [*(s.place for s in selections if s.rows is None), *timing.places()]
    for place in named:
        if named.count(place) > 1:
            raise ValueError(f"column {header.name_of(place)!r} is named twice. Name it once.")
    labels = long_tables.label_columns(header, [*taken, *timing.places()])
    return _Plan(header, selections, timing, filters, labels)


def _data_rows(
    text: str, plan: _Plan, columns: Sequence[Column], options: ReadOptions, notes: list[str]
) -> dict[int, pd.Series]:
    """The cells of the planned columns, in the rows that hold the readings asked for."""
    header = plan.header
    # A column that is given by its number is where the user says, whatever the header's length.
    is_counted = all(name.isdecimal() and name not in header.names for name, _ in columns)
    checked = [] if options.extra_cells or (is_counted and header.line) else plan.used
    places = list(dict.fromkeys([*plan.used, *plan.labels, *plan.filters]))
    table = read_cells(text, header, places, checked, notes)
    table = long_tables.rows_where(table, header, options.where)
    picked = [s.rows.loc[table.index] for s in plan.selections if s.rows is not None]
    if len(picked) == len(plan.selections):
        table = table.loc[np.any(picked, 0)]

    def named(table: pd.DataFrame) -> dict[int, pd.Series]:
        return {place: table.loc[:, place].rename(header.name_of(place)) for place in places}

    table, events = drop_strays(table, header, plan.timing, plan.readings, options, notes)
    if events.any():
        times = row_times(named(table), plan.timing, header, {"sample"}, options, [])
        table = table.loc[~events | stand_for_readings(times.stamps, events)]
    return named(table)


def _read(
    text: str, plan: _Plan, columns: Sequence[Column], options: ReadOptions, notes: list[str]
) -> Readings:
    header, kinds = plan.header, {column.kind for column in columns}
    cells = _data_rows(text, plan, columns, options, notes)
    try:
        times = row_times(cells, plan.timing, header, kinds, options, notes)
    except ValueError:  # Several series that share their times can look like a fault in the clock.
        stamps = join_cells([cells[place] for place in plan.timing.parts.values()])
        ranks = pd.Series(pd.factorize(stamps, sort=True)[0], stamps.index, float)
        _check_labels(cells, plan, columns[0], plan.selections[0], ranks)
        raise
    distinct, rows = _distinct_times(times, kinds, notes)

    def explain(shared: pd.Series) -> str | None:
        free = [place for place in range(len(header.names)) if place not in plan.used]
        others = read_cells(text, header, free, [], []) if free else pd.DataFrame()
        return column_that_parts(shared, others, header, list(plan.timing.parts.values()))

    values = np.full((len(distinct), len(columns)), np.nan)
    resets = np.zeros(values.shape, bool)
    for k, (column, selection) in enumerate(zip(columns, plan.selections, strict=True)):
        at = times.ends if column.kind == "increment" else times.stamps
        if selection.rows is not None:
            at = at.loc[selection.rows.loc[at.index]]
        found = distinct.get_indexer(pd.Index(at))
        if column.kind == "increment" and selection.rows is not None:
            _check_own_periods(column.name, np.unique(found), np.unique(rows))
        numbers = _numbers(cells, plan, column, selection, at, options, notes)
        merged = one_for_each_time(numbers, found, times.cells, options.repeats, explain)
        values[merged.index, k] = merged["value"]
        if column.kind == "total":
            resets[merged.index, k] = _resets(merged, cells[selection.place], options.falls)
    if rows[0] == rows[-1]:
        name = times.cells.name
        raise ValueError(f"column {name!r} has only one time. A record needs two or more.")
    return Readings(columns, distinct, values, resets, rows, notes)


def _numbers(
    cells: dict[int, pd.Series],
    plan: _Plan,
    column: Column,
    selection: Selection,
    at: pd.Series,
    options: ReadOptions,
    notes: list[str],
) -> pd.Series:
    """The readings of one series, by line. `at` has its times."""
    own = cells[selection.place].loc[at.index]
    try:
        numbers = parse_numbers(own, options.decimal, plan.header.decimal_hints(), options.missing)
    except ValueError:  # The cell that is no number may belong to another series.
        _check_labels(cells, plan, column, selection, at)
        raise
    numbers = numbers.rename(column.name)
    _check_labels(cells, plan, column, selection, at, numbers)
    return numbers if options.keep_extremes else without_codes(numbers, own, column.kind, notes)


def _check_labels(
    cells: dict[int, pd.Series],
    plan: _Plan,
    column: Column,
    selection: Selection,
    at: pd.Series,
    numbers: pd.Series | None = None,
) -> None:
    """Stop if the rows of `at` hold several series. Without `numbers`, only the times show that."""
    labels = {k: cells[k].loc[at.index] for k in plan.labels if k != selection.label}
    numbers = pd.Series(0.0, at.index, name=column.name) if numbers is None else numbers
    long_tables.check_one_series(numbers, at, labels, plan.header, column.kind)


def _check_own_periods(name: str, own: np.ndarray, rows: np.ndarray) -> None:
    """An increment runs from the row before, so other series' rows would cut it short."""
    if np.count_nonzero(np.diff(np.searchsorted(rows, own)) > 1) > len(own) / 2:
        raise ValueError(
            f"the increments of {name!r} have other times than the other series. Read it alone."
        )


def _distinct_times(
    times: RowTimes, kinds: set[str], notes: list[str]
) -> tuple[pd.Index, np.ndarray]:
    """The `times` and the `rows` of `Readings`."""
    main = pd.Index(times.ends if "increment" in kinds else times.stamps).rename(None)
    if not main.is_monotonic_increasing:
        notes.append("sorted the rows by time")
    distinct = main.unique().sort_values()
    if len(distinct) < len(main):
        notes.append(f"{len(main) - len(distinct)} rows repeat the time of another")
    if "increment" in kinds and (starts := open_starts(times, notes)) is not None:
        if kinds != {"increment"}:  # The other columns may stay at the starts, which are rows too.
            main = main.append(pd.Index(times.stamps).difference(distinct))
        distinct = main.append(starts).unique().sort_values().rename(None)
    return distinct, np.sort(distinct.get_indexer(main))


def _resets(merged: pd.DataFrame, cells: pd.Series, falls: str | None) -> np.ndarray:
    fell = (merged["value"].diff() < 0).to_numpy()
    if falls is None and fell.any():
        before, low, *after = merged["value"].iloc[fell.argmax() - 1 :][:3]
        advice = "Pass"
        if len(fell) > 12 and fell.mean() > 0.25:
            advice = "If each row holds its own amount, use --increment. Otherwise pass"
        elif after and after[0] >= before:
            advice = f"If that one reading is a glitch, pass --missing {low:.15g}. Otherwise pass"
        refuse_cells(
            cells,
            pd.Series(fell, merged["line"]),
            f"is a total that falls, from {before:.15g}. {advice} --resets if the meter was reset, "
            "replaced or rolled over, or --allow-falls if it can run backwards.",
        )
    return fell & (falls == "reset")
